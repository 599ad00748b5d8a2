"""Choices: a continuous input is rounded to one, and the error is carried on, as in a sigma-delta modulator.

With a carried error q, the plant gets the choice c = u + r, and q gains r over the period. For a constant
matrix G, the state z = x − Δ·G·q then obeys

    dz/dt = f(z + Δ·G·q, c) − G·r

With G the input's gain, r cancels as far as that gain is constant. What is left is of the size of Δ·q, and
not of r. All of u, c, q and r are in the coordinates of the grid.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from safeshield.barriers.barrier import Barrier, Own
from safeshield.bounds import norms
from safeshield.declaration import symbolic
from safeshield.runtime.recast.change import Added, Recast, error_symbols, whole_disturbance
from safeshield.runtime.recast.errors import as_disturbance
from safeshield.runtime.recast.grid import Grid, find_grid
from safeshield.stages.actions import SINGLE_PRECISION
from safeshield.system import System

_STEEPEST = 1e6  # A constraint with a larger bound on its slope has none that is of use.
_MOST_SAMPLED = 4  # states along which a gain is sampled, to choose G


def with_rounding(start: Recast) -> Recast:
    """The system of z, with a box of continuous inputs."""
    system = start.system
    grid = _checked_grid(system)
    own_axes = np.array_equal(grid.basis, np.eye(len(system.inputs)))
    inputs = [u if own_axes else Added(f"diagonal_{j}", real=True) for j, u in enumerate(system.inputs)]
    mixed = inputs if own_axes else sp.Matrix(grid.basis) * sp.Matrix(inputs)
    dynamics = system.dynamics.xreplace(dict(zip(system.inputs, mixed, strict=True)))
    low, high = grid.codes.min(axis=0), grid.codes.max(axis=0)
    reference = np.linalg.solve(grid.basis, system.reference_input)
    if system.delay and ((reference < low) | (reference > high)).any():
        raise ValueError("the reference_input must lie among the choices that a plan is rounded to")

    middle = dict(zip(inputs, (low + high) / 2, strict=True))
    gain = _typical(symbolic.jacobian(dynamics, inputs).subs(middle), system, start.constraints)
    sensed = _typical(symbolic.jacobian(system.measurement, system.states), system, start.constraints) * gain
    lever = system.dt * np.array(gain.subs(system.nominal_parameters), float)
    reading_lever = system.dt * np.array(sensed.subs(system.nominal_parameters), float)
    half_gaps = grid.half_gaps * (1 + SINGLE_PRECISION)
    nominal, pushes, push_bounds = _motion(system, grid, inputs, dynamics, gain, np.abs(lever) @ half_gaps)

    carried = error_symbols("carried", half_gaps)
    noise = error_symbols("noise", system.noise_bound)
    rounded = error_symbols("rounded", SINGLE_PRECISION * np.abs(reading_lever) @ half_gaps)
    readings = (system.measurement + system.noise_gain * _column(noise)).xreplace(
        _shift(system, gain, carried)
    )
    readings += _column(rounded) - system.dt * sensed * _column(carried)
    errors = carried | noise | rounded
    noises, noise_bounds = as_disturbance(list(readings), system.states, errors, {}, system.parameters)

    changed = system.replace(
        inputs=inputs,
        dynamics=nominal,
        input_choices=None,
        input_rate_limits=None,
        input_constraints=(),
        input_limits=(low, high),
        reference_input=np.clip(reference, low, high),
        disturbance_gain=pushes,
        disturbance_bound=push_bounds,
        noise_gain=noises if noise_bounds else None,
        noise_bound=noise_bounds or 0.0,
    )
    constraints = tuple(_tightened(system, each, lever * half_gaps) for each in start.constraints)
    return start._replace(
        system=changed, constraints=constraints, grid=grid, lever=lever, reading_lever=reading_lever
    )


def _checked_grid(system: System) -> Grid:
    assert system.input_choices is not None
    if (np.ptp(system.input_choices, axis=0) > system.input_rate_limits * system.dt).any():
        raise ValueError("to follow a plan, it must be free to switch between any two choices in each period")
    if (grid := find_grid(system)) is None:
        raise ValueError("it needs every combination of two values of each input among the usable choices")
    return grid


def _motion(
    system: System,
    grid: Grid,
    inputs: list[sp.Symbol],
    dynamics: sp.Matrix,
    gain: sp.Matrix,
    offsets: np.ndarray,
) -> tuple[sp.Matrix, sp.Matrix, list[float]]:
    """The dynamics of z, and a gain and bounds for its disturbance. `offsets` are the largest |x − z|.

    On a fine axis the unknown is r, which is small. On a coarse one it is smaller to take c for the unknown,
    as the middle of the axis plus e. Then −G·r is G·(u − middle) − G·e, and the first part is known.
    """
    assert system.input_choices is not None
    low, high = grid.codes.min(axis=0), grid.codes.max(axis=0)
    middle = (low + high) / 2
    furthest = np.abs(np.linalg.solve(grid.basis, system.input_choices.T).T - middle).max(axis=0)
    half_gaps = grid.half_gaps * (1 + SINGLE_PRECISION)
    coarse = furthest <= 2 * half_gaps
    base = [middle[j] if coarse[j] else u for j, u in enumerate(inputs)]
    known = gain * (sp.Matrix(inputs) - sp.Matrix(base))
    nominal = dynamics.xreplace({u: sp.sympify(value) for u, value in zip(inputs, base, strict=True)}) + known

    jumps = error_symbols("jump", np.where(coarse, furthest, 2 * half_gaps))
    carried = error_symbols("carried", half_gaps)
    carried_on = error_symbols("carried_on", half_gaps)
    # The recast system allows for rounding u and z to float32, but it is c and x that are rounded.
    precision = 2 * SINGLE_PRECISION * system.structure.rounded
    rounded = error_symbols("rounded", precision * (np.abs(middle) + furthest))
    stored = error_symbols("stored", 4 * system.state_rounding * offsets / system.dt)
    choice = dict(zip(inputs, sp.Matrix(base) + _column(jumps) + _column(rounded), strict=True))
    shift = _shift(system, gain, carried)
    rates = sp.Matrix(dynamics.xreplace(shift | choice) - gain * _column(jumps))
    if system.integrator == "semi-implicit":  # A position moves by its velocity at the end of the period.
        for position, velocity in system.structure.positions.items():
            rates[position] = system.states[velocity].xreplace(_shift(system, gain, carried_on))
    errors = carried | carried_on | jumps | rounded | stored
    ranges = dict(zip(inputs, zip(low, high, strict=True), strict=True))
    return nominal, *whole_disturbance(system, rates + _column(stored), shift, errors, ranges)


def _column(errors: dict[sp.Symbol, float]) -> sp.Matrix:
    return sp.Matrix(list(errors))


def _shift(system: System, gain: sp.Matrix, carried: dict[sp.Symbol, float]) -> dict[sp.Symbol, sp.Expr]:
    """x in terms of z and a carried error."""
    moves = system.dt * gain * _column(carried)
    return {x: x + move for x, move in zip(system.states, moves, strict=True) if move != 0}


def _typical(matrix: sp.Matrix, system: System, constraints: Sequence[Barrier]) -> sp.Matrix:
    """Each entry as a constant: about the middle of its values within the constraints. Any would be sound."""
    ends: dict[sp.Symbol, list[float]] = {
        x: [c] for x, c in zip(system.states, system.start.center, strict=True)
    }
    for constraint in constraints:
        for state, slope, offset in constraint._bounds_on_states():
            ends.get(state, []).append(-offset / slope)
    ranged = {symbol: system.nominal_parameters[symbol] for symbol in system.structure.ranged}

    def constant(entry: sp.Expr) -> sp.Expr:
        used = [state for state in system.states if entry.has(state)]
        if not used:
            return entry.subs(ranged)
        samples = [ends[state] if k < _MOST_SAMPLED else ends[state][:1] for k, state in enumerate(used)]
        boxes = (dict(zip(used, point, strict=True)) for point in itertools.product(*samples))
        values = np.array([symbolic.bounds_over([entry], box | system.parameters) for box in boxes])
        defined = values[np.isfinite(values)]
        return sp.Float((defined.min() + defined.max()) / 2) if len(defined) else sp.Integer(0)

    return matrix.applyfunc(constant)


def _tightened(system: System, constraint: Barrier, moves: np.ndarray) -> Barrier:
    """A constraint on z that implies the declared one on x = z + moves·ξ, for every |ξ| ≤ 1.

    Each function loses its steepest slope along each column of `moves`.
    """
    box: dict[sp.Symbol, Any] = dict.fromkeys([*system.states, *constraint.parameters], (-np.inf, np.inf))
    box |= system.parameters
    box |= {symbol: value for symbol, value in constraint.parameters.items() if isinstance(symbol, Own)}

    def tightened(function: sp.Expr) -> sp.Expr:
        moved = [i for i, state in enumerate(system.states) if moves[i].any() and function.has(state)]
        if not moved:
            return function
        slopes = symbolic.jacobian([function], [system.states[i] for i in moved]) * sp.Matrix(moves[moved])
        loss = sum(_steepest(slope, box) for slope in slopes)
        if not loss < _STEEPEST:
            raise ValueError(
                f'the slope of "{constraint.name}" in {system.states[moved[0]]}, which each choice moves at '
                "once, has no bound. Those of barriers.box, half_space and keep_out have one"
            )
        return function - loss

    return constraint._restated(tightened)


def _steepest(slope: sp.Expr, box: dict[sp.Symbol, Any]) -> float:
    """The largest size of a slope. A direction's cosine is within ±1, even where it is undefined."""
    cosines = {part: sp.Dummy() for part in slope.atoms(norms.Cosine)}
    ends = symbolic.bounds_over([slope.xreplace(cosines)], box | dict.fromkeys(cosines.values(), (-1, 1)))
    return float(np.abs(ends).max())
