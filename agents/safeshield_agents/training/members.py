"""Reach the single envs within a vector env, as Stable-Baselines3's `get_attr` and its kin do."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
from stable_baselines3.common.env_util import is_wrapped

from safeshield import Shield
from safeshield_envs.batch import Batch


class Members:
    """The envs of a `SyncVectorEnv`, which are objects in this process."""

    def __init__(self, envs: Any) -> None:
        self._envs = envs

    def _single(self, index: int) -> gym.Env:
        return self._envs.envs[index]

    def get(self, name: str, indices: Sequence[int]) -> list[Any]:
        """An attribute of each env, from whichever wrapper has it."""
        return [self._single(index).get_wrapper_attr(name) for index in indices]

    def has(self, name: str, indices: Sequence[int]) -> bool:
        """Whether each env has the attribute."""
        try:
            self.get(name, indices)
        except AttributeError:
            return False
        return True

    def set(self, name: str, value: Any, indices: Sequence[int]) -> None:
        """Set it on whichever wrapper has it, so that it takes effect."""
        for index in indices:
            self._single(index).set_wrapper_attr(name, value)

    def call(self, name: str, indices: Sequence[int], /, *args: Any, **kwargs: Any) -> list[Any]:
        """The result of a method of each env."""
        return [method(*args, **kwargs) for method in self.get(name, indices)]

    def wear(self, wrapper: type[gym.Wrapper], indices: Sequence[int]) -> list[bool]:
        """Whether each env has this wrapper on."""
        return [is_wrapped(self._single(index), wrapper) for index in indices]


class _RemoteMembers(Members):
    """The envs of an `AsyncVectorEnv`. Its own methods speak to all of its processes, so this uses its pipes.

    An error in a process ends it, so whatever can be refused beforehand is.
    """

    def _ask(self, command: str, data: tuple[Any, ...], indices: Sequence[int]) -> list[Any]:
        pipes = [self._envs.parent_pipes[index] for index in indices]
        for pipe in pipes:
            pipe.send((command, data))
        answers = [pipe.recv() for pipe in pipes]
        failed = {index for index, (_, success) in zip(indices, answers, strict=True) if not success}
        successes = [index not in failed for index in range(self._envs.num_envs)]
        self._envs._raise_if_errors(successes)  # noqa: SLF001
        return [answer for answer, _ in answers]

    def has(self, name: str, indices: Sequence[int]) -> bool:
        return all(self._ask("_call", ("has_wrapper_attr", (name,), {}), indices))

    def _require(self, name: str, indices: Sequence[int]) -> None:
        if not self.has(name, indices):
            raise AttributeError(f"the envs have no attribute {name!r}.")

    def get(self, name: str, indices: Sequence[int]) -> list[Any]:
        self._require(name, indices)
        return self._ask("_call", ("get_wrapper_attr", (name,), {}), indices)

    def set(self, name: str, value: Any, indices: Sequence[int]) -> None:
        self._ask("_setattr", (name, value), indices)

    def call(self, name: str, indices: Sequence[int], /, *args: Any, **kwargs: Any) -> list[Any]:
        if name in ("step", "close"):
            raise NotImplementedError(f"an AsyncVectorEnv's envs {name} together: call the VecEnv's {name}.")
        self._require(name, indices)
        return self._ask("_call", (name, args, kwargs), indices)

    def wear(self, wrapper: type[gym.Wrapper], indices: Sequence[int]) -> list[bool]:
        def wears(index: int) -> bool:
            with self._envs.env_fns[index]() as twin:
                return is_wrapped(twin, wrapper)

        return [wears(index) for index in indices]


class _CompiledMembers(Members):
    """The envs of a native batch are rows of an array. They can be read, but share their settings."""

    _READERS = ("render", "get_wrapper_attr", "has_wrapper_attr")

    def __init__(self, envs: Any) -> None:
        super().__init__(envs)
        self._added: list[dict[str, Any]] = [{} for _ in range(envs.num_envs)]

    def _single(self, index: int) -> Any:
        return self._envs.single(index)

    def get(self, name: str, indices: Sequence[int]) -> list[Any]:
        if name in ("render_mode", "spec") or (hasattr(self._envs, name) and not self._has(name)):
            return [getattr(self._envs, name)] * len(indices)
        return [
            self._added[index][name] if name in self._added[index] else self._read(name, index)
            for index in indices
        ]

    def _read(self, name: str, index: int) -> Any:
        """One single env stands for each row in turn, so what is live in it is copied."""
        value = self._single(index).get_wrapper_attr(name)
        return copy.deepcopy(value) if isinstance(value, Shield) else value

    def _has(self, name: str) -> bool:
        return self._single(0).has_wrapper_attr(name)

    def set(self, name: str, value: Any, indices: Sequence[int]) -> None:
        if self._has(name):
            if len(set(indices)) < self._envs.num_envs:
                raise AttributeError(f"the envs of a native batch share one {name}: leave out indices.")
            self._envs.set_attr(name, [value] * self._envs.num_envs)
            return
        for index in indices:
            self._added[index][name] = value

    def call(self, name: str, indices: Sequence[int], /, *args: Any, **kwargs: Any) -> list[Any]:
        if name not in self._READERS and self._has(name):
            raise NotImplementedError(
                f"{name} cannot be called on one env of a native batch. Use Stable-Baselines3's make_vec_env."
            )
        return [self.get(name, [index])[0](*args, **kwargs) for index in indices]


class _UnknownMembers(Members):
    """Any other vector env answers for its envs."""

    def _single(self, index: int) -> Any:
        raise NotImplementedError(f"{type(self._envs).__name__} has no single envs to reach into.")

    def get(self, name: str, indices: Sequence[int]) -> list[Any]:
        return [getattr(self._envs, name)] * len(indices)

    def wear(self, wrapper: type[gym.Wrapper], indices: Sequence[int]) -> list[bool]:
        return [False] * len(indices)


def members_of(envs: gym.vector.VectorEnv) -> Members:
    """The way into an unwrapped vector env."""
    kinds = {
        gym.vector.SyncVectorEnv: Members,
        gym.vector.AsyncVectorEnv: _RemoteMembers,
        Batch: _CompiledMembers,
    }
    return next((kinds[kind] for kind in kinds if isinstance(envs, kind)), _UnknownMembers)(envs)
