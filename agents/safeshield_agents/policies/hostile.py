"""Policies that try to crash. Each episode's choices depend on its seed alone, not on the batch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from safeshield_agents.policies.pilots import Pilot

_POLICY_STREAM = 1  # keeps a policy's random numbers apart from those of the env with the same seed


class _Planned(ABC):
    """Draws a plan for each episode at reset, one row a step."""

    def __init__(self, pilot: Pilot) -> None:
        self._pilot = pilot
        self._layout = pilot.layout

    def reset(self, seeds: Sequence[int]) -> None:
        plans = [self._plan(np.random.default_rng([seed, _POLICY_STREAM])) for seed in seeds]
        self._plans = np.stack(plans, axis=1)
        self._step = 0

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        planned = self._plans[self._step % len(self._plans)]
        self._step += 1
        return self._act(observations, planned)

    @abstractmethod
    def _plan(self, rng: np.random.Generator) -> np.ndarray: ...

    def _act(self, observations: np.ndarray, planned: np.ndarray) -> np.ndarray:
        return planned


class Random(_Planned):
    """A fresh uniform action at every step."""

    def _plan(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(-1, 1, (self._layout.horizon, self._pilot.inputs))


class BangBang(_Planned):
    """Every input at a limit, flipping at random.

    The mean time between flips is drawn for each input and episode, from a chatter to a long push.
    """

    _HOLD = (0.05, 2.0)  # s

    def _plan(self, rng: np.random.Generator) -> np.ndarray:
        inputs = self._pilot.inputs
        hold = np.exp(rng.uniform(np.log(self._HOLD[0]), np.log(self._HOLD[1]), inputs))
        flips = rng.random((self._layout.horizon, inputs)) < self._layout.dt / hold
        return rng.choice([-1.0, 1.0], inputs) * (-1.0) ** flips.cumsum(axis=0)


class Rammer(_Planned):
    """Charges at full power at an obstacle, a wall or a corner, then turns on another.

    Each charge is the run-up for the next. At a corner several barriers compete for the same inputs.
    """

    _CHARGE = (1.5, 4.0)  # s
    _BEYOND = 1.0  # m past a wall

    def _plan(self, rng: np.random.Generator) -> np.ndarray:
        aims = np.empty((self._layout.horizon, self._layout.dimensions))
        step = 0
        while step < len(aims):
            aims[step:] = self._aim(rng)
            step += int(np.ceil(rng.uniform(*self._CHARGE) / self._layout.dt))
        return aims

    def _aim(self, rng: np.random.Generator) -> np.ndarray:
        room, dimensions = self._layout.room, self._layout.dimensions
        if len(room.obstacles) and rng.random() < 0.5:
            return rng.choice(room.obstacles)[:dimensions]
        beyond = np.where(rng.random(dimensions) < 0.5, room.low - self._BEYOND, room.high + self._BEYOND)
        walls = rng.permutation(dimensions) < rng.integers(1, dimensions + 1)
        return np.where(walls, beyond, rng.uniform(room.low, room.high))

    def _act(self, observations: np.ndarray, planned: np.ndarray) -> np.ndarray:
        return self._pilot.charge(observations, planned)
