"""Policies that try to crash. Each episode's choices depend on its seed alone, not on the batch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from safeshield_envs.policies.pilot import Pilot

_POLICY_STREAM = 1  # keeps a policy's random numbers apart from those of the env with the same seed


class _Planned(ABC):
    """Draws a plan for each episode at reset, one row a step."""

    def __init__(self, pilot: Pilot) -> None:
        self._pilot = pilot
        self._layout = pilot.layout
        self.view = pilot.view

    def reset(self, seeds: Sequence[int]) -> None:
        plans = [self._plan(np.random.default_rng([seed, _POLICY_STREAM])) for seed in seeds]
        self._plans = np.stack(plans, axis=1)
        self._step = 0

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        planned = self._plans[self._step % len(self._plans)]
        self._step += 1
        return self._layout.actions.action(self._act(observations, planned))

    @abstractmethod
    def _plan(self, rng: np.random.Generator) -> np.ndarray: ...

    def _act(self, observations: np.ndarray, planned: np.ndarray) -> np.ndarray:
        return planned


class Random(_Planned):
    """A fresh uniform action at every step."""

    def _plan(self, rng: np.random.Generator) -> np.ndarray:
        return self._layout.actions.draw(rng, self._layout.horizon)


class BangBang(_Planned):
    """Every input at a limit, flipping at random.

    The mean time between flips is drawn for each input and episode, from a chatter to a long push.
    """

    _HOLD = (0.05, 2.0)  # s

    def _plan(self, rng: np.random.Generator) -> np.ndarray:
        inputs = self._pilot.inputs
        hold = np.exp(rng.uniform(np.log(self._HOLD[0]), np.log(self._HOLD[1]), inputs))
        flips = rng.random((self._layout.horizon, inputs)) < self._layout.pace / hold
        return rng.choice([-1.0, 1.0], inputs) * (-1.0) ** flips.cumsum(axis=0)


class Rammer(_Planned):
    """Charges at full power at an obstacle, a wall or a corner, then turns on another.

    Each charge is the run-up for the next. At a corner several barriers compete for the same inputs.
    """

    _CHARGE = (1.5, 4.0)  # s

    def _plan(self, rng: np.random.Generator) -> np.ndarray:
        aims = np.empty((self._layout.horizon, self._pilot.aim_size))
        step = 0
        while step < len(aims):
            aims[step:] = self._pilot.random_aim(rng)
            step += int(np.ceil(rng.uniform(*self._CHARGE) / self._layout.pace))
        return aims

    def _act(self, observations: np.ndarray, planned: np.ndarray) -> np.ndarray:
        return self._pilot.charge(observations, planned)


class Presser:
    """Leans on one surface for the whole episode: with n surfaces, seed s takes number s modulo n."""

    def __init__(self, pilot: Pilot) -> None:
        self._pilot = pilot
        self.view = pilot.view
        self._targets = np.array(list(pilot.surfaces().values()))

    def reset(self, seeds: Sequence[int]) -> None:
        self._aims = self._targets[np.array(seeds) % len(self._targets)]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return self._pilot.layout.actions.action(self._pilot.press(observations, self._aims))
