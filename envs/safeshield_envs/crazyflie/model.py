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
SOFTNESS = 0.2  # m/s
ALPHA = 8.0  # 1/s

_POSITION = sp.Matrix(sp.symbols("x y z", real=True))
_VELOCITY = sp.Matrix(sp.symbols("vx vy vz", real=True))
_FILTERED = sp.Matrix(sp.symbols("ax ay az", real=True))
_COMMAND = sp.Matrix(sp.symbols("ux uy uz", real=True))
_LAG = sp.Symbol("command_lag", positive=True)
_PUSH, _DECELERATION, _SOFTNESS = sp.symbols("push deceleration softness", positive=True)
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
    # Along a normal: the most that the disturbance pushes, and the least that is left to brake with.
    surfaces = list(zip(_WALLS, walls, np.repeat(bound, 2), np.repeat(spare, 2), strict=True))
    for number, (*center, radius) in enumerate(room.obstacles, start=1):
        ball = barriers.keep_out(point, center, radius + RADIUS)
        surfaces.append((f"obstacle {number}", ball, np.linalg.norm(bound), spare.min()))
    return [_barrier(*surface) for surface in surfaces]


def _barrier(name: str, surface: Barrier, push: float, spare: float) -> Barrier:
    """The braking barrier on q = ρ + τ·ρ', for the clearance ρ. While q is at least 0, so is ρ.

    Looking τ ahead cancels the filter's lag: for a wall, q' = w + τ·d and w' = u + d, where w = v + τ·a.
    """
    ahead = surface.h + _LAG * _rate(surface.h)
    h = _rate(ahead) - _LAG * _PUSH + barriers.stopping_speed(ahead, _DECELERATION, _SOFTNESS)
    values = {_PUSH: push, _DECELERATION: BRAKING_SHARE * spare, _SOFTNESS: SOFTNESS}
    return Barrier(
        h, name, alpha=ALPHA, parameters=surface.parameters | values, conditions=[ahead, surface.h]
    )


def _rate(function: sp.Expr) -> sp.Expr:
    """The rate, with no disturbance, of a function of position and velocity."""
    slopes = sp.Matrix([function]).jacobian([*_POSITION, *_VELOCITY])
    return sp.expand_mul(slopes.dot([*(_VELOCITY + _LEAD * _FILTERED), *_FILTERED]))
