"""|z|, min and max, with derivatives that never hide a kink.

SymPy's own derivatives give a tie a single slope, and evaluate a step from a symbol's declared sign. These
keep a `Step` in every slope that can jump, and its interval at 0 holds the slopes of both sides.
"""

import functools
from typing import Any

import sympy as sp


class Step(sp.Function):
    """0 below 0, 1 above, and anything in between at 0."""

    is_real = True

    @classmethod
    def eval(cls, z: sp.Expr) -> Any:
        return sp.Heaviside(z) if z.is_number and z.is_nonzero else None

    def fdiff(self, argindex: int = 1) -> Any:
        return Impulse(self.args[0])


class Impulse(sp.Function):
    """Every derivative of a `Step`: 0, but undefined at 0."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> Any:
        return self


class Defined(sp.Function):
    """0 where its argument is defined. It keeps the trace of a singularity that a derivative cancels."""

    is_real = True


class Abs(sp.Abs):
    """|z| of a real z. SymPy's own brings in complex parts."""

    @classmethod
    def eval(cls, z: sp.Expr) -> Any:
        return sp.Abs(z) if z.is_number else None

    def _eval_derivative(self, variable: sp.Symbol) -> Any:
        return (2 * Step(self.args[0]) - 1) * self.args[0].diff(variable)


class Lesser(sp.Function):
    """min(a, b)."""

    is_real = True
    _side = 1

    def _eval_derivative(self, variable: sp.Symbol) -> Any:
        a, b = self.args
        return b.diff(variable) + Step(self._side * (b - a)) * (a.diff(variable) - b.diff(variable))

    def _eval_evalf(self, precision: int) -> Any:
        return self._side * min(self._side * z.evalf() for z in self.args) if self.is_number else None


class Greater(Lesser):
    """max(a, b)."""

    _side = -1


_OURS = {sp.Abs: Abs, sp.Min: Lesser, sp.Max: Greater}


def differentiable(expression: Any) -> Any:
    """An expression or a matrix, with these functions in place of SymPy's."""

    def ours(part: sp.Basic) -> sp.Expr:
        return Abs(*part.args) if part.func is sp.Abs else functools.reduce(_OURS[part.func], part.args)

    while any(part.func in _OURS for part in expression.atoms(*_OURS)):  # SymPy may write sqrt(z²) as |z|.
        expression = expression.replace(lambda part: part.func in _OURS, ours)
    return expression
