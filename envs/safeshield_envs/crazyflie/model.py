"""What the shield is told: a point mass behind the command filter, and a braking barrier for each surface.

    p' = v + (δ/2)·v'        v' = a + d        a' = (u − a)/τ

d is all that this leaves out: wind, the attitude loop's lag, and the sensor noise that the loop acts on.
PyBullet updates the velocity before the position, so over a sub-step δ the position leads the integral of
the velocity by δ·v/2. The model says so rather than count it as error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from safeshield import Barrier, System, barriers, sets
from safeshield_envs.crazyflie.airframe import PHYSICS_RATE, RADIUS
from safeshield_envs.crazyflie.bounds import Settings
from safeshield_envs.crazyflie.episode import CONTROL_RATE
from safeshield_envs.crazyflie.sensors import ATTITUDE
from safeshield_envs.room import Room


class Tuning(NamedTuple):
    """The barriers' free numbers behind the zonotope observer. Any positive values are safe."""

    braking_share: float = 0.8  # of the acceleration that is left after the worst disturbance
    softness: float = 0.05  # m/s
    alpha: float = 45.0  # 1/s
    obstacle_softness: float = 0.2  # m/s
    obstacle_alpha: float = 20.0  # 1/s

    def barriers(self, system: System, room: Room) -> list[Barrier]:
        """A barrier for each wall, then for each obstacle, all moved in by the airframe's radius."""
        deceleration = self.braking_share * _spare(system).min()
        balls = zip(room.keep_outs(POSITION, RADIUS), room.obstacles[:, 3] + RADIUS, strict=True)
        return [
            *_wall_barriers(self, system, room),
            *(_look_ahead_barrier(self, system, *ball, deceleration) for ball in balls),
        ]


class MembershipTuning(NamedTuple):
    """The same behind the membership observer, where an obstacle's barrier has the form of a wall's."""

    braking_share: float = 0.8
    softness: float = 0.08
    alpha: float = 25.0
    obstacle_braking_share: float = 0.7
    obstacle_softness: float = 0.08
    obstacle_alpha: float = 25.0

    def barriers(self, system: System, room: Room) -> list[Barrier]:
        """A barrier for each wall, then for each obstacle, all moved in by the airframe's radius."""
        bound = np.asarray(system.disturbance_bound)
        values = {
            _WORST: bound.max(),
            _WORST_NORM: np.linalg.norm(bound),
            _DECELERATION: self.obstacle_braking_share * _spare(system).min(),
            _SOFTNESS: self.obstacle_softness,
        }
        return [
            *_wall_barriers(self, system, room),
            *(
                _braking_barrier(ball, ball.name, _WORST_NORM, values, self.obstacle_alpha)
                for ball in room.keep_outs(POSITION, RADIUS)
            ),
        ]


TUNINGS: dict[str, Tuning | MembershipTuning] = {"zonotope": Tuning(), "membership": MembershipTuning()}

_ODDS_PER_SPEED, _ODDS_PER_SWING = sp.Rational(2, 3), sp.Rational(1, 20)
_SWING_ROUNDING, _ODDS_ROUNDING = sp.Rational(1, 4), sp.Rational(1, 20)

POSITION = sp.symbols("x y z", real=True)
_VELOCITY = sp.Matrix(sp.symbols("vx vy vz", real=True))
_FILTERED = sp.Matrix(sp.symbols("ax ay az", real=True))
_COMMAND = sp.Matrix(sp.symbols("ux uy uz", real=True))
_LAG = sp.Symbol("command_lag", positive=True)
_WORST, _WORST_NORM, _SLIP = sp.symbols("push push_norm slip", nonnegative=True)
_DECELERATION, _SOFTNESS = sp.symbols("deceleration softness", positive=True)
_LEAD = sp.Rational(1, 2 * PHYSICS_RATE)
_WALLS = ("x min", "x max", "y min", "y max", "floor", "ceiling")


def reduced_system(settings: Settings, bound: np.ndarray, start: sets.Box) -> System:
    """The model above with |d| ≤ `bound` on each axis, measured by motion capture and the barometer."""
    return System(
        states=[*POSITION, *_VELOCITY, *_FILTERED],
        inputs=list(_COMMAND),
        dynamics=[*(_VELOCITY + _LEAD * _FILTERED), *_FILTERED, *((_COMMAND - _FILTERED) / _LAG)],
        measurement=[*POSITION, POSITION[2]],
        dt=1 / CONTROL_RATE,
        start=sets.Box(np.pad(start.center, (0, 3)), np.pad(start.half_widths, (0, 3))),
        input_limits=(-settings.acceleration_limit, settings.acceleration_limit),
        noise_bound=settings.noise_bound[:ATTITUDE],
        disturbance_gain=sp.Matrix.vstack(_LEAD * sp.eye(3), sp.eye(3), sp.zeros(3)),
        disturbance_bound=bound,
        parameters={_LAG: settings.command_lag},
        internal_states=3,
        precision="double",
    )


def _spare(system: System) -> np.ndarray:
    """The acceleration that is left on each axis after the worst disturbance, in m/s²."""
    spare = system.input_limits[1] - system.disturbance_bound
    if spare.min() <= 0:
        raise ValueError(
            f"bounds {np.round(system.disturbance_bound, 3).tolist()} leave nothing to brake with at "
            f"acceleration_limit={system.input_limits[1][0]:g}. Raise the limit, or lower the bounds."
        )
    return spare


def _wall_barriers(tuning: Tuning | MembershipTuning, system: System, room: Room) -> Iterator[Barrier]:
    bounds, spares = np.repeat(system.disturbance_bound, 2), np.repeat(_spare(system), 2)
    for name, wall, bound, spare in zip(_WALLS, room.walls(POSITION, RADIUS), bounds, spares, strict=True):
        values = {_WORST: bound, _DECELERATION: tuning.braking_share * spare, _SOFTNESS: tuning.softness}
        yield _braking_barrier(wall, name, _WORST, values, tuning.alpha)


def _braking_barrier(
    surface: Barrier, name: str, along_normal: sp.Symbol, values: dict[sp.Symbol, float], alpha: float
) -> Barrier:
    """h = ρ' + s(ρ) − I, for a surface at clearance ρ with unit normal n, and the stopping speed s.

    I is the speed that is lost while the filter swings round to brake. A long stop loses all of
    b = τ·(bound + deceleration − n·a); a short one is over before the swing is, and loses only a share. The
    odds of that share are a fit to the exact answer, which has no closed form. Safety does not rest on the
    fit: any I ≥ 0 makes h ≥ 0 imply ρ' ≥ −s(ρ). It decides only feasibility and caution. Safety does rest on
    `along_normal`, which must be at least n·d wherever n points.
    """
    normal = sp.Matrix([surface.h]).jacobian(POSITION)
    least_rate = normal.dot(_VELOCITY + _LEAD * _FILTERED) - _LEAD * along_normal
    speed = barriers.stopping_speed(surface.h, _DECELERATION, _SOFTNESS)
    unit = _DECELERATION * _LAG  # m/s; `swing` is b in this unit
    swing = barriers.ramp(1 + (_WORST - normal.dot(_FILTERED)) / _DECELERATION, _SWING_ROUNDING)
    odds = barriers.ramp(_ODDS_PER_SPEED * speed / unit + _ODDS_PER_SWING * swing**2, _ODDS_ROUNDING)
    h = least_rate + speed - unit * swing * (1 - 1 / (1 + odds))
    return Barrier(h, name, alpha=alpha, parameters=surface.parameters | values, conditions=[surface.h])


def _look_ahead_barrier(
    tuning: Tuning, system: System, surface: Barrier, radius: float, deceleration: float
) -> Barrier:
    """h = q' + s(q), where q = ρ + τ·ρ' looks one time constant ahead. While q is at least 0, so is ρ.

    It is cautious, because q' allows at all times for the worst disturbance over a whole time constant.
    Both rates are lower bounds: the lead takes at most `slip` from ρ', and the turning of the normal takes
    at most τ·slip²/(4·radius) from q'.
    """
    bound = np.asarray(system.disturbance_bound)
    normal = sp.Matrix([surface.h]).jacobian(POSITION)
    ahead = surface.h + _LAG * (sp.factor_terms(normal.dot(_VELOCITY)) - _SLIP)
    least_rate = sp.factor_terms(normal.dot(_VELOCITY + _LAG * _FILTERED)) - _SLIP - _LAG * _WORST
    h = least_rate + barriers.stopping_speed(ahead, _DECELERATION, _SOFTNESS)
    slip = float(_LEAD) * np.linalg.norm(system.input_limits[1] + bound)
    values = {
        _SLIP: slip,
        _WORST: np.linalg.norm(bound) + slip**2 / (4 * radius),
        _DECELERATION: deceleration,
        _SOFTNESS: tuning.obstacle_softness,
    }
    conditions = [ahead, surface.h]
    return Barrier(
        h,
        surface.name,
        alpha=tuning.obstacle_alpha,
        parameters=surface.parameters | values,
        conditions=conditions,
    )
