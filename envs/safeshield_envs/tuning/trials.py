"""Play every policy on one candidate."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safeshield import BoundsWarning
from safeshield_envs.policies import Layout, named_policy
from safeshield_envs.tuning.result import Tuned

Policy = Callable[[np.ndarray], Any] | str
Env = gym.Env | gym.vector.VectorEnv
MakeEnv = Callable[[dict[str, float]], Env | Sequence[Env]]

_LONGEST_EPISODE = 100_000  # steps
_TALLY = np.dtype(
    [
        ("steps", int),
        ("uncertified", int),
        ("violated", bool),
        ("reward", float),
        ("success", bool),
        ("task", bool),
    ]
)


class Trials:
    """The episodes that judge a candidate: each policy's, on each env that `make_env` returns.

    They come in passes: one episode of every policy in a single env, or in each env of a vector env.
    """

    def __init__(
        self, make_env: MakeEnv, policies: Sequence[Policy], task_policies: Sequence[Policy], episodes: int
    ) -> None:
        self._make_env, self._episodes = make_env, episodes
        self.steps = 0  # played so far
        self._policies = [
            *((policy, False) for policy in policies),
            *((each, True) for each in task_policies),
        ]
        for policy, _ in self._policies:
            if not (callable(policy) or isinstance(policy, str)):
                raise ValueError(f'A policy is a function, or a name such as "rammer", not {policy!r}.')

    def play(
        self, values: dict[str, float], seed: int, part: slice = slice(None), rounds: int = 1
    ) -> np.ndarray:
        """A row an episode, for `part` of the passes. Equal seeds give every candidate the same episodes."""
        made = self._make_env(dict(values))
        envs = list(made) if isinstance(made, Sequence) else [made]
        try:
            if not (envs and all(isinstance(env, Env) for env in envs)):
                raise ValueError(f"make_env must return a shielded env, or a list of them, not {made!r}.")
            self._policies = [
                (named_policy(policy, Layout.of(envs[0])) if isinstance(policy, str) else policy, task)
                for policy, task in self._policies
            ]
            passes = rounds * [
                env
                for env in envs
                for _ in range(1 if isinstance(env, gym.vector.VectorEnv) else self._episodes)
            ]
            seeds = np.random.default_rng(seed).integers(2**31, size=(len(passes), len(self._policies)))
            with warnings.catch_warnings(action="ignore", category=BoundsWarning):
                tallies = [
                    _play(env, policy, int(each), task)
                    for env, row in zip(passes[part], seeds[part], strict=True)
                    for (policy, task), each in zip(self._policies, row, strict=True)
                ]
        finally:
            for env in envs:
                if isinstance(env, Env):
                    env.close()
        tally = np.concatenate([np.zeros(0, _TALLY), *tallies])
        self.steps += int(tally["steps"].sum())
        return tally


def summarise(values: dict[str, float], tally: np.ndarray) -> Tuned:
    """The figures of what `Trials.play` returned."""
    task = tally[tally["task"]]
    result = Tuned(
        values,
        episodes=len(tally),
        uncertified_rate=float(tally["uncertified"].sum() / tally["steps"].sum()),
        certified_episode_rate=float(np.mean((tally["uncertified"] == 0) & ~tally["violated"])),
        mean_return=float(task["reward"].mean()) if len(task) else 0.0,
        success_rate=float(task["success"].mean()) if len(task) else 0.0,
    )
    result.violations = int(tally["violated"].sum())
    return result


def _play(env: Any, policy: Any, seed: int, task: bool) -> np.ndarray:
    """One episode in each env."""
    vector = isinstance(env, gym.vector.VectorEnv)
    count = env.num_envs if vector else 1
    if hasattr(policy, "reset"):
        policy.reset(range(seed, seed + count))
    observation, _ = env.reset(seed=seed)
    tally, running = np.zeros(count, _TALLY), np.ones(count, bool)
    steps, uncertified, violated, total, success = (tally[name] for name in _TALLY.names[:5])  # type: ignore[index]
    for _ in range(_LONGEST_EPISODE):
        observation, reward, terminated, truncated, info = env.step(_act(env, policy, observation, vector))
        ended = np.logical_or(terminated, truncated)
        if vector and "final_info" in info:  # It was reset in this step.
            info = {
                key: np.where(ended, end, info.get(key, 0)) for key, end in _read(info["final_info"]).items()
            }
        if "certified" not in info:
            raise ValueError("make_env must return a shielded env. Put safeshield.ShieldWrapper on it.")
        unproven, done = np.logical_not(info["certified"]), np.asarray(info.get("is_success", False), bool)
        unsafe = np.greater(info["cost"], 0) if "cost" in info else terminated & unproven & ~done
        steps += running
        uncertified += running & unproven
        violated |= running & unsafe
        total += running * reward
        np.copyto(success, done, where=running)
        running &= ~ended
        if not running.any():
            tally["task"] = task
            return tally
        if vector and ended.any() and env.metadata.get("autoreset_mode") == gym.vector.AutoresetMode.DISABLED:
            observation, _ = env.reset(options={"reset_mask": ended})
    raise ValueError(
        f"An episode went on for {_LONGEST_EPISODE:,} steps. Put gymnasium.wrappers.TimeLimit on the env."
    )


def _read(info: dict[str, Any]) -> dict[str, Any]:
    return {key: info[key] for key in ("certified", "cost", "is_success") if key in info}


def _act(env: Any, policy: Any, observation: Any, vector: bool) -> Any:
    """Our scripted policies work on batches, and some read the shield and not the observation."""
    if not hasattr(policy, "view"):
        return policy(observation)
    actions = policy(policy.view(env) if policy.view else np.atleast_2d(observation))
    return actions.reshape(env.action_space.shape)
