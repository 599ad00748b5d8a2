"""From a system and its constraints to the record that the kernels read."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from safeshield.approaches.predictive.design.constraints import split_pieces
from safeshield.approaches.predictive.nonlinear.design.tape import Tape, Term, Unsupported, number
from safeshield.approaches.predictive.nonlinear.online import taylor
from safeshield.approaches.predictive.nonlinear.online.perturbation import SINGLE
from safeshield.approaches.predictive.nonlinear.online.records import Model
from safeshield.barriers import Barrier
from safeshield.declaration.structure import PERIOD
from safeshield.native import Block, raw
from safeshield.system import System

_LANES = 4  # Rows come in multiples of this, which suits the processor, and lets models share compiled code.


class Problem(NamedTuple):
    """All that a design depends on, as plain numbers. Its `repr` is the design's key in the cache."""

    sizes: dict[str, int]
    fields: dict[str, Any]  # of `Model`
    parameters: list[float]  # the declared value in each slot
    disturbances: int  # how many of the unknowns are disturbances. They come first
    state_names: list[str]
    input_names: list[str]
    constraint_names: list[str]


def read_problem(system: System, constraints: Sequence[Barrier]) -> Problem:
    """Write the tapes. It raises a `ValueError` for a constraint that no plan can keep."""
    functions = [_functions(system, constraint) for constraint in constraints]
    pushes = _disturbances(system)
    rates = system.structure.velocity + system.structure.velocity_disturbance_gain * sp.Matrix(list(pushes))
    noises = [sp.Dummy("noise") for _ in system.noise_bound]
    readings = system.measurement + system.noise_gain * sp.Matrix(noises)
    states, channels = _steered(system, rates, readings, functions)

    ranges = {symbol: (-bound, bound) for symbol, bound in pushes.items() if bound > 0}
    disturbances = len(ranges)
    ranges |= {symbol: system.parameters[symbol] for symbol in system.structure.ranged}
    variables = [*(system.states[i] for i in states), *system.inputs, *ranges]
    count = _padded(len(variables))
    known = {s: number(value) for s, value in system.constants.items() if not isinstance(value, tuple)}
    known |= {PERIOD: number(system.dt), **dict.fromkeys(pushes, number(0))}
    known |= {symbol: Term(v) for v, symbol in enumerate(variables)}

    rate_tape, reading_tape, constraint_tape = (Tape(count, known) for _ in range(3))
    for symbol, bound in zip(noises, system.noise_bound, strict=True):
        reading_tape.define(symbol, taylor.CONSTANT, alpha=float(bound))
    rate_nodes = [rate_tape.node(rates[i]) for i in states]
    reading_nodes = [reading_tape.node(readings[j]) for j in channels]
    outputs, slots, parameters = _write_constraints(constraint_tape, constraints, functions)

    inputs, first_unknown = len(system.inputs), len(variables) - len(ranges)
    ends = np.zeros((count, 2))
    ends[first_unknown : len(variables)] = np.reshape(list(ranges.values()), (-1, 2))
    augmented = len(states) + system.delay * inputs
    columns = augmented + len(channels) + len(ranges)
    curved = np.isin(rate_nodes, list(rate_tape.curved_nodes()))
    fields = {
        "dt": system.dt,
        "discrete": system.structure.discrete,
        "unknowns": len(ranges),
        "centers": ends.mean(axis=1).tolist(),
        "spreads": ((ends[:, 1] - ends[:, 0]) / 2).tolist(),
        "state_rounding": system.state_rounding,
        "rate_tape": rate_tape.instructions,
        "reading_tape": reading_tape.instructions,
        "constraint_tape": constraint_tape.instructions,
        "rate_nodes": rate_nodes,
        "remainder_column": np.where(curved, columns + curved.cumsum() - 1, -1).tolist(),
        "reading_nodes": reading_nodes,
        "outputs": outputs,
        "slots": slots,
        "input_box": list(zip(*(end.tolist() for end in system.input_limits), strict=True)),
        "input_limits": _input_limits(system),
        "state_index": states,
        "is_angle": [system.states[i] in system.angles for i in states],
        "channel_index": channels,
        "wrapped": [j in system.angle_channels for j in channels],
        "curved": np.isin(range(len(states)), list(rate_tape.curved_variables())).tolist(),
        "home": [
            *system.start.center[states].tolist(),
            *system.reference_input.tolist() * (system.delay + 1),
        ],
    }
    lengths = {f"{name}_length": len(fields[f"{name}_tape"]) for name in ("rate", "reading", "constraint")}
    sizes = {
        "steered": len(states),
        "inputs": inputs,
        "augmented": augmented,
        "joint": augmented + inputs,
        "readings": len(channels),
        "variables": count,
        "columns": _padded(columns + int(curved.sum())),
        "nodes": count + max(lengths.values()),
        **lengths,
        **{name: len(fields[name]) for name in ("outputs", "slots", "input_limits")},
    }
    names = [str(system.states[i]) for i in states], [*map(str, system.inputs)], [c.name for c in constraints]
    return Problem(sizes, fields, parameters, disturbances, *names)


def lay_out(problem: Problem, steps: int, memory: int) -> Block[Model]:
    """A model with room for a horizon of `steps` and a tail's `memory`. Nothing is chosen yet."""
    outputs, knots = problem.sizes["outputs"], steps + 1
    tables = {
        "knots": knots,
        "faces": knots * outputs,
        "rows": knots * (2 * outputs + problem.sizes["input_limits"]),
        "memory": memory,
        "memory_outputs": memory * outputs,
    }
    model = Block(Model, problem.sizes | tables)
    model.first.steps = steps
    for name, value in problem.fields.items():
        if not isinstance(value, list):
            setattr(model.first, name, value)
        elif value:
            raw(getattr(model.first, name))[:] = value
    return model


def _padded(count: int) -> int:
    return -(-count // _LANES) * _LANES


def _functions(system: System, constraint: Barrier) -> list[sp.Expr]:
    """Functions that are all at least 0 just where the constraint and its conditions hold."""
    if constraint._motion:
        raise ValueError(
            f'The predictive shield cannot take "{constraint.name}", which moves: no place is safe from it '
            "for all time. Use approach=2, or keep out of all the space that it can reach."
        )
    parts = dict.fromkeys([constraint.h, *constraint.conditions])
    return [piece for part in parts for piece in split_pieces(part, system.states)]


def _disturbances(system: System) -> dict[sp.Symbol, float]:
    """A symbol and a bound for each entry of d. In a ball, each may be as large as the radius."""
    bounds = np.broadcast_to(system.disturbance_bound, system.disturbance_gain.cols)
    return {sp.Dummy("disturbance"): float(bound) for bound in bounds}


def _steered(
    system: System, rates: sp.Matrix, readings: sp.Matrix, functions: list[list[sp.Expr]]
) -> tuple[list[int], list[int]]:
    """The states that a constraint depends on, or that are read with one that it does; and their channels."""
    memo: dict[sp.Basic, frozenset[sp.Basic]] = {}

    def symbols(expression: sp.Basic) -> frozenset[sp.Basic]:  # `free_symbols` repeats every shared part.
        if expression not in memo:
            own = [expression] if expression.is_Symbol else []
            memo[expression] = frozenset(own).union(*map(symbols, expression.args))
        return memo[expression]

    def states_in(expression: sp.Basic) -> set[int]:
        return {i for i, state in enumerate(system.states) if state in symbols(expression)}

    needed = set().union(*(states_in(piece) for pieces in functions for piece in pieces))
    while True:
        channels = [j for j, reading in enumerate(readings) if states_in(reading) & needed]
        grown = needed.union(
            *(states_in(rates[i]) for i in needed), *(states_in(readings[j]) for j in channels)
        )
        if not channels and grown == needed:  # They show only in what they drive.
            grown = set(range(len(system.states)))
        if grown == needed:
            return sorted(needed), channels or [0]
        needed = grown


def _write_constraints(
    tape: Tape, constraints: Sequence[Barrier], functions: list[list[sp.Expr]]
) -> tuple[list[tuple[int, int]], list[tuple[int, int]], list[float]]:
    """The fields of each `Output` and each `Slot`, and the slots' declared values."""
    outputs: list[tuple[int, int]] = []
    slots: list[tuple[int, int]] = []
    values: list[float] = []
    for index, (constraint, pieces) in enumerate(zip(constraints, functions, strict=True)):
        tape.forget()  # An earlier constraint may have the same parameter, with another value.
        for place, (symbol, value) in enumerate(constraint.parameters.items()):
            tape.define(symbol, taylor.PARAMETER, gamma=len(slots))
            slots.append((index, place))
            values.append(float(value))
        try:
            outputs += [(tape.node(piece), index) for piece in pieces]
        except Unsupported:
            raise ValueError(
                f'The predictive shield cannot take "{constraint.name}", {constraint.h} >= 0. It plans its '
                "own braking: pass the plain constraint, without braking(...)."
            ) from None
    return outputs, slots, values


def _input_limits(system: System) -> list[tuple[list[float], float]]:
    """The fields of each `InputLimit`: the finite faces of the box, and the constraints that join inputs."""
    identity, (low, high) = np.eye(len(system.inputs)), system.input_limits
    faces = [*zip(-identity, -low, strict=True), *zip(identity, high, strict=True)]
    for normal, bound in zip(*system.input_rows, strict=True):
        largest = np.abs(normal) @ np.nan_to_num(np.maximum(-low, high), posinf=abs(bound)) + abs(bound)
        faces.append((normal, bound - 2 * SINGLE * largest))  # The input may yet be rounded.
    return [(normal.tolist(), float(bound)) for normal, bound in faces if np.isfinite(bound)]
