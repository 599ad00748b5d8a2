"""What follows from a system's equations, whatever its numbers. `System.structure` holds it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from safeshield.bounds import kinks, norms
from safeshield.declaration import symbolic


class _Bound(sp.Symbol):
    """The symbol of a declared number, which cannot be mistaken for a user's."""


PERIOD = _Bound("dt", positive=True)
"""The period, where it enters an expression."""


@dataclass(frozen=True)
class Structure:
    """A system's symbols and expressions. Systems with equal structures share their compiled code."""

    states: tuple[sp.Symbol, ...]
    inputs: tuple[sp.Symbol, ...]
    parameters: tuple[sp.Symbol, ...]
    ranged: tuple[sp.Symbol, ...]  # the parameters that are known only to a range
    dynamics: sp.ImmutableMatrix
    measurement: sp.ImmutableMatrix
    noise_gain: sp.ImmutableMatrix
    disturbance_gain: sp.ImmutableMatrix
    disturbance_in_box: bool  # or else in a ball
    integrator: str
    rounded: bool  # the plant may round its input and its state to single precision

    @functools.cached_property
    def text(self) -> str:
        """All that determines generated code."""
        return _text(self)

    @functools.cached_property
    def noise_bounds(self) -> list[sp.Symbol]:
        """The symbols of v̄."""
        return [_Bound(f"noise_bound_{j}") for j in range(self.noise_gain.cols)]

    @functools.cached_property
    def disturbance_bounds(self) -> list[sp.Symbol]:
        """The symbols of d̄: one for a ball, or one for each axis of a box."""
        count = self.disturbance_gain.cols if self.disturbance_in_box else 1
        return [_Bound(f"disturbance_bound_{j}") for j in range(count)]

    @property
    def constants(self) -> list[sp.Symbol]:
        """Every symbol that stands for a fixed number."""
        return [*self.noise_bounds, *self.disturbance_bounds, *self.parameters]

    @property
    def discrete(self) -> bool:
        """Whether the plant is a simulator that takes one step of its integrator a period."""
        return self.integrator != "continuous"

    @functools.cached_property
    def curved_inputs(self) -> list[tuple[int, int]]:
        """Each (state, input) for which that state's rate is not affine in that input."""
        gain = symbolic.jacobian(self.dynamics, self.inputs)
        return [(i, j) for i in range(gain.rows) for j in range(gain.cols) if gain[i, j].has(*self.inputs)]

    @functools.cached_property
    def positions(self) -> dict[int, int]:
        """For each state whose rate is exactly another state, that velocity. No velocity is a position."""
        plain = [rate.xreplace({sp.Float(1): sp.Integer(1)}) for rate in self.dynamics]  # as from A @ x
        rates = {i: self.states.index(rate) for i, rate in enumerate(plain) if rate in self.states}
        found: dict[int, int] = {}
        for i in sorted(rates, key=lambda i: i in rates.values()):
            if i not in found.values() and rates[i] not in found and rates[i] != i:
                found[i] = rates[i]
        return found

    @functools.cached_property
    def velocity(self) -> sp.ImmutableMatrix:
        """dx/dt without the disturbance; for a simulator, the change of x in one step over `PERIOD`."""
        return self._as_stepped(self.dynamics)

    @functools.cached_property
    def velocity_disturbance_gain(self) -> sp.ImmutableMatrix:
        """What multiplies d in that."""
        return self._as_stepped(self.disturbance_gain)

    def _as_stepped(self, rates: sp.ImmutableMatrix) -> sp.ImmutableMatrix:
        """Semi-implicit Euler moves a position by its velocity's new value."""
        result = rates.as_mutable()
        for position, velocity in self.positions.items() if self.integrator == "semi-implicit" else ():
            result[position, :] += PERIOD * rates[velocity, :]
        return result.as_immutable()

    def gradient(self, function: sp.Expr) -> sp.ImmutableMatrix:
        """∂function/∂x, as a row."""
        return symbolic.jacobian([function], self.states)

    def relative_degree(self, function: sp.Expr) -> int | None:
        """How often the function must be differentiated before an input appears; None if it never does."""
        return symbolic.relative_degree(function, self.states, self.inputs, self.dynamics)

    def worst_disturbance(self, row: Any) -> sp.Expr:
        """The largest value of row·d over all disturbances."""
        if not self.disturbance_in_box:
            return self.disturbance_bounds[0] * length(row)
        return sp.Add(*(b * kinks.Abs(entry) for b, entry in zip(self.disturbance_bounds, row, strict=True)))


def length(row: Sequence[sp.Expr]) -> sp.Expr:
    """The Euclidean norm, in a form that is bounded tightly."""
    terms = [entry for entry in row if entry != 0]
    if len(terms) <= 1:
        return kinks.Abs(sp.Add(*terms))
    squares = sp.Add(*(entry**2 for entry in terms))
    # A unit normal cancels to 1 over a common denominator; its two parts bounded apart would not.
    merged = sp.together(norms.written_out(squares))
    norm = sp.sqrt(merged if merged.is_number else squares)
    return norm if squares.is_Add else kinks.Abs(norm)


@functools.lru_cache(maxsize=64)
def _text(structure: Structure) -> str:
    return symbolic.text(tuple(getattr(structure, name) for name in structure.__dataclass_fields__))
