"""Play every policy on one candidate."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safeshield_envs.episodes import Episodes, play
from safeshield_envs.policies import Layout, named_policy
from safeshield_envs.tuning.result import Tuned

Policy = Callable[[np.ndarray], Any] | str
Env = gym.Env | gym.vector.VectorEnv
MakeEnv = Callable[[dict[str, float]], Env | Sequence[Env]]


class Played(NamedTuple):
    """One policy's episodes in one pass, and whether it is a task policy."""

    episodes: Episodes
    task: bool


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
    ) -> list[Played]:
        """Play `part` of the passes. Equal seeds give every candidate the same episodes."""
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
            played = [
                Played(_episodes(env, policy, int(each)), task)
                for env, row in zip(passes[part], seeds[part], strict=True)
                for (policy, task), each in zip(self._policies, row, strict=True)
            ]
        finally:
            for env in envs:
                if isinstance(env, Env):
                    env.close()
        self.steps += sum(int(each.episodes.steps.sum()) for each in played)
        return played


def summarise(values: dict[str, float], played: Sequence[Played]) -> Tuned:
    """The figures of what `Trials.play` returned."""
    episodes = Episodes.join([each.episodes for each in played])
    task = np.concatenate([np.full(len(each.episodes.seed), each.task) for each in played])
    result = Tuned(
        values,
        episodes=len(task),
        uncertified_rate=float(episodes.uncertified_steps.sum() / episodes.steps.sum()),
        certified_episode_rate=float(np.mean((episodes.uncertified_steps == 0) & ~episodes.violated)),
        mean_return=float(episodes.total_reward[task].mean()) if task.any() else 0.0,
        success_rate=float(episodes.success[task].mean()) if task.any() else 0.0,
    )
    result.violations = int(episodes.violated.sum())
    return result


def _episodes(env: Any, policy: Any, seed: int) -> Episodes:
    """One in each env."""
    count = env.num_envs if isinstance(env, gym.vector.VectorEnv) else 1
    return play(env, policy, range(seed, seed + count), paths=False).episodes()
