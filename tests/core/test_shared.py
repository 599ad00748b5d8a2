"""Derivatives over shared subexpressions."""

import pytest
import sympy as sp

from safeshield.bounds import curves, kinks, norms
from safeshield.declaration import symbolic

x, y = sp.symbols("x y")


@pytest.mark.parametrize(
    "function",
    [
        x * sp.sin(x + 2 * y) ** 2 / (3 - sp.cos(y) ** 2),
        sp.sqrt(x**2 + y**2) * sp.tan(x) + sp.exp(-x * y),
        x**y + 2.0**x + sp.log(x) * sp.atan2(y, x) + sp.tanh(x) ** -1.5,
        sp.Abs(x * y) * x + sp.Min(x, y**2),
        norms.Length(x, x * y) + curves.Stop(x - y) * curves.Ramp(y),
        sp.Integer(3),
    ],
)
def test_first_and_second_derivatives_are_sympys_own(function):
    ours = theirs = sp.Matrix([function])
    for _ in range(2):
        ours = symbolic.jacobian(ours, [x, y]).reshape(2 * len(ours), 1)
        theirs = kinks.differentiable(theirs).jacobian([x, y]).reshape(2 * len(theirs), 1)
        assert ours == theirs
