"""The barrier for a wheeled robot, which cannot move sideways. docs/barriers.md derives it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from safeshield.barriers.barrier import DEFAULT_ALPHA, Barrier, Own
from safeshield.barriers.builders import as_barrier, derived, ramp
from safeshield.barriers.drive import Drive, read_drive
from safeshield.bounds import kinks, norms
from safeshield.declaration import checks, symbolic
from safeshield.declaration.structure import length
from safeshield.system import System

# These decide feasibility and caution, not safety. They were chosen on the robots of docs/results.md.
_TURN_A_PERIOD = 0.2  # rad: the bounds on a faster turn are too loose to count on
_ALPHA = 2.5  # for each rad/s of turn rate, up to
_MOST_ALPHA = 5.0  # 1/s: a larger one passes more of the estimate's noise into the rows
_TURN_SURPLUS = 1.5  # by which a full turn outruns the drift
_LEAST_LOOK = 0.05  # of the turning radius
_TRACK_SHARE = 0.15  # of half the track: the rows bound each wheel apart, which loses some of a turn
_BRAKING_SHARE = 0.6  # of the spare acceleration
_DETOUR, _DETOUR_AT_REST = 12.0, 8.0  # full turns that are asked for when a full drive is denied
_QUICK_DAMPING = 1.0  # 1/s: from here on, a robot's stop is dominated by its damping
_SPIN_CAUTION = 1.4  # for a robot that can build up a spin, in which its turning resists no slip
_LEAST_SLOPE = sp.Rational(1, 10)  # keeps the normal defined where a constraint is flat


def steering(
    system: System,
    constraint: Barrier | sp.Expr,
    pose: Sequence[sp.Expr],
    caution: float = 1.0,
    detour: bool = True,
    **options: Any,
) -> Barrier:
    """For a constraint ρ ≥ 0 on the position of a wheeled robot: keep clear of it, and steer round it.

        h = ρ − look_ahead·(1 + cos ψ) − stopping distance

    ψ is the angle by which the robot's heading misses the nearest point of the boundary. Neither term is
    ever negative, so h ≥ 0 implies ρ ≥ 0. All numbers are chosen from the model, its limits and its bounds.

    Args:
        system: A robot that can stop and turn on the spot. Its inputs set its speed and turn rate, its wheel
            speeds, or the derivatives of any of these. It need not be able to reverse.
        constraint: ρ, as from `keep_out`, `half_space` or `box`; or an expression or an inequality.
        pose: The states x and y, and the heading in rad, anticlockwise from the x axis.
        caution: Scales the room that is kept for slip and noise. Try more if steps are infeasible.
        detour: Whether a policy that drives at the boundary is turned to pass it. Without that it gets
            the nearest safe input, and so tends to park.

    >>> from safeshield import barriers, sets
    >>> x, y, heading, speed, turn = sp.symbols("x y heading speed turn")
    >>> pose, rates = [x, y, heading], [speed * sp.cos(heading), speed * sp.sin(heading), turn]
    >>> robot = System(pose, [speed, turn], rates, pose, dt=0.05, start=sets.Box([0, 0, 0], 0.1),
    ...                input_limits=([0, -2], [1, 2]))
    >>> steering(robot, barriers.keep_out([x, y], [2, 0], 0.3), pose).alpha
    5.0
    """
    source, caution = as_barrier(constraint, options), checks.number("caution", caution, positive=True)
    x, y, heading = _checked_pose(system, pose)
    slope, normal = _slope_and_normal(system, source, x, y)
    drive, values = read_drive(system, x, y, heading), dict[sp.Symbol, float]()
    speed, turn = drive.speed, drive.turn

    lead = 1.0  # The turn rate that a unit of `turn.direction` is worth
    if not turn.direct:  # The inputs reach the heading that the robot will have a little later.
        lead = 1 / max(turn.damping, math.sqrt(turn.spare))
        caution *= _SPIN_CAUTION if turn.damping < _QUICK_DAMPING else 1
        heading += _own("turn_lead", lead, values) * turn.rate
    turn_rate = min(lead * turn.spare, _TURN_A_PERIOD / system.dt)
    facing = -normal[0] * sp.cos(heading) - normal[1] * sp.sin(heading)

    drift = drive.slip + sum(source.moving.values())
    stop = _stop(drive, facing, drift, caution, system.dt, values)
    look_ahead = _look_ahead(drive, drift, stop, turn_rate, system.dt)
    h = source.h - slope * (_own("look_ahead", caution * look_ahead, values) * (1 + facing) + stop.distance)

    # A lower rate makes the robot give way sooner to a boundary that moves.
    alpha = min(_ALPHA * turn_rate, _MOST_ALPHA) / (2 if source.moving else 1)
    chosen = {"alpha": alpha} if source.alpha == DEFAULT_ALPHA else {}  # The constraint's own one stands.
    result = derived(h, system, source, [], values, chosen | options)
    if checks.flag("detour", detour):
        gain = (_DETOUR if speed.direct else _DETOUR_AT_REST) * turn_rate / lead / stop.full_drive
        forward = speed.direction / np.linalg.norm(speed.direction)
        result._detour = tuple(forward.tolist()), tuple((gain * turn.direction).tolist())
    return result


class _Stop(NamedTuple):
    distance: sp.Expr  # m, never negative
    full_drive: float  # m/s: what full drive takes from dh/dt, head-on and from rest
    disturbance: float  # m/s: the same for a disturbance of the speed


def _stop(
    drive: Drive, facing: sp.Expr, drift: float, caution: float, dt: float, values: dict[sp.Symbol, float]
) -> _Stop:
    """The room to brake in. A reserve of speed covers the drift, and the error of the estimated speed."""
    speed = drive.speed
    if speed.direct:
        return _Stop(sp.Integer(0), speed.most, 0.0)
    closing = speed.rate * facing
    reserve = caution * (1.4 * drift + 0.7 * math.sqrt(speed.most * drive.noise) + speed.most * dt / 4)
    width = _own("reserve", reserve, values)
    if speed.damping >= _QUICK_DAMPING or speed.spare <= 0:
        coasting = 1.2 / speed.damping
        distance, at_rest = _own("coasting_time", coasting, values) * ramp(closing, width), coasting / 2
    else:
        deceleration = _BRAKING_SHARE * speed.spare
        distance = ramp(closing + width, width / 2) ** 2 / (2 * _own("deceleration", deceleration, values))
        at_rest = reserve / deceleration
    return _Stop(distance, at_rest * speed.most, at_rest * speed.disturbance)


def _look_ahead(drive: Drive, drift: float, stop: _Stop, turn_rate: float, dt: float) -> float:
    """In m. Side-on, driving does not change ρ, so look_ahead·turn_rate alone must outrun the drift."""
    needed = _TURN_SURPLUS * (drift + stop.disturbance) / turn_rate + 0.1 * stop.full_drive * dt
    if drive.speed.direct:
        needed += _TRACK_SHARE * drive.half_track
    return max(needed, _LEAST_LOOK * stop.full_drive / turn_rate)


def _own(name: str, value: float, values: dict[sp.Symbol, float]) -> sp.Symbol:
    symbol = Own(name, positive=True)
    values[symbol] = float(value)
    return symbol


def _checked_pose(system: System, pose: Sequence[sp.Expr]) -> tuple[sp.Symbol, sp.Symbol, sp.Expr]:
    x, y, heading = symbolic.column("pose", pose, 3)
    used = {x, y, *heading.free_symbols}
    if len(used) != 3 or not used <= set(system.states) or heading.has(x, y):
        raise ValueError(
            f"pose must be three of the states {system.states}: x, y and the heading, not {pose}."
        )
    if heading.diff(*heading.free_symbols) not in (1, -1, 1.0, -1.0):
        raise ValueError(
            f"The heading {heading} must be in radians: a state, or a constant plus or minus one."
        )
    return x, y, heading


def _slope_and_normal(
    system: System, source: Barrier, x: sp.Symbol, y: sp.Symbol
) -> tuple[sp.Expr, Sequence[sp.Expr]]:
    """∇ρ, as a length that is never negative times a vector that is never longer than 1."""
    used = source.h.free_symbols & set(system.states)
    if not used or used - {x, y}:
        raise ValueError(
            f'steering needs a constraint on the position {x}, {y} alone, but "{source.name}" is {source.h}. '
            "Give the shield a limit on the speed or the turn rate as it is."
        )
    gradient = list(symbolic.jacobian([source.h], [x, y]))
    if any(part.has(kinks.Step) for part in gradient):
        raise ValueError(
            f'"{source.name}" has a kink, where its normal jumps. {symbolic.kink_advice(source.h)}'
        )
    if not (slope := length(gradient)).has(x, y):
        return slope, [part / slope for part in gradient]
    parts = (*gradient, _LEAST_SLOPE)
    return norms.Length(*parts), [norms.Cosine(*parts), norms.Cosine(parts[1], parts[0], parts[2])]
