"""Read users' constraints as half-spaces and keep-out balls."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from safeshield.barriers import Barrier
from safeshield.bounds import norms
from safeshield.declaration import symbolic
from safeshield.system import System


class OtherShape(ValueError):
    """The constraint of this name is no fixed half-space or ball. Only a nonlinear plan may take it."""


class Number(NamedTuple):
    """A number that an episode may change: `value` plus Σ slope·(a parameter − its declared value)."""

    value: float
    slopes: dict[sp.Symbol, float]


class Side(NamedTuple):
    """The function offset + factor·(direction·x). The largest entry of `direction` is 1."""

    direction: tuple[float, ...]
    factor: float
    offset: Number


class Shape(NamedTuple):
    """A half-space, sides[0] ≥ 0; or, if there is a radius, the outside of a ball, ‖sides‖ ≥ radius.

    `fixed` are the parameters that the design rests on, such as a normal's. No episode may change them.
    """

    constraint: int  # its index
    name: str
    sides: list[Side]
    radius: Number | None
    fixed: list[sp.Symbol]


def read_shapes(system: System, constraints: Sequence[Barrier]) -> list[Shape]:
    """The shapes of the constraints. An Abs or a Min of linear terms gives several half-spaces."""
    shapes = []
    known = {s: sp.Float(v) for s, v in system.constants.items() if not isinstance(v, tuple)}
    for index, constraint in enumerate(constraints):
        functions = [part.xreplace(known) for part in dict.fromkeys([constraint.h, *constraint.conditions])]
        if constraint._motion or sp.Tuple(*functions).free_symbols & set(system.structure.ranged):
            raise OtherShape(constraint.name)
        for piece in (piece for function in functions for piece in split_pieces(function, system.states)):
            shape = _shape(system, piece, index, constraint)
            if shape is None:
                raise OtherShape(constraint.name)
            shapes.append(shape)
    return shapes


def split_pieces(function: sp.Expr, states: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """Functions that are all at least 0 just where this one is."""
    for term in sp.Add.make_args(function):
        factor, core = term.as_coeff_Mul()
        if isinstance(core, sp.Min if factor > 0 else sp.Max):
            options = core.args
        elif isinstance(core, sp.Abs) and factor < 0:
            options = (core.args[0], -core.args[0])
        else:
            continue
        return [
            piece for option in options for piece in split_pieces(function - term + factor * option, states)
        ]
    rest, square = function.as_independent(*states, as_Add=True)
    weight, square = square.as_independent(*states, as_Add=False)
    if square.is_Pow and square.exp == 2 and weight.is_number and weight < 0:  # as in 1 − x²
        return [sp.sqrt(rest / -weight) + sign * square.base for sign in (1, -1)]
    return [function]


def _shape(system: System, function: sp.Expr, index: int, constraint: Barrier) -> Shape | None:
    states, values = system.states, constraint.parameters
    rest, moving = function.as_independent(*states, as_Add=True)
    terms, radius = ([function], None) if _is_linear(function, states) else _ball(moving, -rest)
    if not terms or not all(_is_linear(term, states) for term in terms):
        return None
    slopes = symbolic.jacobian(terms, states)
    numbers = [term.xreplace(dict.fromkeys(states, sp.Integer(0))) for term in terms]
    numbers += [] if radius is None else [radius]
    if (slopes.free_symbols | sp.Tuple(*numbers).free_symbols) - set(values):
        return None
    fixed = [s for s in values if slopes.has(s)]
    free = [s for s in values if s not in fixed]
    fixed += [s for s in free if symbolic.jacobian(numbers, [s]).has(*free)]
    given = {symbol: sp.Float(value) for symbol, value in values.items()}
    if not all(number.xreplace(given).is_real for number in numbers):
        return None
    offsets = [
        Number(
            float(number.xreplace(given)),
            {s: float(number.diff(s).xreplace(given)) for s in values if s not in fixed and number.has(s)},
        )
        for number in numbers
    ]
    sides = []
    for row, offset in zip(np.array(slopes.xreplace(given), float), offsets, strict=False):
        factor = row[np.argmax(np.abs(row))]
        if factor == 0:
            return None
        sides.append(Side(tuple((row / factor + 0.0).tolist()), float(factor), offset))
    return Shape(index, constraint.name, sides, None if radius is None else offsets[-1], fixed)


def _is_linear(function: sp.Expr, states: Sequence[sp.Symbol]) -> bool:
    return not symbolic.jacobian([function], states).has(*states)


def _ball(size: sp.Expr, least: sp.Expr) -> tuple[list[sp.Expr], sp.Expr | None]:
    """The terms and the radius of size ≥ least, if `size` is their length or the sum of their squares."""
    if isinstance(size, norms.Length | sp.Abs):
        return list(size.args), least
    rooted = size.is_Pow and size.exp == sp.S.Half
    terms = []
    for square in sp.Add.make_args(size.base if rooted else size):
        powers = [factor.as_base_exp() for factor in sp.Mul.make_args(square) if not factor.is_number]
        weight = sp.Mul(*(factor for factor in sp.Mul.make_args(square) if factor.is_number))
        if weight < 0 or any(exponent != 2 for _, exponent in powers):
            return [], None
        terms.append(sp.sqrt(weight) * sp.Mul(*(base for base, _ in powers)))
    return terms, least if rooted else sp.sqrt(sp.Max(least, 0))
