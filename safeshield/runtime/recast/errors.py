"""Turning small unknown errors inside an expression into a bounded disturbance.

An expression F(x, e) is written as Σ φₖ(x)·ψₖ(e), where no ψ depends on a state. Then

    F(x, e) = F(x, 0) + Σ φₖ(x)·(ψₖ(e) − ψₖ(0))

exactly. Each φ is a column of a disturbance gain, and each difference is bounded by intervals.
"""

import itertools
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from safeshield.bounds.intervals import PAD
from safeshield.declaration import symbolic

_Terms = dict[sp.Expr, sp.Expr]  # φ for each ψ


class Inseparable(ValueError):
    """A part of an expression mixes states and errors in a way that is no sum of products."""


def as_disturbance(
    functions: Sequence[sp.Expr],
    states: Collection[sp.Symbol],
    errors: Mapping[sp.Symbol, float],
    inputs: Mapping[sp.Symbol, tuple[float, float]],
    constants: Mapping[sp.Symbol, Any],
) -> tuple[sp.Matrix, list[float]]:
    """A gain, and a bound for each of its columns, that cover what the errors add to some functions.

    Args:
        functions: Expressions in all four kinds of symbol.
        states: What the gain may depend on, besides the constants.
        errors: The largest size of each.
        inputs: The range of each. The gain may not depend on them.
        constants: The value or range of each.
    """
    none = dict.fromkeys(errors, sp.Integer(0))
    columns: dict[sp.Expr, sp.Matrix] = defaultdict(lambda: sp.zeros(len(functions), 1))
    for row, function in enumerate(functions):
        for term in sp.Add.make_args(function):
            parts = _separate(term, set(states), {*errors, *inputs}) if term.has(*errors) else {}
            for factor, gain in parts.items():
                size, change = sp.expand(factor - factor.xreplace(none)).as_coeff_Mul()
                columns[change][row] += size * gain
    box = {**constants, **inputs, **{error: (-size, size) for error, size in errors.items()}}
    kept = [
        (column, bound)
        for change, column in sorted(columns.items(), key=lambda item: sp.default_sort_key(item[0]))
        if any(entry != 0 for entry in column) and (bound := _largest(change, errors, box))
    ]
    return sp.Matrix.hstack(sp.zeros(len(functions), 0), *(c for c, _ in kept)), [bound for _, bound in kept]


def _largest(change: sp.Expr, errors: Mapping[sp.Symbol, float], box: Mapping[sp.Symbol, Any]) -> float:
    """A bound on a function that is 0 without errors: the lesser of its range and its mean-value form."""
    slopes = symbolic.jacobian([change], list(errors))
    sizes = np.abs(symbolic.bounds_over([change, *slopes], box)).max(axis=1)
    bound = np.fmin(sizes[0], sizes[1:] @ list(errors.values()))
    if not np.isfinite(sizes[0]):
        raise Inseparable(f"{change} has no bound at the input limits")
    return float(bound) * (1 + PAD)


def _separate(function: sp.Expr, states: set[sp.Symbol], small: set[sp.Symbol]) -> _Terms:
    """The function as Σ ψ·φ, with the `small` symbols only in each ψ and the states only in each φ."""
    if not function.free_symbols & small:
        return {sp.Integer(1): function}
    if function.is_Add:
        return _sum([_separate(term, states, small) for term in function.args])
    if function.is_Mul:
        return _product([_separate(factor, states, small) for factor in function.args])
    if not function.free_symbols & states:
        return {function: sp.Integer(1)}
    if function.is_Pow and function.exp.is_Number and function.exp > 0 and function.exp % 1 == 0:
        return _product([_separate(function.base, states, small)] * int(function.exp))
    if function.func in (sp.sin, sp.cos, sp.exp):
        rest, error = sp.expand_mul(function.args[0]).as_independent(*small, as_Add=True)
        if not error.free_symbols & states:
            if function.func is sp.exp:
                return {sp.exp(error): sp.exp(rest)}
            slope = sp.cos(rest) if function.func is sp.sin else -sp.sin(rest)
            return {sp.cos(error): function.func(rest), sp.sin(error): slope}
    raise Inseparable(f"{function} cannot be parted into factors with and without a state")


def _sum(parts: Sequence[_Terms]) -> _Terms:
    total: _Terms = defaultdict(lambda: sp.Integer(0))
    for factor, gain in itertools.chain.from_iterable(part.items() for part in parts):
        total[factor] += gain
    return total


def _product(parts: Sequence[_Terms]) -> _Terms:
    combinations = itertools.product(*(part.items() for part in parts))
    return _sum([{sp.Mul(*(f for f, _ in each)): sp.Mul(*(g for _, g in each))} for each in combinations])
