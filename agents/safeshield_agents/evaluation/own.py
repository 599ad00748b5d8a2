"""A user's own env, made by their `make_env(approach, **options)`, in the form that the commands expect."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from safeshield.wrappers.choices import DISCRETE
from safeshield_agents.evaluation.imports import load_function
from safeshield_envs.episodes.recording import INFO_BLANKS
from safeshield_envs.policies import USUAL_STEPS, stated_steps

LONGEST_EPISODE = 10_000  # steps, for an env that states no limit

_INFO = {"cost": np.nan, **INFO_BLANKS}  # Each blank also fixes its key's type.


def call_maker(name: str, options: Mapping[str, Any]) -> gym.Env:
    """The env that module:function returns. `max_episode_steps` works whether or not it takes that."""
    function, options = load_function(name), dict(options)
    approach, limit = options.pop("approach", 2), options.get("max_episode_steps")
    if limit is not None and (isinstance(limit, bool) or not isinstance(limit, int) or limit < 1):
        raise ValueError(f"max_episode_steps must be a whole number of 1 or more, not {limit!r}.")
    if "max_episode_steps" not in inspect.signature(function).parameters:
        options.pop("max_episode_steps", None)
    try:
        inspect.signature(function).bind(approach, **options)
    except TypeError as error:
        raise ValueError(f"{name} is called as make_env(approach, **options), but: {error}.") from error
    try:
        env = function(approach, **options)
    except TypeError as error:
        if not any(f"'{key}'" in str(error) for key in options):
            raise
        raise ValueError(f"{name} does not accept these options: {error}") from error
    if not isinstance(env, gym.Env):
        raise ValueError(f"{name} must return one Gymnasium env in a ShieldWrapper, not {env!r}.")
    _check_shield(name, env, approach)
    if limit is None or limit == stated_steps(env):
        return env
    if limit > (stated_steps(env) or limit):
        raise ValueError(
            f"{name} ends its episodes after {stated_steps(env)} steps. For longer ones, give it a parameter "
            "max_episode_steps."
        )
    return gym.wrappers.TimeLimit(env, limit)


def _check_shield(name: str, env: gym.Env, approach: Any) -> None:
    """A function that ignored `approach` would have one shield reported under every name."""
    if not env.has_wrapper_attr("shield"):
        raise ValueError(
            f"{name} must return a shielded env: ShieldWrapper(env, shield=Shield(..., approach=approach)). "
            'That goes for approach "none" too, whose shield only observes.'
        )
    shield = env.get_wrapper_attr("shield")
    if shield.approach != approach:
        raise ValueError(
            f"{name} was asked for approach {approach!r}, and made a shield with {shield.approach!r}. Pass "
            "its first argument on: Shield(system, barriers, approach=approach)."
        )


def usual_steps(env: gym.Env) -> int:
    """The length of episode to plan for."""
    steps = stated_steps(env)
    return steps if steps and not (isinstance(env, Standard) and env.unlimited) else USUAL_STEPS


def flatten(observation: Any) -> np.ndarray:
    """A Dict observation of vectors, or a batch of those, as one vector each, in the order of its keys."""
    if not isinstance(observation, Mapping):
        return np.asarray(observation)
    return np.concatenate([np.atleast_1d(flatten(observation[key])) for key in sorted(observation)], axis=-1)


def _leaves(space: gym.Space, value: Any) -> np.ndarray:
    if isinstance(space, gym.spaces.Dict):
        return np.concatenate([_leaves(space[key], value[key]) for key in sorted(space.keys())])
    return np.asarray(gym.spaces.flatten(space, value), np.float32)


def _mask_of(info: Mapping[str, Any]) -> dict[str, Any]:
    return {"action_mask": info["action_mask"]} if "action_mask" in info else {}


class Standard(gym.Wrapper):
    """Flat observations and `Box` actions; only the `info` keys that the commands read, in fixed types."""

    def __init__(self, env: gym.Env, name: str) -> None:
        super().__init__(env if stated_steps(env) else gym.wrappers.TimeLimit(env, LONGEST_EPISODE))
        self._name, self.unlimited = name, not stated_steps(env)
        actions: Any = env.action_space
        self._discrete = isinstance(actions, DISCRETE)
        if isinstance(actions, gym.spaces.Box):
            self.action_space = gym.spaces.Box(
                actions.low.ravel(), actions.high.ravel(), dtype=actions.dtype.type
            )
        elif not self._discrete:
            raise ValueError(f"{name} must have a Box, Discrete or MultiDiscrete of actions, not {actions}.")
        size = gym.spaces.flatdim(env.observation_space)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (size,), np.float32)

    @property
    def state(self) -> np.ndarray:
        """The true state, if the env shows it as the built-in ones do. Otherwise it is empty."""
        state = getattr(self.unwrapped, "state", None)
        if isinstance(state, np.ndarray | tuple | list):  # MountainCar-v0 has an array, and then a tuple.
            with suppress(TypeError, ValueError):
                return np.array(state, float).ravel()
        return np.empty(0)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        return _leaves(self.env.observation_space, observation), _mask_of(info)

    def step(self, action: Any) -> Any:
        space: Any = self.env.action_space
        if not self._discrete:
            action = np.reshape(action, space.shape).astype(space.dtype)
        observation, reward, terminated, truncated, info = self.env.step(action)
        known = {key: type(blank)(np.asarray(info.get(key, blank)).item()) for key, blank in _INFO.items()}
        if np.isnan(known["cost"]):
            raise ValueError(
                f'{self._name} gives no number as info["cost"], so its violations cannot be counted. On '
                "every step, set that to 1.0 if the true state is unsafe, and to 0.0 if not."
            )
        flat = _leaves(self.env.observation_space, observation)
        return (
            flat,
            float(np.asarray(reward).item()),
            bool(terminated),
            bool(truncated),
            known | _mask_of(info),
        )
