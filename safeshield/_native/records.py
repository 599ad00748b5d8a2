"""Records: NumPy structured types that kernels read and write by field name."""

from typing import Any

import numpy as np

Record = Any
"""One element of a structured array, as a kernel sees it: `record.field[i]`."""


def record(**fields: Any) -> np.dtype:
    """A record type. A field is a type, a shape (of float64), or a list `[type, *shape]`.

    A list in last place may be a *table* of any length: compile for a count of one, allocate with the
    true count, and store that count in another field.

    >>> record(position=(3,), steps=int).itemsize
    32
    """

    def field(name: str, kind: Any) -> tuple[Any, ...]:
        if isinstance(kind, tuple):
            return name, np.float64, kind
        if isinstance(kind, list):
            return name, kind[0], tuple(kind[1:])
        return name, np.int64 if kind is int else kind

    return np.dtype([field(name, kind) for name, kind in fields.items()], align=True)


def allocate(dtype: np.dtype, count: int = 1) -> np.ndarray:
    """`count` zeroed records in one block."""
    return np.zeros(count, dtype)


def address_of(records: np.ndarray) -> int:
    """Where the first record lies. The caller keeps `records` alive while the address is in use."""
    return records.__array_interface__["data"][0]
