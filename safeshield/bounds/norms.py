"""A vector's length and its direction, as SymPy functions with exact interval rules.

Written out, x/sqrt(x² + y²) names x twice. Its interval is then far too wide, and its derivatives' more so.
"""

from typing import Any

import sympy as sp

from safeshield.bounds.intervals import Interval, absolute
from safeshield.native import kernel, math


class Length(sp.Function):
    """sqrt(a² + b² + ...) of two or more real arguments."""

    is_real = is_nonnegative = True

    @classmethod
    def eval(cls, *parts: sp.Expr) -> Any:
        ordered = tuple(sp.ordered(parts))  # so that equal lengths are computed once
        return _length(parts) if _numbers(parts) else None if ordered == parts else cls(*ordered)

    def fdiff(self, argindex: int = 1) -> Any:
        return _cosine(self.args, argindex - 1)


class Cosine(sp.Function):
    """a/Length(a, b, ...)."""

    is_real = True

    @classmethod
    def eval(cls, *parts: sp.Expr) -> Any:
        ordered = (parts[0], *sp.ordered(parts[1:]))
        return parts[0] / _length(parts) if _numbers(parts) else None if ordered == parts else cls(*ordered)

    def fdiff(self, argindex: int = 1) -> Any:
        if argindex == 1:
            return sp.Add(*(_cosine(self.args, i) ** 2 for i in range(1, len(self.args)))) / Length(
                *self.args
            )
        return -self * _cosine(self.args, argindex - 1) / Length(*self.args)


def written_out(expression: sp.Expr) -> sp.Expr:
    """The same expression in square roots, which SymPy can simplify."""
    plain = expression.replace(Cosine, lambda *parts: parts[0] / _length(parts))
    return plain.replace(Length, lambda *parts: _length(parts))


def _numbers(parts: tuple[sp.Expr, ...]) -> bool:
    return all(part.is_number for part in parts)


def _length(parts: tuple[sp.Expr, ...]) -> sp.Expr:
    return sp.sqrt(sp.Add(*(part**2 for part in parts)))


def _cosine(parts: tuple[sp.Expr, ...], index: int) -> sp.Expr:
    return Cosine(parts[index], *parts[:index], *parts[index + 1 :])


@kernel
def length(a: Interval, b: Interval) -> Interval:
    a, b = absolute(a), absolute(b)
    return math.sqrt(a[0] ** 2 + b[0] ** 2), math.sqrt(a[1] ** 2 + b[1] ** 2)


@kernel
def cosine(a: Interval, b: Interval) -> Interval:
    """It rises with a, and moves towards 0 as |b| grows."""
    near, far = absolute(b)
    return _share(a[0], far if a[0] > 0 else near), _share(a[1], near if a[1] > 0 else far)


@kernel
def _share(a: float, b: float) -> float:
    square = a * a + b * b
    return a / math.sqrt(square) if square > 0 else math.nan
