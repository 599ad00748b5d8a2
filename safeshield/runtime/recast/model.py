"""The recast system: one with a box of continuous inputs and prompt channels, that covers the declared one.

- A **rate-limited** input becomes a state, the *held* input, and its rate becomes the input.
- With **choices**, a continuous input is rounded to a choice, and the rounding error is carried on to the
  next period. The state is then the true one less `lever`·(the carried error).
- With **late channels**, every channel is held back to the latest, and that lag joins the delay.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from safeshield import sets
from safeshield.barriers.barrier import Barrier, Own
from safeshield.bounds import norms
from safeshield.declaration import symbolic
from safeshield.runtime.recast.errors import as_disturbance
from safeshield.runtime.recast.grid import Grid, find_grid
from safeshield.stages.actions import SINGLE_PRECISION
from safeshield.stages.actuator import SPARE
from safeshield.system import System

_OVERHANG = 0.002  # of its range: how far a held input may pass a limit, so that a policy can reach the limit
_STEEPEST = 1e6  # A constraint with a larger bound on its slope has none that is of use.


class _Added(sp.Symbol):
    """A symbol of the recast system, which cannot be mistaken for a user's."""


class Recast(NamedTuple):
    """The recast system, and how it is related to the declared one.

    Attributes:
        system, constraints: What the nested shield is made from. The declared constraints come first.
        lag: By how many periods its readings are held back.
        limited: The indices of the inputs that are states, after the declared ones.
        overhang: For each input, how far the held input may be beyond a limit.
        slack: For each input, how far the plant's input may be from the held one.
        grid: The choices that a plan is rounded to, if there are any.
        lever: Shape (states, inputs). The true state is the recast one plus lever·(the carried error).
        reading_lever: Shape (channels, inputs): the same for a reading.
    """

    system: System
    constraints: tuple[Barrier, ...]
    lag: int
    limited: list[int]
    overhang: np.ndarray
    slack: np.ndarray
    grid: Grid | None
    lever: np.ndarray
    reading_lever: np.ndarray


@functools.lru_cache(maxsize=16)
def recast(system: System, constraints: tuple[Barrier, ...]) -> Recast:
    """It raises a `ValueError`, which says what stands in the way, if there is no such system."""
    lag = int(system.sensor_delay.max())
    if lag and any(constraint.moving for constraint in constraints):
        raise ValueError("a plan that is made from late readings cannot follow parameters that move")
    size, inputs, channels = len(system.states), len(system.inputs), len(system.measurement)
    result = Recast(
        system=system,
        constraints=tuple(_tightened(system, each, {}) for each in constraints),
        lag=lag,
        limited=[],
        overhang=np.zeros(inputs),
        slack=np.zeros(inputs),
        grid=None,
        lever=np.zeros((size, inputs)),
        reading_lever=np.zeros((channels, inputs)),
    )
    if system.input_choices is not None:
        result = _with_rounding(result)
    elif "input_rate_limits" in system.features_in_use:
        result = _with_held_inputs(result)
    changed = result.system
    prompt = changed.replace(
        delay=system.delay + lag,
        sensor_delay=0,
        noise_bound=changed.noise_bound,  # The declared system's shield counts a Gaussian's steps.
        reference_input=changed.reference_input,
    )
    return result._replace(system=prompt)


def _with_held_inputs(start: Recast) -> Recast:
    """With a held input a and its rate w, the plant gets u = a + Δ·w: the value that a has one period on.

    For a continuous plant a moves meanwhile, so that u = a + Δ/2·w + e, with |e| ≤ Δ/2·rate.
    """
    system = start.system
    (low, high), rates, dt = system.input_limits, system.input_rate_limits, system.dt
    limited = np.flatnonzero(np.isfinite(rates)).tolist()
    if not np.isfinite((high - low)[limited]).all():
        raise ValueError("an input that has a rate limit needs finite input_limits too")
    span = np.where(np.isfinite(rates), high - low, 0.0)
    overhang = _OVERHANG * span
    # The plant's input may be rounded down in every period of a ramp from one limit to the other.
    drift = (span / (rates * dt) + 2) * SINGLE_PRECISION * np.where(span > 0, np.maximum(-low, high), 0.0)
    slack = overhang + drift

    held = {j: _Added(f"held_{system.inputs[j]}", real=True) for j in limited}
    speed = {j: _Added(f"rate_of_{system.inputs[j]}", real=True) for j in limited}
    error = {j: _Added(f"error_of_{system.inputs[j]}", real=True) for j in limited}
    lead = dt if system.structure.discrete else dt / 2
    ramp = (dt - lead) * np.where(span > 0, rates, 0.0)
    ranges = {u: (low[j] - overhang[j], high[j] + overhang[j]) for j, u in enumerate(system.inputs)}
    disturbed = system.dynamics.xreplace({system.inputs[j]: system.inputs[j] + error[j] for j in limited})
    gain, bounds = _disturbance(
        system, disturbed, {}, {error[j]: ramp[j] + slack[j] for j in limited}, ranges
    )

    normals, limits = system.input_rows
    on_held = (normals[:, limited] != 0).any(axis=1)
    if (np.delete(normals, limited, axis=1)[on_held] != 0).any():
        raise ValueError(
            "one of the input_constraints joins an input that has a rate limit to one that has not"
        )
    sizes = np.abs(limits) + np.abs(normals[:, limited]) @ np.maximum(-low, high)[limited]
    tight = limits - np.abs(normals) @ slack - 2 * SPARE * sizes
    fences = [
        Barrier(bound - sp.Matrix(normal[limited]).dot(list(held.values())), "input_constraints")
        for normal, bound in zip(normals[on_held], tight[on_held], strict=True)
    ]
    for j in limited:
        least, most = ranges[system.inputs[j]]
        name = f"input_limits of {system.inputs[j]}"
        fences += [Barrier(held[j] - least, name), Barrier(most - held[j], name)]

    count = len(limited)
    rated = np.isfinite(rates)
    others = sp.Matrix(system.inputs)
    changed = system.replace(
        states=[*system.states, *held.values()],
        inputs=[speed.get(j, u) for j, u in enumerate(system.inputs)],
        dynamics=[
            *system.dynamics.xreplace({system.inputs[j]: held[j] + lead * speed[j] for j in limited}),
            *speed.values(),
        ],
        measurement=[*system.measurement, *held.values()],
        start=sets.Box(
            [*system.start.center, *system.reference_input[limited]],
            np.pad(system.start.half_widths, (0, count)),
        ),
        input_limits=(np.where(rated, -rates, low), np.where(rated, rates, high)),
        reference_input=np.where(rated, 0.0, system.reference_input),
        input_rate_limits=None,
        input_constraints=[
            b - others.dot(a) for a, b in zip(normals[~on_held], limits[~on_held], strict=True)
        ],
        noise_gain=system.noise_gain.col_join(sp.zeros(count, system.noise_gain.cols)),
        noise_bound=system.noise_bound,
        disturbance_gain=gain.col_join(sp.zeros(count, gain.cols)),
        disturbance_bound=bounds,
        sensor_delay=0,
        sensor_period=[*system.sensor_period, *[1] * count],
        internal_states=0,
    )
    return start._replace(
        system=changed,
        constraints=(*start.constraints, *fences),
        limited=limited,
        overhang=overhang,
        slack=slack,
    )


def _with_rounding(start: Recast) -> Recast:
    """With a carried error q, the plant gets the choice c = u + r, and q gains r over the period.

    For a constant G, the state z = x − Δ·G·q then obeys dz/dt = f(z + Δ·G·q, u + r) − G·r. With G the input's
    gain, r cancels as far as that gain is constant. All of u, c, q and r are in the grid's coordinates.
    """
    system, grid = start.system, find_grid(start.system)
    assert system.input_choices is not None
    if (np.ptp(system.input_choices, axis=0) > system.input_rate_limits * system.dt).any():
        raise ValueError("to follow a plan, it must be free to switch between any two choices in each period")
    if grid is None:
        raise ValueError("it needs every combination of two values of each input among the usable choices")
    own_axes = np.array_equal(grid.basis, np.eye(len(system.inputs)))
    inputs = [u if own_axes else _Added(f"diagonal_{j}", real=True) for j, u in enumerate(system.inputs)]
    mixed = inputs if own_axes else sp.Matrix(grid.basis) * sp.Matrix(inputs)
    dynamics = system.dynamics.xreplace(dict(zip(system.inputs, mixed, strict=True)))
    low, high = grid.codes.min(axis=0), grid.codes.max(axis=0)
    reference = np.linalg.solve(grid.basis, system.reference_input)
    if system.delay and ((reference < low) | (reference > high)).any():
        raise ValueError("the reference_input must lie among the choices that a plan is rounded to")
    reference = np.clip(reference, low, high)

    ranged = {symbol: system.nominal_parameters[symbol] for symbol in system.structure.ranged}
    place = dict(zip([*system.states, *inputs], [*system.start.center, *reference], strict=True)) | ranged
    gain = symbolic.jacobian(dynamics, inputs).subs(place)
    slopes = symbolic.jacobian(system.measurement, system.states).subs(place)
    lever, reading_lever = (
        system.dt * np.array(matrix.subs(system.nominal_parameters), float)
        for matrix in (gain, slopes * gain)
    )

    def errors(name: str, sizes: Any) -> dict[sp.Symbol, float]:
        return {_Added(f"{name}_{j}", real=True): float(size) for j, size in enumerate(sizes)}

    def shifted(carried: dict[sp.Symbol, float]) -> dict[sp.Symbol, sp.Expr]:
        moves = system.dt * gain * sp.Matrix(list(carried))
        return {x: x + move for x, move in zip(system.states, moves, strict=True) if move != 0}

    half_gaps = grid.half_gaps * (1 + SINGLE_PRECISION)
    carried, later = errors("carried", half_gaps), errors("carried_on", half_gaps)
    jumps = errors("jump", 2 * half_gaps)
    # The recast system allows for rounding u and z to float32, but it is c and x that are rounded.
    precision = 2 * SINGLE_PRECISION * system.structure.rounded
    rounded = errors("rounded", precision * (np.maximum(-low, high) + 2 * half_gaps))
    offsets = np.abs(lever) @ half_gaps
    stored = errors("stored", 4 * system.state_rounding * offsets / system.dt)
    given = {u: u + jump + tiny for u, jump, tiny in zip(inputs, jumps, rounded, strict=True)}
    rates = (
        dynamics.xreplace(shifted(carried) | given) - gain * sp.Matrix(list(jumps)) + sp.Matrix(list(stored))
    )
    rates = rates.as_mutable()
    for position, velocity in (
        system.structure.positions.items() if system.integrator == "semi-implicit" else ()
    ):
        rates[position] = system.states[velocity].xreplace(shifted(later)) + list(stored)[position]
    ranges = dict(zip(inputs, zip(low, high, strict=True), strict=True))
    every = carried | later | jumps | rounded | stored
    pushes, push_bounds = _disturbance(system, rates, shifted(carried), every, ranges)

    noise = errors("noise", system.noise_bound)
    read = errors("read", SINGLE_PRECISION * np.abs(reading_lever) @ half_gaps)
    readings = (system.measurement + system.noise_gain * sp.Matrix(list(noise))).xreplace(shifted(carried))
    readings += sp.Matrix(list(read)) - system.dt * slopes * gain * sp.Matrix(list(carried))
    noises, noise_bounds = as_disturbance(
        readings, system.states, carried | noise | read, {}, system.parameters
    )

    changed = system.replace(
        inputs=inputs,
        dynamics=dynamics,
        input_choices=None,
        input_rate_limits=None,
        input_constraints=(),
        input_limits=(low, high),
        reference_input=reference,
        disturbance_gain=pushes,
        disturbance_bound=push_bounds,
        noise_gain=noises if noise_bounds else None,
        noise_bound=noise_bounds or 0.0,
    )
    moves = {x: (lever[i], half_gaps) for i, x in enumerate(system.states) if offsets[i]}
    constraints = tuple(_tightened(system, each, moves) for each in start.constraints)
    return start._replace(
        system=changed, constraints=constraints, grid=grid, lever=lever, reading_lever=reading_lever
    )


def _disturbance(
    system: System, rates: sp.Matrix, shift: dict[Any, Any], errors: dict[Any, float], inputs: dict[Any, Any]
) -> tuple[sp.Matrix, list[float]]:
    """A gain and a box for the errors in some rates, and for the declared disturbance at a shifted state."""
    bounds = np.broadcast_to(system.disturbance_bound, system.disturbance_gain.cols)
    pushes = {_Added(f"push_{j}", real=True): float(bound) for j, bound in enumerate(bounds)}
    total = rates + system.disturbance_gain.xreplace(shift) * sp.Matrix(list(pushes))
    gain, sizes = as_disturbance(list(total), system.states, errors | pushes, inputs, system.parameters)
    return (gain, sizes) if sizes else (sp.zeros(len(total), 1), [0.0])


def _tightened(system: System, constraint: Barrier, moves: dict[sp.Symbol, Any]) -> Barrier:
    """A constraint on the recast state that implies the declared one.

    `moves` has, for each state that differs from the true one, its row of the lever and the largest errors.
    Each function loses its steepest slope along each column of the lever, times that column's error.
    """
    bounds = {s: sp.Float(value) for s, value in system.constants.items() if s not in system.parameters}
    box = dict.fromkeys([*system.states, *constraint.parameters], (-np.inf, np.inf)) | dict(system.parameters)
    box |= {symbol: value for symbol, value in constraint.parameters.items() if isinstance(symbol, Own)}

    def tightened(function: sp.Expr) -> sp.Expr:
        function = function.xreplace(bounds)
        moved = [state for state in moves if function.has(state)]
        if not moved:
            return function
        slopes = symbolic.jacobian([function], moved) * sp.Matrix([moves[state][0] for state in moved])
        steepest = np.array([_steepest(slope, box) for slope in slopes])
        if not (steepest < _STEEPEST).all():
            raise ValueError(
                f'the slope of "{constraint.name}" in {moved[0]}, which each choice moves at once, has no '
                "bound. Those of barriers.box, half_space and keep_out have one"
            )
        return function - float(steepest @ moves[moved[0]][1])

    return constraint._restated(tightened)


def _steepest(slope: sp.Expr, box: dict[sp.Symbol, Any]) -> float:
    """The largest size of a slope. A direction's cosine is within ±1, even where it is undefined."""
    cosines = {part: sp.Dummy() for part in slope.atoms(norms.Cosine)}
    ends = symbolic.bounds_over([slope.xreplace(cosines)], box | dict.fromkeys(cosines.values(), (-1, 1)))
    return float(np.abs(ends).max())
