"""What a barrier that is written in terms of other barriers' h must keep of them.

A built barrier's h stands for its constraint only together with its conditions, and with the motion of its
parameters. The expression h says nothing of those. So each symbol that a builder makes remembers them.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import sympy as sp

Motion = tuple[tuple[tuple[sp.Symbol, ...], sp.Symbol], ...]
"""Each group of parameters that moves, with the parameter that is its top speed."""


class Lineage(NamedTuple):
    """The barrier for which a symbol was made."""

    name: str
    h: sp.Expr
    conditions: tuple[sp.Expr, ...]
    motion: Motion
    derivation: Any


class Own(sp.Dummy):
    """A builder's number. It equals no other symbol, so barriers can be combined without losing any."""

    lineage: Lineage | None = None

    def _sympystr(self, printer: Any) -> str:
        return self.name


def lineages(symbols: Iterable[sp.Symbol]) -> list[Lineage]:
    """Those of some symbols, each once."""
    found: list[Lineage] = []
    for symbol in symbols:
        if isinstance(symbol, Own) and symbol.lineage and symbol.lineage not in found:
            found.append(symbol.lineage)
    return found


def parts_of(h: sp.Expr, symbols: Iterable[sp.Symbol]) -> list[Lineage]:
    """The barriers with conditions of their own that h is made of, without those that they are made of."""
    used = [
        part
        for part in lineages(symbol for symbol in symbols if symbol in h.free_symbols)
        if part.conditions != (part.h,) and part.h.free_symbols <= h.free_symbols
    ]
    return [
        part
        for part in used
        if not any(other.h != part.h and set(part.conditions) <= set(other.conditions) for other in used)
    ]


def implies(h: sp.Expr, part: sp.Expr) -> bool:
    """Whether h ≥ 0 is seen to give part ≥ 0: h is the part, a Min over it, a multiple of it, or less."""
    if isinstance(h, sp.Min):
        return any(implies(side, part) for side in h.args)
    constant, rest = h.as_coeff_Add()
    factor, core = rest.as_coeff_Mul()
    if isinstance(core, sp.Min) and factor > 0 and constant <= 0:
        return implies(core, part)
    term = next(term for term in sp.Add.make_args(part) if not term.is_number)
    share = h.coeff(term.as_coeff_Mul()[1]) / term.as_coeff_Mul()[0]
    return bool(share.is_positive and sp.expand_mul(h - share * part, deep=False).is_nonpositive)
