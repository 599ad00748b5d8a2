"""Step a policy through one episode of an env, or of each env of a vector env."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safeshield import BoundsWarning

Policy = Callable[[Any], Any]
"""From what the env shows to what it takes: one observation to one action, or a batch to a batch.

A policy with memory or randomness also has `reset(seeds)`, called before the episodes. A scripted policy
has an attribute `view`, and works on batches even in a single env. Unless that is None, the policy is given
`view(env)` in place of the observations. One whose `takes_masks` is true is also given `info["action_mask"]`.
"""


class Step(NamedTuple):
    """One step. All but `info` are as the env takes or gives them, and the flags have an entry an env.

    Attributes:
        info: The step's own, also where the env was reset in the same step.
        running: Whether the step belongs to that env's first episode. No other step counts.
        unsafe: Whether it is a violation.
    """

    action: Any
    observation: Any
    reward: Any
    info: Mapping[str, Any]
    running: np.ndarray
    unsafe: np.ndarray
    ended: np.ndarray


def violations(info: Mapping[str, Any], terminated: Any) -> Any:
    """Whether a step left the safe set, for one env or for each of a vector env.

    It did unless `info["cost"]` is 0 or less. Where an env gives no cost, it did if it ended the episode,
    uncertified and with no `is_success`.
    """
    by_cost = np.logical_not(np.less_equal(info.get("cost", 0.0), 0))
    has_cost = np.asarray(info.get("_cost", "cost" in info))
    if has_cost.all():
        return by_cost
    excused = np.logical_or(info.get("certified", False), info.get("is_success", False))
    return np.where(has_cost, by_cost, np.logical_and(terminated, ~excused))


class Rollout:
    """Resets an env or a vector env, in any autoreset mode. Iterating gives the steps of those episodes.

    Args:
        seeds: One for each env.
        options: For `env.reset`.

    Attributes:
        observation: The latest, from the reset on.
    """

    def __init__(
        self, env: Any, policy: Policy, seeds: Sequence[int], options: dict[str, Any] | None = None
    ) -> None:
        self._env = env
        self._policy: Any = policy
        self._vector = isinstance(env, gym.vector.VectorEnv)
        self._size = len(seeds)
        if hasattr(policy, "reset"):
            policy.reset(seeds)
        # Not every vector env takes a list, and all count up from one seed.
        counts_up = list(seeds) == list(range(seeds[0], seeds[0] + len(seeds)))
        seed = int(seeds[0]) if counts_up else list(seeds)
        self.observation, info = env.reset(seed=seed, options=options)
        self._masks = info.get("action_mask")

    def __iter__(self) -> Iterator[Step]:
        env, running = self._env, np.ones(self._size, bool)
        resets_itself = env.metadata.get("autoreset_mode") != gym.vector.AutoresetMode.DISABLED
        while running.any():
            action = self._act()
            self.observation, reward, terminated, truncated, info = env.step(action)
            self._masks = info.get("action_mask")
            ended = np.logical_or(terminated, truncated).reshape(self._size)
            if self._vector and "final_info" in info:
                info = _with_final_info(info, ended)
            unsafe = violations(info, terminated).reshape(self._size)
            yield Step(action, self.observation, reward, info, running, unsafe, ended)
            running = running & ~ended
            if not resets_itself and ended.any() and running.any():
                self.observation, _ = env.reset(options={"reset_mask": ended})

    def _act(self) -> Any:
        policy, env = self._policy, self._env
        if getattr(policy, "takes_masks", False):
            return policy(self.observation, self._masks)
        if not hasattr(policy, "view"):
            return policy(self.observation)
        actions = policy(policy.view(env) if policy.view else np.atleast_2d(self.observation))
        return actions.reshape(env.action_space.shape)


def _with_final_info(info: Mapping[str, Any], ended: np.ndarray) -> dict[str, Any]:
    """Undo a same-step autoreset, which puts an ended env's `info` under "final_info"."""
    final = info["final_info"]
    merged = {}
    for key in {*info, *final} - {"final_info", "final_obs"}:
        going, last = info.get(key), final.get(key)
        if not isinstance(last if going is None else going, np.ndarray):
            continue
        merged[key] = np.zeros_like(last) if going is None else going.copy()
        merged[key][ended] = 0 if last is None else last[ended]
    return merged


@contextmanager
def quiet_alarms() -> Iterator[None]:
    """For code that counts `bounds_broken` itself, so that the shield need not warn of it."""
    with warnings.catch_warnings(action="ignore", category=BoundsWarning):
        yield
