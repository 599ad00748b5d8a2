"""Stable-Baselines3's `VecEnv` interface on a Gymnasium vector env, such as the native batch."""

from __future__ import annotations

import copy
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from safeshield_agents.training.members import members_of
from safeshield_envs.batch import Batch


class BatchVecEnv(VecEnv):
    """A whole batch stepped in one call. It behaves as a `DummyVecEnv` of envs in `Monitor` does.

    An env whose episode ends is reset in the same step. Its `info` then has `terminal_observation`,
    `TimeLimit.truncated`, and the `episode` record that `Monitor` would add.

    Args:
        envs: a vector env made with `autoreset_mode=AutoresetMode.DISABLED`.
        info_keys: the env's `info` keys to pass on. All of them by default; fewer are faster.

    >>> envs = BatchVecEnv.make("ShieldedDoubleIntegrator-v1", num_envs=8)
    >>> envs.reset().shape
    (8, 4)
    """

    def __init__(self, envs: VectorEnv, info_keys: Sequence[str] | None = None) -> None:
        if envs.metadata.get("autoreset_mode") != AutoresetMode.DISABLED:
            raise ValueError(
                "BatchVecEnv resets ended episodes itself. Make the vector env with "
                "autoreset_mode=AutoresetMode.DISABLED (in the vector_kwargs of a sync or async make_vec), "
                "or use BatchVecEnv.make."
            )
        self.envs = envs
        self._members = members_of(envs.unwrapped)
        self._masks = _masks_of(envs)
        self._info_keys = info_keys
        self._returns = np.zeros(envs.num_envs)
        self._lengths = np.zeros(envs.num_envs, dtype=int)
        self._made_at, self._started = time.time(), False
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = {key: value for key, value in envs.metadata.items() if key != "autoreset_mode"}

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

    def reset(self) -> Any:
        if len(self._options) != self.num_envs:
            raise ValueError(f"set_options needs one dict, or {self.num_envs}, not {len(self._options)}.")
        seeds = None if self._seeds[0] is None else self._seeds
        groups = list(self._groups({index: each or {} for index, each in enumerate(self._options)}))
        if len(groups) > 1 and not self._started:  # Gymnasium cannot begin with a partial reset.
            self._restart(np.ones(self.num_envs, dtype=bool), seeds, {})
        for mask, options in groups:
            observations = self._restart(mask, seeds, options)
        self._reset_seeds()
        self._reset_options()
        return observations

    def _groups(self, options: Mapping[int, dict[str, Any]]) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
        """Masks of envs that one call can reset, with its options.

        The native batch takes a row of each option for every env. Other vector envs give all the same.
        """
        native, groups = isinstance(self.envs.unwrapped, Batch), defaultdict(list)
        for index, each in options.items():
            groups[_keys(each) if native or not each else index].append(index)
        for indices in groups.values():
            mask, first = np.isin(np.arange(self.num_envs), indices), options[indices[0]]
            if native:
                rows = [options[index] if chosen else first for index, chosen in enumerate(mask)]
                first = {key: _columns([row[key] for row in rows]) for key in first}
            yield mask, first

    def _restart(self, mask: np.ndarray, seeds: Any, options: dict[str, Any], whole: bool = True) -> Any:
        """Reset the envs of `mask`. With `whole`, a mask of them all is a reset of the vector env."""
        options = options if whole and mask.all() else {**options, "reset_mask": mask}
        observations, info = self.envs.reset(seed=seeds, options=options or None)
        rows = _split(info, self.num_envs) if info else None
        for index in np.flatnonzero(mask):
            self.reset_infos[index] = rows[index] if rows else {}
        self._returns[mask] = self._lengths[mask] = 0
        self._started = True
        return copy.deepcopy(observations)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        infos = _split(info, self.num_envs, self._info_keys)
        if self._info_keys is None:
            for each in infos:
                each["TimeLimit.truncated"] = False
        dones = terminated | truncated
        if dones.any():
            seconds = round(time.time() - self._made_at, 6)
            for index in np.flatnonzero(dones):
                total, length = round(float(self._returns[index]), 6), int(self._lengths[index])
                infos[index] |= {
                    "terminal_observation": _row(observations, index),
                    "TimeLimit.truncated": not terminated[index],
                    "episode": {"r": total, "l": length, "t": seconds},
                }
            observations = self._restart(dones, None, {}, whole=False)
        else:
            observations = copy.deepcopy(observations)  # A vector env may write to its buffer again.
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> Sequence[np.ndarray | None]:
        if self.render_mode != "rgb_array":
            warnings.warn('Images need envs that were made with render_mode="rgb_array".', stacklevel=2)
            return [None] * self.num_envs
        frames: Any = self.envs.render()
        return list(frames)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return self._members.get(attr_name, self._chosen(indices))

    def has_attr(self, attr_name: str) -> bool:
        if attr_name == "action_masks" and self._masks:
            return True
        return self._members.has(attr_name, self._chosen(None))

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._members.set(attr_name, value, self._chosen(indices))

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list:
        if method_name == "reset":  # through the vector env, which knows whose episode has ended
            return [self._reset_one(index, *args, **kwargs) for index in self._chosen(indices)]
        if method_name == "action_masks" and self._masks:
            return list(self._masks()[self._chosen(indices)])
        return self._members.call(method_name, self._chosen(indices), *args, **kwargs)

    def _reset_one(
        self, index: int, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> Any:
        ((mask, batched),) = self._groups({index: options or {}})
        observations = self._restart(mask, [seed] * self.num_envs, batched, whole=False)
        return _row(observations, index), self.reset_infos[index]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        """Always true of `Monitor`, whose records this class writes."""
        chosen = self._chosen(indices)
        return [True] * len(chosen) if wrapper_class is Monitor else self._members.wear(wrapper_class, chosen)

    def _chosen(self, indices: VecEnvIndices) -> list[int]:
        if indices is None:
            return list(range(self.num_envs))
        return [range(self.num_envs)[index] for index in np.ravel(list(self._get_indices(indices)))]


def _masks_of(envs: VectorEnv) -> Callable[[], np.ndarray] | None:
    """The `action_masks` of the outermost layer that gives them for all its envs at once."""
    while not hasattr(envs, "action_masks") and isinstance(envs, VectorWrapper):
        envs = envs.env
    return getattr(envs, "action_masks", None)


def _split(info: Mapping[str, Any], size: int, keys: Iterable[str] | None = None) -> list[dict[str, Any]]:
    """A vector env's `info` as a dictionary an env. Gymnasium's mask `_key` says which envs have `key`."""
    rows: list[dict[str, Any]] = [{} for _ in range(size)]
    for key in info if keys is None else keys:
        if key not in info or (key.startswith("_") and key[1:] in info):
            continue
        column, mask = info[key], info.get(f"_{key}")
        if isinstance(column, Mapping):
            column = _split(column, size)
        elif np.ndim(column) == 1:
            column = np.asarray(column).tolist()
        for index in range(size) if mask is None or mask.all() else np.flatnonzero(mask):
            rows[index][key] = column[index]
    return rows


def _keys(options: Mapping[str, Any]) -> frozenset[Any]:
    return frozenset((key, isinstance(value, Mapping) and _keys(value)) for key, value in options.items())


def _columns(values: list[Any]) -> Any:
    """One option's values for all the envs, as the native batch takes them."""
    if not isinstance(values[0], Mapping):
        return values
    return {name: [each[name] for each in values] for name in values[0]}


def _row(observations: Any, index: Any) -> Any:
    if isinstance(observations, Mapping):
        return {key: _row(part, index) for key, part in observations.items()}
    if isinstance(observations, tuple):
        return tuple(_row(part, index) for part in observations)
    return observations[index].copy()
