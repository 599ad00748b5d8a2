"""A shield's declared model as a simulator, and hostile episodes on it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safeshield import Barrier, Shield, VectorShieldWrapper, sets
from safeshield_envs import Batch, SystemEnv
from safeshield_envs.base import SafeObsEnv
from safeshield_envs.episodes import Recording, play
from safeshield_envs.policies import (
    HOSTILE,
    Layout,
    Presser,
    SafeStarts,
    action_map,
    make_pilot,
    plain_constraints,
    stated_steps,
)

# A sensor with no noise leaves a set-membership observer's sets at their widest.
_SIGNALS = (("switching",) * 2, ("adversarial",) * 2, ("uniform",) * 2, ("none", "switching"))
_POLICIES = (HOSTILE["rammer"], HOSTILE["bang-bang"], Presser, HOSTILE["rammer"], HOSTILE["random"])
_AT_LIMIT = 1 - 1e-6  # of the way from the middle of an input's range to its end
_USUAL_STEPS, _MOST_STEPS = 500, 2000


class Scene(NamedTuple):
    """What an env sets for one episode: the start set, and new values for barriers' parameters."""

    start: sets.Zonotope | sets.Ellipsoid
    parameters: dict[Any, float]


class Flight(NamedTuple):
    """A batch of episodes. `broken` has, for each one that left the safe set, the constraint's name."""

    recording: Recording
    broken: list[str]
    scene: Scene
    at_limit: np.ndarray  # (steps, envs, inputs): whether the applied input was at an end of its range


class Course(NamedTuple):
    """All that is needed to fly a shield, or a changed copy of it.

    Attributes:
        constraints: The safe set; None for the one that the barriers stand for.
        vehicle: A built-in vehicle's layout, for its own pilot.
    """

    scenes: Sequence[Scene]
    steps: int
    constraints: Sequence[Barrier] | None = None
    vehicle: Layout | None = None

    @classmethod
    def of_shield(cls, shield: Shield) -> Course:
        """With the shield's own start set and parameters."""
        return cls([Scene(shield.system.start, {})], _USUAL_STEPS)

    @classmethod
    def of_env(cls, env: gym.Env, seed: int) -> Course:
        """With the length of the env's episodes, and the scenes of its first few."""
        shield, raw, scenes = env.get_wrapper_attr("shield"), env.unwrapped, []
        for index in range(len(_SIGNALS) if env.get_wrapper_attr("binding").on_reset else 1):
            env.reset(seed=seed + index)
            start, values = shield.fleet.episode()
            pairs = zip(shield.barriers, values, strict=True)
            changed = {s: v for barrier, own in pairs for s, v in own.items() if v != barrier.parameters[s]}
            scenes.append(Scene(start, changed))
        declares = isinstance(raw, SafeObsEnv) and raw.system.states == shield.system.states
        layout = Layout.of(env)
        return cls(
            scenes,
            min(stated_steps(env) or _USUAL_STEPS, _MOST_STEPS),
            env.get_wrapper_attr("constraints") if declares else None,
            layout if declares and layout.vehicle else None,
        )

    def fly(self, shield: Shield, episodes: int, seed: int, noises: int = len(_SIGNALS)) -> Iterator[Flight]:
        """The episodes, shared out among the first `noises`. Equal seeds give equal starts and noise."""
        gaussian = shield.system.gaussian
        steps = min(self.steps, gaussian.steps) if gaussian else self.steps
        parts = np.array_split(np.arange(seed, seed + episodes), noises)
        pilot = None
        for index, (seeds, (noise, disturbance)) in enumerate(zip(parts, _SIGNALS, strict=False)):
            if not len(seeds):
                continue
            if index < len(self.scenes):
                scene = self.scenes[index]
                world = self._world(shield, scene)
                safe = SafeStarts(world.system, world.constraints)
            pilot = pilot or make_pilot(self._layout(shield, world, steps))
            shares = np.random.default_rng([seed, index]).uniform(
                -1, 1, (len(seeds), len(world.system.states))
            )
            starts = safe.nearest(scene.start.center + scene.start.half_widths * shares)
            plants = Batch(world, len(seeds), steps, noise=noise, disturbance=disturbance)
            with closing(_Shielded(plants, shield, scene)) as batch:
                recording = play(
                    batch, _Mixture(pilot), seeds.tolist(), {"state": starts}, keys=_Shielded.KEYS
                )
            played = recording.episodes()
            ends = recording["state"][played.steps, np.arange(len(seeds))][played.violated]
            names = [world.constraints[nearest].name for nearest in safe.levels(ends).argmin(axis=1)]
            applied = pilot.layout.actions.shares(recording["applied_action"])
            limited = np.isfinite(np.subtract(*shield.system.input_limits))
            yield Flight(recording, names, scene, (np.abs(applied) > _AT_LIMIT) & limited)

    def _world(self, shield: Shield, scene: Scene) -> SystemEnv:
        system = shield.system.replace(start=scene.start)
        constraints = self.constraints or [
            Barrier(
                h, each.name, parameters={s: scene.parameters.get(s, v) for s, v in each.parameters.items()}
            )
            for each in shield.barriers
            for h in plain_constraints(system, each)
        ]
        return SystemEnv(system, constraints, neutral_input=self.vehicle and self.vehicle.neutral_input)

    def _layout(self, shield: Shield, world: SystemEnv, steps: int) -> Layout:
        system, barriers = shield.system, shield.barriers
        actions = action_map(world.action_space, system)
        if self.vehicle is None:
            return Layout(system, barriers, actions, steps)
        return self.vehicle._replace(system=system, barriers=barriers, actions=actions, horizon=steps)


class _Shielded(VectorShieldWrapper):
    """Shields in one scene, whose `info` says which barriers were limiting. What may move stands still."""

    KEYS = ("limiting", "applied_action")

    def __init__(self, plants: Batch, shield: Shield, scene: Scene) -> None:
        places = {
            symbol: scene.parameters.get(symbol, barrier.parameters[symbol])
            for barrier in shield.barriers
            for group in barrier.moving
            for symbol in group
        }
        super().__init__(
            plants,
            shield=shield,
            on_reset=lambda *_: {"start": scene.start, "parameters": scene.parameters or None},
            moving=(lambda *_: places) if places else None,
            batched=True,
        )
        self._plants = plants

    @property
    def states(self) -> np.ndarray:
        return self._plants.states

    def step(self, actions: Any) -> Any:
        *result, info = super().step(actions)
        return *result, info | {"limiting": self.fleet.limiting}


class _Mixture:
    """The hostile policies in one batch, each with a share of its envs."""

    def __init__(self, pilot: Any) -> None:
        self._all = [make(pilot) for make in _POLICIES]
        self.view = pilot.view

    def reset(self, seeds: Sequence[int]) -> None:
        parts = zip(self._all, np.array_split(np.arange(len(seeds)), len(self._all)), strict=True)
        self._parts = [(policy, slice(rows[0], rows[-1] + 1)) for policy, rows in parts if len(rows)]
        for policy, rows in self._parts:
            policy.reset(seeds[rows])

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return np.concatenate([policy(observations[rows]) for policy, rows in self._parts])
