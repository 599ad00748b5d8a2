"""Routines: kernels that have an address, from the cache if they are there.

Numba's own cache does not notice a change in a callee's file, is not safe against a truncated file, and
names record types by a counter that differs between processes. So Numba compiles and this package stores.
"""

import contextlib
import functools
import hashlib
import itertools
import os
import sys
import threading
import time
import typing
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from safeshield.native import cache, loader, primitives
from safeshield.native.kernels import INTERPRETED, STRAIGHT, SWITCHES, fingerprint
from safeshield.native.records import Sizes, layout, view_at

_SOURCES = cache.source_digest(os.path.dirname(__file__))
_LOCK = threading.RLock()
_LOADED: dict[str, "Routine"] = {}
_DEFINITIONS: dict[int, "Definition"] = {}
_HANDLES = itertools.count(-1, -1)
_PAUSE = 30.0  # s without compiling, after which the next compile is announced again
_last_notice = -np.inf


class Routine(NamedTuple):
    """A kernel in this process. `run` takes each record's address and each integer; kernels use `call`."""

    address: int
    run: Callable[..., None]

    @property
    def compiled(self) -> bool:
        """Whether it is machine code. If not, whatever calls it must be interpreted too."""
        return self.address > 0


class Definition(NamedTuple):
    """What a routine was made from: a function that gives its kernel, and the types of its arguments."""

    kernel: Callable[[], Callable[..., None]]
    kinds: Sequence[type]


def definition(address: int) -> Definition | None:
    """What the routine at an address was made from. None for a `python_routine`, or any other number."""
    return _DEFINITIONS.get(address)


def routine(function: Callable[..., None], sizes: Sizes, interpret: bool = False) -> Routine:
    """The routine for a kernel whose arguments are annotated as records or `int`.

    Args:
        function: A kernel that returns nothing.
        sizes: The sizes that its records name.
        interpret: Run it as Python, which it must if it calls a routine that is not `compiled`.
    """
    return _provide(lambda: function, _kinds(function), sizes, fingerprint(function), interpret)


def generated_routine(
    generate: Callable[[], Callable[..., None]], kinds: Sequence[type], sizes: Sizes, model: str
) -> Routine:
    """The routine for the kernel that `generate` writes, which is called only if the cache has none.

    `kinds` are the types of the kernel's arguments, and the text `model` must determine all its code. It
    has no branch or loop (`tracing` says what it may do), and its records are `separate`.
    """

    def straight() -> Callable[..., None]:
        STRAIGHT.add(function := generate())
        return function

    return _provide(straight, kinds, sizes, model, False)


def python_routine(function: Callable[..., None], sizes: Sizes) -> Routine:
    """Any Python function with such annotations, as a routine. Its address is valid while it is kept."""
    return _interpreted(function, _kinds(function), sizes)


def _kinds(function: Callable[..., None]) -> list[type]:
    return _hints(getattr(function, "__func__", function))


@functools.lru_cache(maxsize=256)
def _hints(function: Callable[..., None]) -> list[type]:
    return [kind for name, kind in typing.get_type_hints(function).items() if name != "return"]


def _provide(
    generate: Callable[[], Callable[..., None]],
    kinds: Sequence[type],
    sizes: Sizes,
    model: str,
    interpret: bool,
) -> Routine:
    dtypes = [layout(kind, sizes) for kind in kinds]
    content = (loader.toolchain(), _SOURCES, model, [*map(_describe, dtypes)], interpret)
    key = "safeshield_" + hashlib.sha256(repr(content).encode()).hexdigest()[:40]

    def build() -> bytes:
        _announce("compiling for this model, which takes some seconds on first use only")
        from safeshield.native.compiler import compile_kernel  # slow to import

        return compile_kernel(generate, dtypes, key)

    with _LOCK:
        if key not in _LOADED:
            if INTERPRETED and not _LOADED:
                _announce(f"{SWITCHES[0]} is set, so kernels run as plain Python: checked, and very slow")
            if INTERPRETED or interpret:
                _LOADED[key] = _interpreted(generate(), kinds, sizes)
            else:
                address = loader.load(cache.fetch(key, build), key)
                _LOADED[key] = Routine(address, primitives.entry(address, len(kinds)))
            _DEFINITIONS[_LOADED[key].address] = Definition(generate, kinds)
        return _LOADED[key]


def _announce(message: str) -> None:
    """One line for a whole run of compiles."""
    global _last_notice
    if time.monotonic() - _last_notice > _PAUSE:
        with contextlib.suppress(OSError, ValueError):  # The stream may be closed, or on a full disk.
            print(f"safeshield: {message}", file=sys.stderr)
    _last_notice = time.monotonic()


def _interpreted(function: Callable[..., None], kinds: Sequence[Any], sizes: Sizes) -> Routine:
    dtypes = [layout(kind, sizes) for kind in kinds]

    @functools.lru_cache(maxsize=64)
    def argument(place: int, word: int) -> Any:
        return word if kinds[place] is int else view_at(kinds[place], dtypes[place], word)

    def run(*words: int) -> None:
        with np.errstate(all="ignore"):  # Compiled code gives inf and NaN in silence.
            function(*(argument(place, word) for place, word in enumerate(words)))

    handle = next(_HANDLES)
    primitives.PYTHON_ROUTINES[handle] = run
    return Routine(handle, run)


@functools.cache
def _describe(dtype: np.dtype) -> str:
    """NumPy takes milliseconds to print a nested record type."""
    return hashlib.sha256(repr(dtype).encode()).hexdigest()
