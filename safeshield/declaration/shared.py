"""Walks that visit each subexpression once, however often it is shared.

SymPy's own walks treat an expression as a tree. A robot's equations share so much that the tree has hundreds
of times as many nodes, and its derivatives' trees far more.
"""

from collections.abc import Iterable, Sequence

import sympy as sp


def parts(expressions: Iterable[sp.Basic]) -> list[sp.Basic]:
    """Every distinct subexpression, each after its own arguments."""
    found: dict[sp.Basic, None] = {}

    def visit(part: sp.Basic) -> None:
        if part not in found:
            for argument in part.args:
                visit(argument)
            found[part] = None

    for expression in expressions:
        visit(expression)
    return list(found)


def jacobian(functions: Sequence[sp.Expr], variables: Sequence[sp.Symbol]) -> sp.ImmutableMatrix:
    """What `Matrix.jacobian` gives."""
    ordered = parts(functions)
    columns = []
    for variable in variables:
        slopes: dict[sp.Basic, sp.Expr] = {}
        for part in ordered:
            slopes[part] = _slope(part, variable, [slopes[argument] for argument in part.args])
        columns.append([slopes[function] for function in functions])
    return sp.ImmutableMatrix(len(functions), len(variables), lambda i, j: columns[j][i])


def _slope(part: sp.Expr, variable: sp.Symbol, inner: list[sp.Expr]) -> sp.Expr:
    """The derivative of a part, from those of its arguments."""
    moving = [(i, slope) for i, slope in enumerate(inner) if slope is not sp.S.Zero]
    if not moving:
        return sp.S.One if part == variable else sp.S.Zero
    if part.is_Add:
        return sp.Add(*inner)
    if part.is_Mul:
        return sp.Add(*(sp.Mul(*part.args[:i], slope, *part.args[i + 1 :]) for i, slope in moving))
    if part.is_Pow and part.exp.is_Number:
        return part * (inner[0] * part.exp / part.base)
    if type(part)._eval_derivative is sp.Function._eval_derivative:
        return sp.Add(*(part.fdiff(i + 1) * slope for i, slope in moving))
    return part.diff(variable)
