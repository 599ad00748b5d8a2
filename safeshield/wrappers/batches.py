"""Gymnasium's batched observations and infos, and one env's part of them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safeshield.declaration import checks


def reset_mask(options: Mapping[str, Any] | None, count: int) -> np.ndarray:
    """Which envs a reset with these options is for."""
    given = (options or {}).get("reset_mask")
    mask = np.ones(count, bool) if given is None else np.array(given)
    if mask.dtype != bool or mask.shape != (count,):
        raise ValueError(f'options["reset_mask"] must be {count} booleans, not {mask!r}.')
    return mask


def checked_actions(actions: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Finite actions of this shape, flattened to a row an env."""
    rows = checks.shaped("actions", actions, shape).reshape(shape[0], -1)
    if np.count_nonzero(np.isfinite(rows)) < rows.size:
        bad = np.flatnonzero(~np.isfinite(rows).all(axis=1))[0]
        checks.action(rows[bad], rows.shape[1], f"The action for env {bad}")
    return rows


def masked_info(columns: Mapping[str, np.ndarray], mask: np.ndarray) -> dict[str, Any]:
    """Gymnasium's form: an array for each key, zero where the mask `_key` is False."""
    info, hidden = {}, np.count_nonzero(mask) < len(mask)
    for key, column in columns.items():
        info[key], info["_" + key] = column.copy(), mask.copy()
        if hidden:
            info[key][~mask] = 0
    return info


def rows(space: gym.Space, batch: Any, envs: Sequence[int]) -> list[Any]:
    """The observations of some envs, from a batch of observations of `space`."""
    if isinstance(space, gym.spaces.Dict):
        columns = zip(*(rows(part, batch[key], envs) for key, part in space.items()), strict=True)
        return [dict(zip(space.spaces, row, strict=True)) for row in columns]
    if isinstance(space, gym.spaces.Tuple):
        return list(zip(*(rows(part, batch[k], envs) for k, part in enumerate(space)), strict=True))
    return list(batch) if len(envs) == len(batch) else [batch[env] for env in envs]


def with_rows(space: gym.Space, batch: Any, new: Mapping[int, Any]) -> Any:
    """A copy of such a batch, in which some envs have new observations."""

    def part(key: Any, inner: gym.Space) -> Any:
        return with_rows(inner, batch[key], {env: row[key] for env, row in new.items()})

    if isinstance(space, gym.spaces.Dict):
        return {key: part(key, inner) for key, inner in space.items()}
    if isinstance(space, gym.spaces.Tuple):
        return tuple(part(k, inner) for k, inner in enumerate(space))
    if not isinstance(batch, np.ndarray):
        return tuple(new.get(env, row) for env, row in enumerate(batch))
    result = batch.copy()
    result[list(new)] = list(new.values())
    return result


def with_final_info(info: Mapping[str, Any], final: Mapping[str, Any], ended: np.ndarray) -> dict[str, Any]:
    """An info in which the envs that ended have their last step's entries, and not their reset's."""
    result: dict[str, Any] = {}
    for key in (info.keys() | final.keys()) - {"final_obs", "_final_obs", "final_info", "_final_info"}:
        if isinstance(info.get(key, final.get(key)), Mapping):
            result[key] = with_final_info(info.get(key, {}), final.get(key, {}), ended)
        else:
            result[key] = np.array(info[key]) if key in info else np.zeros_like(final[key])
            result[key][ended] = final[key][ended] if key in final else 0
    return result


class InfoRow(Mapping[str, Any]):
    """One env's `info`, read from a vector env's as it is needed."""

    def __init__(self, info: Mapping[str, Any], env: int) -> None:
        self._info, self._env = info, env

    def __getitem__(self, key: str) -> Any:
        values, mask = self._info[key], self._info.get(f"_{key}")
        if mask is not None and not mask[self._env]:
            raise KeyError(key)
        return InfoRow(values, self._env) if isinstance(values, Mapping) else values[self._env]

    def __iter__(self) -> Iterator[str]:
        return (key for key in self._info if not (key[:1] == "_" and key[1:] in self._info) and key in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)
