"""From SymPy expressions to a tape (see `online.taylor`). A shared subexpression is listed once."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import sympy as sp

from safeshield.approaches.predictive.nonlinear.online import taylor
from safeshield.bounds import curves, kinks, norms

_CURVES = {
    sp.sin: taylor.SIN,
    sp.cos: taylor.COS,
    sp.tan: taylor.TAN,
    sp.asin: taylor.ASIN,
    sp.atan: taylor.ATAN,
    sp.tanh: taylor.TANH,
    sp.exp: taylor.EXP,
    sp.log: taylor.LOG,
}
_NO_NODE = -1


class Unsupported(ValueError):
    """Its argument is a function that a tape has no operation for."""


class Term(NamedTuple):
    """factor·(a node's result) + offset. A plain number has no node."""

    node: int
    factor: float = 1.0
    offset: float = 0.0

    def scaled(self, factor: float, offset: float = 0.0) -> "Term":
        return Term(self.node, factor * self.factor, factor * self.offset + offset)


def number(value: float) -> Term:
    return Term(_NO_NODE, 0.0, float(value))


class Tape:
    """A tape that is being written.

    Args:
        variables: How many there are. They are the first nodes.
        known: What each symbol stands for. More can be given to `define`.
    """

    def __init__(self, variables: int, known: Mapping[sp.Symbol, Term]) -> None:
        self._variables = variables
        self._terms: dict[sp.Basic, Term] = dict(known)
        self._nodes: dict[tuple[float, ...], int] = {}

    @property
    def instructions(self) -> list[tuple[float, ...]]:
        """The fields of each `taylor.Instruction`."""
        return list(self._nodes)

    def define(self, symbol: sp.Symbol, operation: int, alpha: float = 0.0, gamma: float = 0.0) -> None:
        """Let a symbol stand for an operation with no operand. Its `beta` keeps it apart from any other."""
        self._terms[symbol] = self._emit(operation, 0, 0, alpha, len(self._nodes), gamma)

    def forget(self) -> None:
        """Read each expression anew from here on, so that its symbols can be defined again."""
        self._terms = {key: term for key, term in self._terms.items() if key.is_Symbol}

    def curved_nodes(self) -> set[int]:
        """The nodes that are not linear in the variables."""
        curved: set[int] = set()
        for (operation, first, second, *_), node in self._nodes.items():
            if operation > taylor.SUM or (operation == taylor.SUM and {first, second} & curved):
                curved.add(node)
        return curved

    def curved_variables(self) -> set[int]:
        """The variables that some nonlinear operation depends on."""
        curved: set[int] = set()
        for (operation, first, second, *_), node in reversed(self._nodes.items()):
            if operation > taylor.SUM or (operation == taylor.SUM and node in curved):
                curved |= {int(first), int(second)}
        return {node for node in curved if node < self._variables}

    def node(self, expression: sp.Expr) -> int:
        """The node whose result is the expression."""
        return self._plain(self._term(expression))

    def _emit(
        self,
        operation: int,
        first: int,
        second: int,
        alpha: float = 0.0,
        beta: float = 0.0,
        gamma: float = 0.0,
    ) -> Term:
        fields = operation, first, second, alpha, beta, gamma
        return Term(self._nodes.setdefault(fields, self._variables + len(self._nodes)))

    def _plain(self, term: Term) -> int:
        """A node with the term's factor and offset in it."""
        if term.node == _NO_NODE:
            return self._emit(taylor.CONSTANT, 0, 0, gamma=term.offset).node
        if term == Term(term.node):
            return term.node
        return self._emit(taylor.SUM, term.node, term.node, term.factor, 0.0, term.offset).node

    def _term(self, expression: sp.Basic) -> Term:
        if expression not in self._terms:
            self._terms[expression] = self._translate(expression)
        return self._terms[expression]

    def _translate(self, expression: sp.Basic) -> Term:
        if expression.is_Atom:
            return number(expression)
        if expression.is_Pow and (parts := _squares_under_root(expression)):
            return functools.reduce(self._length, map(self._term, parts))
        operands, function = [self._term(argument) for argument in expression.args], expression.func
        if all(operand.node == _NO_NODE for operand in operands):
            value = function(*(sp.Float(operand.offset) for operand in operands)).evalf()
            return number(value if value.is_real and value.is_Number else math.nan)
        if expression.is_Add:
            return functools.reduce(self._add, operands)
        if expression.is_Mul:
            return functools.reduce(self._multiply, operands)
        if expression.is_Pow:
            return self._power(*operands)
        if function in _CURVES:
            return self._curve(_CURVES[function], operands[0])
        return self._compound(function, operands)

    def _compound(self, function: type, operands: list[Term]) -> Term:
        """The functions that are written in terms of others."""
        first = operands[0]
        if function in (sp.Abs, kinks.Abs):
            return self._greater(first, first.scaled(-1))
        if function in (sp.Max, kinks.Greater):
            return functools.reduce(self._greater, operands)
        if function in (sp.Min, kinks.Lesser):
            return functools.reduce(self._greater, [operand.scaled(-1) for operand in operands]).scaled(-1)
        if function is norms.Length:
            return functools.reduce(self._length, operands)
        if function is norms.Cosine:
            return self._divide(first, functools.reduce(self._length, operands))
        if function is curves.Ramp:  # Half of a + sqrt(a² + 1), which keeps it convex.
            return self._add(first, self._length(first, number(1))).scaled(0.5)
        if function is sp.acos:
            return self._curve(taylor.ASIN, first).scaled(-1, math.pi / 2)
        if function is sp.atan2:  # The half-angle formula, which is undefined on the cut.
            y, x = operands
            return self._curve(taylor.ATAN, self._divide(y, self._add(self._length(x, y), x))).scaled(2)
        if function in (sp.sinh, sp.cosh):
            rising, falling = (self._curve(taylor.EXP, first.scaled(sign)) for sign in (1, -1))
            return self._add(rising, falling.scaled(1 if function is sp.cosh else -1)).scaled(0.5)
        raise Unsupported(function.__name__)

    def _add(self, a: Term, b: Term) -> Term:
        if _NO_NODE in (a.node, b.node) or a.node == b.node:
            return Term(max(a.node, b.node), a.factor + b.factor, a.offset + b.offset)
        return self._emit(taylor.SUM, a.node, b.node, a.factor, b.factor, a.offset + b.offset)

    def _multiply(self, a: Term, b: Term) -> Term:
        if a.node == _NO_NODE:
            return b.scaled(a.offset)
        if b.node == _NO_NODE:
            return a.scaled(b.offset)
        (first, first_factor), (second, second_factor) = self._factored(a), self._factored(b)
        operation = taylor.SQUARE if first == second else taylor.PRODUCT
        return self._emit(operation, *sorted([first, second])).scaled(first_factor * second_factor)

    def _factored(self, term: Term) -> tuple[int, float]:
        """A node and a factor, whose product is the term."""
        return (self._plain(term), 1.0) if term.offset else (term.node, term.factor)

    def _divide(self, a: Term, b: Term) -> Term:
        return self._multiply(a, self._power(b, number(-1)))

    def _power(self, base: Term, exponent: Term) -> Term:
        if base.node == _NO_NODE:
            logarithm = number(math.log(base.offset) if base.offset > 0 else math.nan)
            return self._curve(taylor.EXP, self._multiply(logarithm, exponent))
        if exponent.node != _NO_NODE:
            return self._curve(taylor.EXP, self._multiply(self._curve(taylor.LOG, base), exponent))
        if exponent.offset in (0, 1):
            return base if exponent.offset else number(1)
        if exponent.offset == 2:
            return self._multiply(base, base)
        if exponent.offset == -1:
            return self._curve(taylor.RECIPROCAL, base)
        return self._curve(taylor.POWER, base, exponent.offset)

    def _curve(self, operation: int, operand: Term, exponent: float = 0.0) -> Term:
        node = self._plain(operand)
        return self._emit(operation, node, node, gamma=exponent)

    def _greater(self, a: Term, b: Term) -> Term:
        return self._emit(taylor.GREATER, self._plain(a), self._plain(b))

    def _length(self, a: Term, b: Term) -> Term:
        return self._emit(taylor.LENGTH, self._plain(a), self._plain(b))


def _squares_under_root(power: sp.Pow) -> list[sp.Expr]:
    """a, b, … if the power is sqrt(a² + b² + …), which is convex and so has a better bound. Else none."""
    if power.exp != sp.S.Half or not power.base.is_Add:
        return []
    parts = []
    for square in power.base.args:
        weight, rest = square.as_coeff_Mul()
        if weight < 0 or not (rest == 1 or (rest.is_Pow and rest.exp == 2)):
            return []
        parts.append(sp.sqrt(weight) * (1 if rest == 1 else rest.base))
    return parts
