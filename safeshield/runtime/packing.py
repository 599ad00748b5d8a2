"""Quick ways in and out of a block. NumPy's own take a third of a small shield's step."""

import functools
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

MISFIT = struct.error, TypeError, OverflowError
"""What a `writer` raises for anything but the right count of real numbers."""

_CODES = {"b": "?", "i": "q", "f": "d"}


def writer(numbers: np.ndarray) -> Callable[..., None]:
    """A function that puts its arguments in an array of floats."""
    return functools.partial(struct.Struct(f"{len(numbers)}d").pack_into, numbers.data, 0)


def reader(records: np.ndarray) -> Callable[[], tuple[Any, ...]]:
    """A function that gives the fields of the first of some records, each a `bool`, `int` or `float`."""
    layout = struct.Struct("".join(_CODES[records.dtype[name].kind] for name in records.dtype.names or ()))
    return functools.partial(layout.unpack_from, records[:1].view(np.uint8).data)
