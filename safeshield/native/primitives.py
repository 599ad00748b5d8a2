"""What kernels need and Python cannot say. These are the interpreted forms; `intrinsics` has the compiled."""

import ctypes
import threading
import weakref
from typing import Any, TypeVar, overload

import numpy as np

from safeshield.native.records import Floats, Grid, Ints, Items, Record, Table, raw

_Kind = TypeVar("_Kind", bound=Record)
_SHARED = threading.Lock()

LANES = 8
"""Sums are taken in this many running totals, so that no result depends on the processor's vector width."""


@overload
def items(table: Table[_Kind]) -> Items[_Kind]: ...
@overload
def items(table: Table[float] | Table[int] | Table[bool]) -> np.ndarray: ...
def items(table: Table[Any]) -> Any:
    """A table's contents, as an array of its true length."""
    return table._items


def row(matrix: Grid, i: int) -> Floats:
    """Row i of a grid, where i is not negative."""
    return raw(matrix)[i]


def address(record: Record) -> int:
    """Where a record lies. `call` takes that in place of the record."""
    return raw(record).ctypes.data


def copy_block(source: int, target: int, size: int) -> None:
    """Copy a record, with its tables and parts, onto one of the same shape. It takes addresses and bytes."""
    ctypes.memmove(int(target), int(source), int(size))


PYTHON_ROUTINES: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()
"""The routines that are not machine code, by the negative numbers that stand for their addresses."""


def call(routine: int, arguments: tuple[Record | int, ...]) -> None:
    """Run the routine at an address. Only an interpreted caller may call an interpreted routine."""
    words = [address(value) if isinstance(value, Record) else int(value) for value in arguments]
    (PYTHON_ROUTINES[int(routine)] if routine < 0 else entry(int(routine), len(words)))(*words)


def entry(routine: int, count: int) -> Any:
    """Machine code as a function of `count` addresses or integers. It releases the interpreter lock."""
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(routine)


def scratch(like: np.ndarray) -> np.ndarray:
    """An array on the stack with the shape of the record field `like`. Write it before reading it."""
    return np.full_like(like, np.nan if like.dtype.kind == "f" else np.array(-1).astype(like.dtype))


def scratch_row(like: np.ndarray) -> np.ndarray:
    """As `scratch`, for one row of the two-dimensional field `like`."""
    return scratch(like[0])


def atomic_add(cell: Ints, value: int) -> int:
    """Add to `cell[0]`, an integer that threads share, and return what it was."""
    with _SHARED:
        cell[0] += value
        return cell[0] - value


def combine(weights: Floats, matrix: Floats, result: Floats) -> None:
    """result = weights·matrix, for a record field `matrix`."""
    result[:] = (weights[:, None] * matrix).cumsum(axis=0)[-1]


def transform(matrix: Floats, target: Floats) -> None:
    """target = matrix·target, for record fields. `target` must be finite: C skips the zeros."""
    target[:] = (matrix[:, :, None] * target).cumsum(axis=1)[:, -1]


def absolute_sum(row: Floats, like: Floats) -> float:
    """Σ |row[k]|, for a row as long as those of the record field `like`."""
    padded = np.zeros(-(-like.shape[1] // LANES) * LANES)
    padded[: like.shape[1]] = np.abs(row)
    total = padded.reshape(-1, LANES).cumsum(axis=0)[-1]
    while len(total) > 1:
        total = total[: len(total) // 2] + total[len(total) // 2 :]
    return total[0]
