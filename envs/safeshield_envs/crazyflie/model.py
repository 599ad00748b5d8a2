"""What the shield is told: a point mass behind the command filter, and a braking barrier for each surface.

    p' = v + (δ/2)·v'        v' = a + d        a' = (u − a)/τ

d is all that this leaves out: wind, the attitude loop's lag, and the sensor noise that the loop acts on.
PyBullet updates the velocity before the position, so over a sub-step δ the position leads the integral of
the velocity by δ·v/2. The model says so rather than count it as error.
"""

import numpy as np
import sympy as sp

from safeshield import Barrier, System, barriers, sets
from safeshield_envs.crazyflie.airframe import PHYSICS_RATE, RADIUS
from safeshield_envs.crazyflie.bounds import Settings
from safeshield_envs.crazyflie.episode import CONTROL_RATE
from safeshield_envs.crazyflie.sensors import ATTITUDE
from safeshield_envs.room import Room

BRAKING_SHARE = 0.8  # of the acceleration that is left after the worst disturbance
SOFTNESS = 0.05  # m/s
ALPHA = 45.0  # 1/s
BALL_SOFTNESS = 0.2  # m/s
BALL_ALPHA = 20.0  # 1/s

_ODDS_PER_SPEED, _ODDS_PER_SWING = sp.Rational(2, 3), sp.Rational(1, 20)
_SWING_ROUNDING, _ODDS_ROUNDING = sp.Rational(1, 4), sp.Rational(1, 20)

_POSITION = sp.Matrix(sp.symbols("x y z", real=True))
_VELOCITY = sp.Matrix(sp.symbols("vx vy vz", real=True))
_FILTERED = sp.Matrix(sp.symbols("ax ay az", real=True))
_COMMAND = sp.Matrix(sp.symbols("ux uy uz", real=True))
_LAG = sp.Symbol("command_lag", positive=True)
_PUSH, _SLIP = sp.symbols("push slip", nonnegative=True)
_DECELERATION, _SOFTNESS = sp.symbols("deceleration softness", positive=True)
_LEAD = sp.Rational(1, 2 * PHYSICS_RATE)
_WALLS = ("x min", "x max", "y min", "y max", "floor", "ceiling")


def reduced_system(settings: Settings, bound: np.ndarray, start: sets.Box) -> System:
    """The model above with |d| ≤ `bound` on each axis, measured by motion capture and the barometer."""
    return System(
        states=[*_POSITION, *_VELOCITY, *_FILTERED],
        inputs=list(_COMMAND),
        dynamics=[*(_VELOCITY + _LEAD * _FILTERED), *_FILTERED, *((_COMMAND - _FILTERED) / _LAG)],
        measurement=[*_POSITION, _POSITION[2]],
        dt=1 / CONTROL_RATE,
        start=sets.Box(np.pad(start.center, (0, 3)), np.pad(start.half_widths, (0, 3))),
        input_limits=(-settings.acceleration_limit, settings.acceleration_limit),
        noise_bound=settings.noise_bound[:ATTITUDE],
        disturbance_gain=sp.Matrix.vstack(_LEAD * sp.eye(3), sp.eye(3), sp.zeros(3)),
        disturbance_bound=bound,
        parameters={_LAG: settings.command_lag},
        internal_states=3,
    )


def room_barriers(system: System, room: Room) -> list[Barrier]:
    """A barrier for each wall, then for each obstacle, all moved in by the airframe's radius."""
    spare = system.input_limits[1] - system.disturbance_bound
    if spare.min() <= 0:
        raise ValueError(
            f"bounds {np.round(system.disturbance_bound, 3).tolist()} leave nothing to brake with at "
            f"acceleration_limit={system.input_limits[1][0]:g}. Raise the limit, or lower the bounds."
        )
    bound = np.asarray(system.disturbance_bound)
    walls = barriers.box(list(_POSITION), room.low + RADIUS, room.high - RADIUS)
    surfaces = zip(_WALLS, walls, np.repeat(bound, 2), np.repeat(spare, 2), strict=True)
    return [
        *(_wall_barrier(*surface) for surface in surfaces),
        *(_ball_barrier(system, f"obstacle {i}", ball, spare.min()) for i, ball in enumerate(room.obstacles)),
    ]


def _wall_barrier(name: str, wall: Barrier, push: float, spare: float) -> Barrier:
    """h = ρ' + s(ρ) − I, for a wall at clearance ρ with unit normal n, and the stopping speed s.

    I is the speed that is lost while the filter swings round to brake. A long stop loses all of
    b = τ·(push + deceleration − n·a); a short one is over before the swing is, and loses only a share. The
    odds of that share are a fit to the exact answer, which has no closed form. Safety does not rest on the
    fit: any I ≥ 0 makes h ≥ 0 imply ρ' ≥ −s(ρ). It decides only feasibility and caution.
    """
    normal = sp.Matrix([wall.h]).jacobian(_POSITION)
    least_rate = normal.dot(_VELOCITY + _LEAD * _FILTERED) - _LEAD * _PUSH
    speed = barriers.stopping_speed(wall.h, _DECELERATION, _SOFTNESS)
    unit = _DECELERATION * _LAG  # m/s; `swing` is b in this unit
    swing = barriers.ramp(1 + (_PUSH - normal.dot(_FILTERED)) / _DECELERATION, _SWING_ROUNDING)
    odds = barriers.ramp(_ODDS_PER_SPEED * speed / unit + _ODDS_PER_SWING * swing**2, _ODDS_ROUNDING)
    h = least_rate + speed - unit * swing * (1 - 1 / (1 + odds))
    values = wall.parameters | {_PUSH: push, _DECELERATION: BRAKING_SHARE * spare, _SOFTNESS: SOFTNESS}
    return Barrier(h, name, alpha=ALPHA, parameters=values, conditions=[wall.h])


def _ball_barrier(system: System, name: str, ball: np.ndarray, spare: float) -> Barrier:
    """h = q' + s(q), where q = ρ + τ·ρ' looks one time constant ahead. While q is at least 0, so is ρ.

    It is more cautious than a wall's barrier, which with a turning normal would take minutes to compile.
    Both rates are lower bounds: the lead takes at most `slip` from ρ', and the turning of the normal takes
    at most τ·slip²/(4·radius) from q'.
    """
    radius, bound = ball[3] + RADIUS, np.asarray(system.disturbance_bound)
    surface = barriers.keep_out(list(_POSITION), ball[:3], radius)
    normal = sp.Matrix([surface.h]).jacobian(_POSITION)
    ahead = surface.h + _LAG * (sp.factor_terms(normal.dot(_VELOCITY)) - _SLIP)
    least_rate = sp.factor_terms(normal.dot(_VELOCITY + _LAG * _FILTERED)) - _SLIP - _LAG * _PUSH
    h = least_rate + barriers.stopping_speed(ahead, _DECELERATION, _SOFTNESS)
    slip = float(_LEAD) * np.linalg.norm(system.input_limits[1] + bound)
    values = {
        _SLIP: slip,
        _PUSH: np.linalg.norm(bound) + slip**2 / (4 * radius),
        _DECELERATION: BRAKING_SHARE * spare,
        _SOFTNESS: BALL_SOFTNESS,
    }
    conditions = [ahead, surface.h]
    return Barrier(h, name, alpha=BALL_ALPHA, parameters=surface.parameters | values, conditions=conditions)
