"""Finding a model's pairs of a position and its rate, and bounding how each moves in a period.

A pair (p, r) has dp/dt = c·r + q for a constant c, where q is the *slip*, and dr/dt = a. Over a period Δ,

    r⁺ = r + k₁ + k₂        p⁺ = p + c·Δ·(r + k₁) + ∫q        k₁ = ∫(1 − s/Δ)·a ds        k₂ = ∫(s/Δ)·a ds

exactly: a kick, a shear, and another kick. Bounding the kicks apart loses nothing under a steady push, and
lets the disturbance vary within the period.
"""

import functools

import sympy as sp

from safeshield.bounds import codegen
from safeshield.bounds.codegen import Program, ranges
from safeshield.bounds.intervals import Span
from safeshield.bounds.window import Window
from safeshield.declaration.structure import PERIOD, Structure
from safeshield.declaration.symbolic import jacobian
from safeshield.enclosures.plant import Plant, Region, constants, integral, known_input
from safeshield.native import Items, Record, Routine, Sizes, array
from safeshield.observers.filtering import Swept


class Move(Record):
    """One pair's period. Each array holds two enclosures of one value: by Taylor's formula, and directly."""

    shear: float  # c·Δ
    first_kick: Items[Span] = array(2)
    second_kick: Items[Span] = array(2)
    slip: Items[Span] = array(2)


class Moves(Record):
    pairs: Items[Move] = array("most_pairs")


@functools.lru_cache(maxsize=64)
def find_pairs(structure: Structure) -> list[tuple[int, int]]:
    """For each state that a channel depends on, a free state that enters its rate with a constant factor.

    The rate is one that no channel reads if there is such a one, and then that with the largest factor.
    """
    measured = [state in structure.measurement.free_symbols for state in structure.states]
    slopes, found = jacobian(structure.dynamics, structure.states), []
    fixed = set(structure.parameters) - set(structure.ranged)
    free = set(range(len(measured)))
    for position in range(len(measured)):
        factors = {
            rate: slopes[position, rate]
            for rate in sorted(free - {position})
            if slopes[position, rate] != 0
            and slopes[position, rate].free_symbols <= fixed
            and not slopes[position, rate].atoms(sp.Function)
        }
        if measured[position] and position in free and factors:
            rate = min(factors, key=lambda k: (measured[k], -abs(factors[k]) if factors[k].is_number else -1))
            found.append((position, rate))
            free -= {position, rate}
    return found


def moves_routine(structure: Structure, sizes: Sizes) -> Routine:
    """(plant, region, window, swept, moves): from the region at the last reading, under a known input."""

    def write() -> Program:
        start = {state: sp.Dummy(real=True) for state in structure.states}
        spans, shears = {}, {}
        for k, (position, rate) in enumerate(find_pairs(structure)):
            factor = jacobian([structure.dynamics[position]], [structure.states[rate]])[0]
            shears[f"moves.pairs[{k}].shear"] = factor * PERIOD
            for name, (function, gain, moments) in _integrals(structure, position, rate, factor).items():
                for way, order in enumerate((3, 1)):
                    polynomial, remainder = integral(structure, [function], gain, moments[:order])
                    spans[f"moves.pairs[{k}].{name}[{way}]"] = polynomial[0].xreplace(start) + remainder[0]
        known = constants(structure) | known_input(structure)
        program = Program("plant", "region", "window", "swept", "moves")
        program.evaluate(shears, known)
        program.enclose(
            spans, known | ranges(start.values(), "region.box") | ranges(structure.states, "swept.box")
        )
        return program

    return codegen.routine(write, (Plant, Region, Window, Swept, Moves), sizes, structure.text)


def _integrals(structure: Structure, position: int, rate: int, factor: sp.Expr) -> dict[str, tuple]:
    """For k₁, k₂ and ∫q: the integrand, its disturbance gain, and the weight's moments."""
    whole = [PERIOD**order / sp.factorial(order) for order in (1, 2, 3)]
    first = [PERIOD**order / sp.factorial(order + 1) for order in (1, 2, 3)]
    slip, slip_gain = structure.dynamics[position], structure.disturbance_gain[position, :]
    if structure.discrete:  # An Euler step shears by the old rate, and a semi-implicit one by the new.
        new = structure.integrator == "semi-implicit" and structure.positions.get(position) == rate
        first = [PERIOD if new else sp.Integer(0)] * 3
    second = [total - part for total, part in zip(whole, first, strict=True)]
    acceleration = structure.velocity[rate], structure.velocity_disturbance_gain[rate, :]
    slip = sp.expand_mul(slip - factor * structure.states[rate])
    return {
        "first_kick": (*acceleration, first),
        "second_kick": (*acceleration, second),
        "slip": (slip, slip_gain, whole),
    }
