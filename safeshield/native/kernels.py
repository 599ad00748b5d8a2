"""The `kernel` decorator, and a fingerprint of all that a kernel's machine code depends on."""

import enum
import functools
import hashlib
import math as _math
import os
import types
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

SWITCHES = [
    name for name in ("NUMBA_DISABLE_JIT", "NUMBA_BOUNDSCHECK") if os.environ.get(name, "0") not in ("", "0")
]
INTERPRETED = bool(SWITCHES)
"""Whether kernels run as plain Python, in which every index is checked."""

KERNELS: dict[Callable[..., Any], None] = {}
SEPARATE: set[Callable[..., Any]] = set()
COMPACT: set[Callable[..., Any]] = set()
VECTORISED: set[Callable[..., Any]] = set()
STRAIGHT: "weakref.WeakSet[Callable[..., Any]]" = weakref.WeakSet()  # the generated ones

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Let compiled code call `function`, with positional arguments. It may not allocate or raise.

    It stays callable from Python.
    """
    KERNELS[function] = None
    return function


def separate(function: _Function) -> _Function:
    """A `kernel` that promises, as a routine, to reach what it writes through one argument only.

    The compiler can then keep values in registers across a write to another record.
    """
    SEPARATE.add(function)
    return kernel(function)


def compact(function: _Function) -> _Function:
    """A `kernel` whose routine has plain loops, but in the kernels that are marked `vectorised`.

    A loop of unknown length is otherwise unrolled and vectorised, wherever it is inlined. If most are short,
    that takes long to compile and gains nothing.
    """
    COMPACT.add(function)
    return kernel(function)


def vectorised(function: _Function) -> _Function:
    """A `kernel` with long loops. A `compact` routine has one copy of it, which is optimised for speed."""
    VECTORISED.add(function)
    return kernel(function)


def _ieee(function: Callable[..., float], fallback: Callable[..., Any]) -> Callable[..., Any]:
    def evaluate(*arguments: float) -> Any:
        try:
            return np.float64(function(*arguments))
        except (ValueError, OverflowError):
            with np.errstate(all="ignore"):
                return fallback(*map(np.float64, arguments))

    return evaluate


_RAISING = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh")},
    **{"asin": np.arcsin, "acos": np.arccos, "pow": np.power},
}
MATH_TWINS = {_ieee(getattr(_math, name), twin): getattr(_math, name) for name, twin in _RAISING.items()}

if TYPE_CHECKING:
    import math
else:
    math = types.ModuleType("safeshield.native.math", "Python's `math`, with inf or NaN where that raises.")
    vars(math).update({name: value for name, value in vars(_math).items() if not name.startswith("_")})
    vars(math).update({original.__name__: twin for twin, original in MATH_TWINS.items()})

__all__ = ["INTERPRETED", "compact", "kernel", "math", "separate", "vectorised"]


@functools.cache
def fingerprint(function: Callable[..., Any]) -> str:
    """A hash of a kernel's bytecode, of the constants that it reads, and of every kernel that it calls."""
    reached, digest = [function], hashlib.sha256()
    for each in reached:
        content, callees = _read(each)
        digest.update(content)
        reached += [callee for callee in callees if callee not in reached]
    return digest.hexdigest()


@functools.cache
def _read(function: Callable[..., Any]) -> tuple[bytes, list[Any]]:
    """One kernel's own content, and the kernels that its names may stand for."""
    code, scope = function.__code__, function.__globals__
    used = [scope[name] for name in code.co_names if name in scope]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    for module in [value for value in used if isinstance(value, types.ModuleType)]:
        used += [vars(module)[name] for name in code.co_names if name in vars(module)]
    content = (
        [function in marked for marked in (SEPARATE, COMPACT, VECTORISED)],
        code.co_code,
        code.co_consts,
        code.co_names,
        [_describe(value) for value in used],
    )
    return repr(content).encode(), [f for f in used if isinstance(f, types.FunctionType) and f in KERNELS]


def _describe(value: Any) -> Any:
    if isinstance(value, types.FunctionType):
        return value.__module__, value.__qualname__
    if isinstance(value, enum.EnumType):
        return [repr(member) for member in value]  # type: ignore[var-annotated]
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, int | float | tuple | np.generic):
        return value
    return getattr(value, "_fields", None) if isinstance(value, type) and issubclass(value, tuple) else None
