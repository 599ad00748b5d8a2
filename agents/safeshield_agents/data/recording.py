"""Record episodes from a Gymnasium env whose true state can be read."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safeshield import ShieldWrapper, System
from safeshield.declaration import checks
from safeshield.stages import actions
from safeshield.wrappers import DeclaredEnv
from safeshield.wrappers.choices import DISCRETE, Choices
from safeshield_agents.data.drive import step_towards
from safeshield_envs.episodes import Rollout

_SWITCH_CHANCES = (1.0, 0.3, 0.1, 0.03)  # a step


def record_episodes(
    env: gym.Env,
    system: System,
    episodes: int = 100,
    *,
    state: Callable[[Any], ArrayLike] | None = None,
    measure: Callable[[Any], ArrayLike] | None = None,
    policy: Callable[[Any], ArrayLike] | None = None,
    until: Callable[[np.ndarray], bool] | None = None,
    keep_crossing: bool = True,
    steps: int = 1000,
    seed: int = 0,
    options: dict[str, Any] | None = None,
) -> list[dict[str, np.ndarray]]:
    """Run episodes, and return their "states", "inputs" and "measurements" for `measure_bounds`.

    Args:
        env: Its action is the system's input or the index of one of its `input_choices`, or it is one of the
            package's envs. If it is shielded, the record is of what passes between shield and plant.
        system: The model.
        episodes: How many.
        state: From `env.unwrapped` to the true state. By default its `state_vector()` or its `state`.
        measure: From the plant's observation to the measurement. By default the shield's `measure`, or
            else the observation itself.
        policy: From an observation to an action. By default random actions, mostly at the limits, which
            are held for random times.
        until: From a true state to whether it is out of the region of interest, which ends the episode.
        keep_crossing: Whether to keep the step on which `until` becomes true or the env terminates. Leave it
            out if it may hit a stop or the ground, from which the shield will keep the plant away.
        steps: The most in one episode.
        seed: Of the first episode. The others count on from it.
        options: For `env.reset`.

    >>> import safeshield
    >>> env = gym.make("ShieldedDoubleIntegrator-v1")
    >>> record_episodes(env, env.unwrapped.system, 1, steps=5)[0]["states"].shape
    (6, 2)
    """
    if not isinstance(env, gym.Env) or not isinstance(system, System):
        raise ValueError(f"Give one Gymnasium env and a safeshield.System, not {env!r} and {system!r}.")
    steps, recorded = checks.count("steps", steps), []
    with _tapped(env) as (outer, tap, own_measure):
        sensors = _Sensors(tap, system, state or _true_state, measure or own_measure)
        for number in range(seed, seed + checks.count("episodes", episodes)):
            act = policy or sensors.random_policy(outer.action_space, number)
            # A plain function, so that the policy's own `reset` and `view` stay the caller's affair.
            rollout = Rollout(outer, functools.partial(act), [number], options)
            states, measurements, inputs = [sensors.state()], [sensors.measurement()], []
            for _ in itertools.islice(rollout, steps):
                inputs.append(sensors.input())
                reached = sensors.state()
                crossed = tap.terminated or (until and until(reached))
                if keep_crossing or not crossed:
                    states.append(reached)
                    measurements.append(sensors.measurement())
                if crossed:
                    break
            inputs = [*inputs, inputs[-1]][: len(states)]  # The last sample has no period after it.
            rows = {"states": states, "inputs": inputs, "measurements": measurements}
            recorded.append({key: np.array(values) for key, values in rows.items()})
    return recorded


class _Tap(gym.Wrapper):
    """Keeps the latest action and observation, and whether the plant terminated."""

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        self.observation, info = self.env.reset(**arguments)
        return self.observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        self.action = np.array(action, float)
        # Safety-Gymnasium's envs give a cost after the reward.
        self.observation, reward, *_, self.terminated, truncated, info = self.env.step(action)
        return self.observation, reward, self.terminated, truncated, info


@contextmanager
def _tapped(env: gym.Env) -> Iterator[tuple[gym.Env, _Tap, Callable[[Any], ArrayLike] | None]]:
    """The env to step, a tap on the plant (beneath any shield), and that shield's `measure`."""
    layer = env
    while isinstance(layer, gym.Wrapper) and not isinstance(layer, ShieldWrapper):
        layer = layer.env
    if not isinstance(layer, ShieldWrapper):
        tap = _Tap(env)
        yield tap, tap, None
        return
    layer.env = tap = _Tap(layer.env)
    try:
        yield env, tap, layer.binding.measure
    finally:
        layer.env = tap.env


class _Sensors:
    """Reads a tap in the system's terms."""

    def __init__(
        self,
        tap: _Tap,
        system: System,
        state: Callable[[Any], ArrayLike],
        measure: Callable[[Any], ArrayLike] | None,
    ) -> None:
        space = tap.action_space
        self._tap, self._system, self._state, self._measure = tap, system, state, measure
        self._declared = isinstance(tap.unwrapped, DeclaredEnv)
        self._choices: Choices | None = None
        self._scale = None
        if isinstance(space, DISCRETE):
            self._choices = Choices(system, space)
            return
        if not isinstance(space, gym.spaces.Box) or space.low.size != len(system.inputs):
            raise ValueError(
                f"The action space must be a Box for the inputs {system.inputs}, or discrete for a system "
                f"with input_choices, not {space}."
            )
        self._space = space.low.ravel(), space.high.ravel()
        if isinstance(plant := tap.unwrapped, DeclaredEnv):  # It takes actions in ±1.
            self._scale = actions.normalised(plant.system.input_limits, plant.neutral_input).rows["axes"][0]

    def random_policy(self, space: Any, seed: int) -> Callable[[Any], Any]:
        """Random actions that the drive can follow, held for random times. In a Box, mostly at the limits."""
        rng = np.random.default_rng([seed, 1])  # apart from the env's own stream
        chance = rng.choice(_SWITCH_CHANCES)
        system, choices = self._system, self._choices
        if choices is None:
            low, high = system.input_limits if self._scale is None else self._space
            low, high = np.maximum(low, self._space[0]), np.minimum(high, self._space[1])
            if not np.isfinite(high - low).all():
                raise ValueError(
                    "Random actions need finite limits. Give the system input_limits, or pass policy=."
                )

        def draw() -> np.ndarray:
            if choices:
                return rng.choice(len(choices.inputs), 1)
            return low + (high - low) * np.clip(rng.uniform(-1, 2, len(low)), 0, 1)

        held = draw()
        previous = np.array(system.reference_input)
        restricted = np.isfinite(system.input_rate_limits).any() or len(system.input_rows[1])

        def act(observation: Any) -> Any:
            np.copyto(held, draw(), where=rng.random(len(held)) < chance)
            if choices:
                previous[:] = step_towards(system, previous, choices.inputs[held[0]])
                return choices.action((choices.inputs == previous).all(axis=1).argmax())
            action = held
            if restricted:
                previous[:] = step_towards(system, previous, self._input_of(held))
                action = self._action_of(previous)
            return action.astype(space.dtype).reshape(space.shape)[()]

        return act

    def state(self) -> np.ndarray:
        values = checks.array("The true state", self._state(self._tap.unwrapped)).flatten()
        size, internal = len(self._system.states), self._system.internal_states
        if internal and len(values) > size:
            values = values[: size - internal]
        if len(values) not in (size, size - internal):
            raise ValueError(
                f"The env's state has {len(values)} entries, and the system's are {self._system.states}. "
                "Pass state=, a function from env.unwrapped to those."
            )
        return values

    def measurement(self) -> np.ndarray:
        seen, channels = self._tap.observation, len(self._system.measurement)
        if self._measure:
            seen = self._measure(seen)
        elif self._declared:
            seen = seen[:channels]
        if isinstance(seen, dict) or np.size(seen) != channels:
            raise ValueError(
                f"The measurement must be {list(self._system.measurement)}, but it is {seen!r}. Pass "
                "measure=, a function from the observation to those channels."
            )
        return checks.array("The measurement", seen).flatten()

    def input(self) -> np.ndarray:
        if self._choices:
            return self._choices.inputs[self._choices.index(self._tap.action)]
        return self._input_of(np.clip(self._tap.action.ravel(), *self._space))

    def _input_of(self, action: np.ndarray) -> np.ndarray:
        if (scale := self._scale) is None:
            return action
        return scale["neutral"] + action * np.where(action >= 0, scale["rising"], scale["falling"])

    def _action_of(self, physical: np.ndarray) -> np.ndarray:
        if (scale := self._scale) is None:
            return physical
        offset = physical - scale["neutral"]
        slope = np.where(offset >= 0, scale["rising"], scale["falling"])
        return offset / np.where(slope > 0, slope, 1.0)


def _true_state(plant: Any) -> ArrayLike:
    if hasattr(plant, "state_vector"):  # MuJoCo's positions, then its velocities
        return plant.state_vector()
    if getattr(plant, "state", None) is None:
        raise ValueError(
            f"{plant} has no `state`. Pass state=, a function from env.unwrapped to the true state."
        )
    return plant.state
