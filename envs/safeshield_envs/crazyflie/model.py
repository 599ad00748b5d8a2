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
SOFTNESS = 0.05  # m/s; above δ/2 times any deceleration, so the lead cannot carry p over a surface
ALPHA = 45.0  # 1/s

_ODDS_PER_SPEED, _ODDS_PER_SWING = sp.Rational(2, 3), sp.Rational(1, 20)
_SWING_ROUNDING, _ODDS_ROUNDING = sp.Rational(1, 4), sp.Rational(1, 20)

_POSITION = sp.Matrix(sp.symbols("x y z", real=True))
_VELOCITY = sp.Matrix(sp.symbols("vx vy vz", real=True))
_FILTERED = sp.Matrix(sp.symbols("ax ay az", real=True))
_COMMAND = sp.Matrix(sp.symbols("ux uy uz", real=True))
_LAG = sp.Symbol("command_lag", positive=True)
_PUSH = sp.Symbol("push", nonnegative=True)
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
    point = list(_POSITION - _LEAD * _VELOCITY)  # Its rate is exactly v.
    walls = barriers.box(point, room.low + RADIUS, room.high - RADIUS)
    bound = np.asarray(system.disturbance_bound)
    surfaces = list(zip(_WALLS, walls, np.repeat(bound, 2), np.repeat(spare, 2), strict=True))
    # An obstacle's normal may point anywhere, and no direction has less to spare than the worst axis.
    for number, (*center, radius) in enumerate(room.obstacles, start=1):
        ball = barriers.keep_out(point, center, radius + RADIUS)
        surfaces.append((f"obstacle {number}", ball, bound.max(), spare.min()))
    return [_braking_barrier(*surface) for surface in surfaces]


def _braking_barrier(name: str, surface: Barrier, push: float, spare: float) -> Barrier:
    """h = n·v + s(ρ) − I, for a surface at clearance ρ with unit normal n. s is the stopping speed.

    I is the speed that is lost while the filter swings round to brake. A long stop loses all of
    b = τ·(push + deceleration − n·a); a short one is over before the swing is, and loses only a share. The
    odds of that share are a fit to the exact answer, which has no closed form. Safety does not rest on the
    fit: any I ≥ 0 makes h ≥ 0 imply ρ' ≥ −s(ρ). It decides only feasibility and caution.
    """
    normal = sp.Matrix([surface.h]).jacobian(_POSITION)
    speed = barriers.stopping_speed(surface.h, _DECELERATION, _SOFTNESS)
    unit = _DECELERATION * _LAG  # m/s; `swing` is b in this unit
    swing = barriers.ramp(1 + (_PUSH - normal.dot(_FILTERED)) / _DECELERATION, _SWING_ROUNDING)
    odds = barriers.ramp(_ODDS_PER_SPEED * speed / unit + _ODDS_PER_SWING * swing**2, _ODDS_ROUNDING)
    h = normal.dot(_VELOCITY) + speed - unit * swing * (1 - 1 / (1 + odds))
    values = {_PUSH: push, _DECELERATION: BRAKING_SHARE * spare, _SOFTNESS: SOFTNESS}
    return Barrier(h, name, alpha=ALPHA, parameters=surface.parameters | values, conditions=[surface.h])
