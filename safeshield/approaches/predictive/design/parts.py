"""Split a system into parts that share no state, input, sensor or constraint, and can be designed apart."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.sparse.csgraph import connected_components

from safeshield.approaches.predictive.design.constraints import Shape
from safeshield.approaches.predictive.design.sensing import LONGEST_PERIOD
from safeshield.declaration import symbolic
from safeshield.declaration.structure import PERIOD
from safeshield.system import System


class Equations(NamedTuple):
    """A system's rates and readings, as functions of (states, inputs, disturbances, noises, parameters).

    A rate is a change a period, so time is counted in periods. `ranges` has a row (low, high) for each
    disturbance, noise and uncertain parameter.
    """

    rates: sp.Matrix
    readings: sp.Matrix
    disturbances: tuple[sp.Symbol, ...]
    noises: tuple[sp.Symbol, ...]
    ranges: dict[sp.Symbol, tuple[float, float]]
    round: bool  # whether the disturbances lie in a ball, and not a box
    stepped: bool  # whether the rates are applied once a period, by a simulator


class PartIndices(NamedTuple):
    """Indices into the system, and the *outputs*: the functions direction·x that must be kept in bounds.

    The first `steered` states affect an output. The others are only needed to estimate those.
    """

    states: list[int]
    steered: int
    inputs: list[int]
    channels: list[int]
    directions: list[tuple[float, ...]]


def write_equations(system: System) -> Equations:
    """Make the disturbances and noises symbols, and put in the values of the known parameters."""
    pushes = sp.symbols(f"d:{system.disturbance_gain.cols}", cls=sp.Dummy, real=True)
    noises = sp.symbols(f"v:{system.noise_gain.cols}", cls=sp.Dummy, real=True)
    bounds = [*np.broadcast_to(system.disturbance_bound, len(pushes)), *system.noise_bound]
    ranges = {s: (-float(bound), float(bound)) for s, bound in zip([*pushes, *noises], bounds, strict=True)}
    values = {s: sp.Integer(0) for s, (_, bound) in ranges.items() if bound == 0}
    structure, period = system.structure, sp.Float(system.dt)
    for symbol, value in system.parameters.items():
        if np.ptp(value) > 0:
            ranges[symbol] = value
        else:
            values[symbol] = sp.Float(float(np.min(value)))
    rates = PERIOD * (structure.velocity + structure.velocity_disturbance_gain * sp.Matrix(pushes))
    readings = system.measurement + system.noise_gain * sp.Matrix(noises)
    rates, readings = (part.xreplace(values | {PERIOD: period}) for part in (rates, readings))
    ball = np.ndim(system.disturbance_bound) == 0
    return Equations(rates, readings, pushes, noises, ranges, ball, structure.discrete)


def split(system: System, equations: Equations, shapes: Sequence[Shape], thorough: bool) -> list[PartIndices]:
    """The parts that the constraints depend on.

    Args:
        thorough: Whether to use sensors that read other states too, such as a position when only the speed
            is constrained.
    """
    size = len(system.states)
    needs = [_used(rate, system.states) for rate in equations.rates]
    reads = [_used(reading, system.states) for reading in equations.readings]
    directions = list(dict.fromkeys(side.direction for shape in shapes for side in shape.sides))
    steered = known = _closure({int(i) for row in directions for i in np.flatnonzero(row)}, needs)
    if thorough:
        known = steered.union(*(wide for row in reads if (wide := _closure(row, needs)) & steered))
    channels = [
        j for j, row in enumerate(reads) if row and row <= known and system.sensor_period[j] <= LONGEST_PERIOD
    ]
    functions = [*(equations.rates[i] for i in sorted(known)), *(equations.readings[j] for j in channels)]
    slopes = symbolic.jacobian(functions, system.states)
    curved = [i for i in range(size) if slopes[:, i].free_symbols]
    steered = _closure(steered | set(curved), needs)
    directions = list(dict.fromkeys([*directions, *(tuple(np.eye(size)[i].tolist()) for i in curved)]))

    driven = [{size + j for j in _used(rate, system.inputs)} for rate in equations.rates]
    links = np.zeros((size + len(system.inputs),) * 2, bool)
    ties = [{i} | needs[i] | driven[i] for i in known] + [reads[j] for j in channels]
    ties += [set(np.flatnonzero(row)) for row in directions]
    ties += [set(size + np.flatnonzero(row)) for row in system.input_rows[0] if row.any()]
    for tie in ties:
        links[min(tie), list(tie)] = True
    label = connected_components(links, directed=False)[1]
    return [
        PartIndices(
            states=[i for i in [*sorted(steered), *sorted(known - steered)] if label[i] == own],
            steered=sum(int(label[i] == own) for i in steered),
            inputs=[j for j in range(len(system.inputs)) if label[size + j] == own],
            channels=[j for j in channels if label[min(reads[j])] == own],
            directions=[row for row in directions if label[np.flatnonzero(row)[0]] == own],
        )
        for own in dict.fromkeys(label[sorted(steered)])
    ]


def group(parts: Sequence[PartIndices], shapes: Sequence[Shape]) -> list[list[int]]:
    """The parts that must be planned together, because a ball joins them."""
    owner = {row: k for k, part in enumerate(parts) for row in part.directions}
    links = np.zeros((len(parts), len(parts)), bool)
    for shape in shapes:
        links[owner[shape.sides[0].direction], [owner[side.direction] for side in shape.sides]] = True
    count, label = connected_components(links, directed=False)
    return [np.flatnonzero(label == own).tolist() for own in range(count)]


def _used(function: sp.Expr, symbols: Sequence[sp.Symbol]) -> set[int]:
    present = function.free_symbols
    return {i for i, symbol in enumerate(symbols) if symbol in present}


def _closure(states: Iterable[int], needs: Sequence[set[int]]) -> set[int]:
    """These states, and all that their motion depends on."""
    found = set(states)
    for _ in needs:
        found = found.union(*(needs[i] for i in found))
    return found
