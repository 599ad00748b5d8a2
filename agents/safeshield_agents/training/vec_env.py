"""Stable-Baselines3's `VecEnv` interface on a Gymnasium vector env, such as the native batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

import safeshield  # noqa: F401  (registers the ids)

_NO_SINGLE_ENVS = (
    "a batch has no single envs to reach into. Use its `envs`, or Stable-Baselines3's make_vec_env."
)


class BatchVecEnv(VecEnv):
    """A whole batch stepped in one call, with Stable-Baselines3's conventions.

    An env whose episode ends is reset in the same step. Its `info` then has `terminal_observation`,
    `TimeLimit.truncated`, and the `episode` record that `Monitor` would add.

    Args:
        envs: a vector env made with `autoreset_mode=AutoresetMode.DISABLED`.
        info_keys: the env's `info` keys to pass on. All of them by default; fewer are faster.
    """

    def __init__(self, envs: VectorEnv, info_keys: Sequence[str] | None = None) -> None:
        if envs.metadata.get("autoreset_mode") != AutoresetMode.DISABLED:
            raise ValueError(
                "BatchVecEnv resets ended episodes itself. Make the vector env with "
                "autoreset_mode=AutoresetMode.DISABLED, or use BatchVecEnv.make."
            )
        self.envs = envs
        self._info_keys = info_keys
        self._returns = np.zeros(envs.num_envs)
        self._lengths = np.zeros(envs.num_envs, dtype=int)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    @classmethod
    def make(
        cls, env_id: str, num_envs: int, info_keys: Sequence[str] | None = None, **options: Any
    ) -> BatchVecEnv:
        """The native batch of `num_envs` copies of an env, with its env and wrapper options."""
        if gym.spec(env_id.removeprefix("safeshield:")).vector_entry_point is None:
            raise ValueError(f"{env_id} has no native batch. Use Stable-Baselines3's make_vec_env for it.")
        return cls(
            gym.make_vec(env_id, num_envs, autoreset_mode=AutoresetMode.DISABLED, **options), info_keys
        )

    def reset(self) -> np.ndarray:
        seeds: Any = None if self._seeds[0] is None else self._seeds
        options = {key: np.array([each[key] for each in self._options]) for key in self._options[0]}
        observations, _ = self.envs.reset(seed=seeds, options=options or None)
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = self._lengths[:] = 0
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for key in _public(info) if self._info_keys is None else self._info_keys:
            column = info[key]
            for each, value in zip(infos, column.tolist() if column.ndim == 1 else column, strict=True):
                each[key] = value
        dones = terminated | truncated
        if dones.any():
            for index in np.flatnonzero(dones):
                infos[index] |= {
                    "terminal_observation": observations[index].copy(),
                    "TimeLimit.truncated": not terminated[index],
                    "episode": {"r": float(self._returns[index]), "l": int(self._lengths[index])},
                }
            self._returns[dones] = self._lengths[dones] = 0
            observations, _ = self.envs.reset(options={"reset_mask": dones})
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.envs.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """The batch's attribute, once for each env asked about."""
        return [getattr(self.envs.unwrapped, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise NotImplementedError(_NO_SINGLE_ENVS)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list:
        raise NotImplementedError(_NO_SINGLE_ENVS)

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        """True for `Monitor` alone, whose records this class writes."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]


def _public(info: dict[str, Any]) -> list[str]:
    """The keys of a vector env's `info`, without Gymnasium's masks."""
    return [key for key in info if not key.startswith("_")]
