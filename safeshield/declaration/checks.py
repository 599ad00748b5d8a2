"""Checks of what users pass in. Each returns the clean value or raises a `ValueError` that names it."""

import difflib
import math
from collections.abc import Collection
from typing import Any

import numpy as np


def number(name: str, value: Any, minimum: float | None = None, positive: bool = False) -> float:
    """A finite real number."""
    try:
        result = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        result = math.nan
    if not math.isfinite(result):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    if positive and result <= 0:
        raise ValueError(f"{name} must be above 0, not {value!r}.")
    if minimum is not None and result < minimum:
        raise ValueError(f"{name} must be at least {minimum:g}, not {value!r}.")
    return result


def count(name: str, value: Any) -> int:
    """A whole number of at least 1."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def array(name: str, value: Any) -> np.ndarray:
    """Real numbers, as float64 of any shape."""
    try:
        result = np.asarray(value)
        if result.dtype.kind in "fiub" or (result.dtype.kind == "O" and value is not None):
            return result.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must hold real numbers, not {value!r}.")


def vector(
    name: str, value: Any, size: int | None = None, minimum: float | None = None, finite: bool = True
) -> np.ndarray:
    """A new vector with no NaN. One number serves all `size` entries."""
    result = array(name, value).copy()
    if result.ndim == 0:
        result = np.full(size or 1, result)
    if result.ndim != 1 or (size is not None and len(result) != size):
        raise ValueError(f"{name} must be {size or 'a list of'} numbers, but has shape {result.shape}.")
    if np.isnan(result).any() or (finite and np.isinf(result).any()):
        raise ValueError(f"{name} must be finite numbers, not {result.tolist()}.")
    if minimum is not None and (result < minimum).any():
        raise ValueError(f"{name} must be at least {minimum:g} in every entry, not {result.tolist()}.")
    return result


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    """One of `options`."""
    if isinstance(value, str | int | np.integer | None) and not isinstance(value, bool) and value in options:
        return value
    near = difflib.get_close_matches(str(value).lower(), [o for o in options if isinstance(o, str)], 1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.{hint}")


def flag(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def shaped(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A real array of exactly this shape, uncopied if it is one already."""
    if type(value) is not np.ndarray or value.dtype.kind != "f":
        value = array(name, value)
    if value.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {value.shape}.")
    return value


def action(value: Any, size: int, name: str = "action") -> np.ndarray:
    """A finite vector of exactly this size. This check runs on every step."""
    result = shaped(name, value, (size,))
    if not all(map(math.isfinite, result.tolist())):
        raise ValueError(f"{name} must be finite, not {result.tolist()}. Has the policy diverged?")
    return result
