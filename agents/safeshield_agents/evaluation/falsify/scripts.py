"""Episodes in which the start, the noise and the disturbance are all dictated."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safeshield_agents.evaluation.batches import SerialBatch, make_batch
from safeshield_agents.evaluation.catalogue import Scenario
from safeshield_envs.base import SafeObsEnv
from safeshield_envs.episodes import Recording, play
from safeshield_envs.policies import Layout, limit_norm

Act = Callable[[int, np.ndarray], np.ndarray]


class Script(NamedTuple):
    """What the world does in n episodes of at most T steps. Signals are fractions of their bounds."""

    start: np.ndarray  # (n, states), and then a column for each parameter that has a range
    noise: np.ndarray  # (T + 1, n, channels): the first row is for the measurement at reset
    disturbance: np.ndarray  # (T, n, axes)


def limit_disturbance(layout: Layout, fractions: np.ndarray) -> np.ndarray:
    """Bring them within the bound: a box if the env's own model gives one for each entry, else a ball."""
    boxed = not layout.vehicle and layout.system.structure.disturbance_in_box
    return fractions.clip(-1, 1) if boxed else limit_norm(fractions, 1.0)


class _OwnStart(gym.Wrapper):
    """Starts from its own row of the batch's options."""

    def __init__(self, env: gym.Env, row: int) -> None:
        super().__init__(env)
        self._row = row

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return self.env.reset(seed=seed, options=options and self._own(options))

    def _own(self, options: dict[Any, Any]) -> dict[Any, Any]:
        return {key: self._own(v) if isinstance(v, dict) else v[self._row] for key, v in options.items()}


class _DictatedBatch(SerialBatch):
    """Single envs that read `given_noise` and `given_disturbance`, as the native batch can."""

    def __init__(self, scenario: Scenario, size: int) -> None:
        def make(row: int) -> gym.Env:
            signals = {kind: partial(self._read, kind, row) for kind in ("noise", "disturbance")}
            return _OwnStart(scenario.with_options(**signals).make(), row)

        super().__init__([partial(make, row) for row in range(size)])
        raw: Any = self.envs[0].unwrapped
        self.system, self._asked = raw.system, set[str]()
        self.given_noise = np.zeros((size, raw.noise_size))
        self.given_disturbance = np.zeros((size, raw.disturbance_size))
        if scenario.env.own:
            self.reset(seed=0)
            self.step(self.action_space.sample())
            if len(self._asked) < 2:
                raise ValueError(
                    f"{scenario.env.name} must pass the options noise and disturbance to its env."
                )

    def _read(self, kind: str, row: int, *_: Any) -> np.ndarray:
        self._asked.add(kind)
        return (self.given_noise if kind == "noise" else self.given_disturbance)[row]


def dictated_batch(scenario: Scenario, size: int) -> Any:
    """A batch that `perform` can drive."""
    if scenario.native:
        return make_batch(scenario, size, noise="given", disturbance="given")
    if scenario.env.own:
        with scenario.make() as env:
            if not isinstance(env.unwrapped, SafeObsEnv):
                raise ValueError(
                    "falsify must choose the start, the noise and the disturbance, and cannot steer those of "
                    f"{scenario.env.name}. Build it on a safeshield_envs.SystemEnv, or use "
                    "`safeshield check`, which attacks the shield on its declared model."
                )
    return _DictatedBatch(scenario, size)


class _Performer:
    """A policy that also sets the batch's next noise and disturbance."""

    def __init__(self, batch: Any, script: Script, act: Act, view: Any) -> None:
        self._batch, self._script, self._act, self.view = batch, script, act, view

    def reset(self, seeds: Sequence[int]) -> None:
        self._step = 0
        self._batch.given_noise[:] = self._script.noise[0]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        step, self._step = self._step, self._step + 1
        self._batch.given_disturbance[:] = self._script.disturbance[step]
        self._batch.given_noise[:] = self._script.noise[step + 1]
        return self._act(step, observations)


def perform(batch: Any, script: Script, act: Act, view: Any = None) -> Recording:
    """Play the script, with the actions `act(step, observations)` or `act(step, view(batch))`, and seed 0."""
    ranged = batch.system.structure.ranged
    states, values = np.split(script.start, [script.start.shape[1] - len(ranged)], axis=1)
    options = {"state": states} | ({"parameters": dict(zip(ranged, values.T, strict=True))} if ranged else {})
    performer = _Performer(batch, script, act, view)
    return play(batch, performer, [0] * len(states), options, most_steps=len(script.disturbance))
