"""The paper's planar quadrotor, and barriers that it can keep with limited thrust and torque."""

from typing import NamedTuple

import sympy as sp

from safeshield import Barrier, System, barriers
from safeshield_envs.room import Room

STATES = X, Z, PITCH, VX, VZ, RATE = sp.symbols("x z pitch vx vz rate", real=True)
INPUTS = THRUST, TORQUE = sp.symbols("thrust torque", real=True)
MASS, INERTIA, GRAVITY = sp.symbols("mass inertia gravity", positive=True)
PARAMETERS = {MASS: 1.0, INERTIA: 0.25, GRAVITY: 9.81}  # kg, kg m², m/s²
WEIGHT = PARAMETERS[MASS] * PARAMETERS[GRAVITY]
DYNAMICS = [
    VX,
    VZ,
    RATE,
    THRUST * sp.sin(PITCH) / MASS,
    THRUST * sp.cos(PITCH) / MASS - GRAVITY,
    TORQUE / INERTIA,
]
DISTURBANCE_GAIN = [[0, 0], [0, 0], [0, 0], [1, 0], [0, 1], [0, 0]]


class Tuning(NamedTuple):
    """The barriers' free numbers behind the zonotope observer.

    Any positive values are safe. They decide how often the QP is feasible, and how cautious the shield is.
    """

    deceleration: float = 8.95  # m/s², towards a wall
    softness: float = 1.37  # m/s
    alpha: float = 2.88  # 1/s
    obstacle_deceleration: float = 8.5
    obstacle_softness: float = 0.264
    obstacle_alpha: float = 3.41
    floor_deceleration: float = 5.03
    floor_softness: float = 1.26
    floor_alpha: float = 4.41
    ceiling_deceleration: float = 4.33
    ceiling_softness: float = 2.1
    ceiling_alpha: float = 3.16
    lean: float = 0.659  # rad: the pitch at which the vehicle counts as turned to brake
    lead: float = 0.036  # s: how far ahead that pitch is taken
    width: float = 0.163  # rad: of the bend in the allowance
    linear: float = 1.75  # m/s of allowance for each radian still to turn
    quadratic: float = 0.303  # m/s for each radian squared
    tip: float = 1.08  # m/s for each radian squared of pitch, above an obstacle
    tilt: float = 0.905  # rad: the largest pitch
    tilt_rate: float = 10.6  # 1/s
    tilt_alpha: float = 9.38  # 1/s
    reference_thrust: float = 2.05  # N

    def barriers(self, system: System, room: Room) -> list[Barrier]:
        """The obstacles, left, right, floor, ceiling, and two limits on the pitch."""
        return make_barriers(system, room, self)


class MembershipTuning(NamedTuple):
    """The same behind the membership observer, and one more number. `Tuning` explains the others.

    This observer knows the pitch's rate well, so the barriers can look further ahead and allow more pitch.
    """

    deceleration: float = 5.0
    softness: float = 0.6
    alpha: float = 5.5
    obstacle_deceleration: float = 7.26
    obstacle_softness: float = 0.248
    obstacle_alpha: float = 6.0
    floor_deceleration: float = 6.99
    floor_softness: float = 1.67
    floor_alpha: float = 5.72
    ceiling_deceleration: float = 3.7
    ceiling_softness: float = 1.34
    ceiling_alpha: float = 4.77
    lean: float = 0.788
    lead: float = 0.0887
    width: float = 0.228
    linear: float = 1.07
    quadratic: float = 0.478
    tip: float = 1.13
    floor_tip: float = 1.06  # m/s for each radian squared of pitch, above the floor
    tilt: float = 1.18
    tilt_rate: float = 5.5
    tilt_alpha: float = 20.0  # at most 1/dt is used
    reference_thrust: float = 6.37

    def barriers(self, system: System, room: Room) -> list[Barrier]:
        """The obstacles, left, right, floor, ceiling, and two limits on the pitch."""
        return make_barriers(system, room, self._replace(tilt_alpha=min(self.tilt_alpha, 1 / system.dt)))


TUNINGS: dict[str, Tuning | MembershipTuning] = {"zonotope": Tuning(), "membership": MembershipTuning()}

_TILT_WEIGHT = 4.0  # A vehicle that tips over can brake for nothing, so the fallback guards the pitch first.
_NUMBERS = _LEAN, _LEAD, _WIDTH, _LINEAR, _QUADRATIC, _TIP, _FLOOR_TIP = sp.symbols(
    "lean lead width linear quadratic tip floor_tip", positive=True
)


def make_barriers(system: System, room: Room, tuning: Tuning | MembershipTuning) -> list[Barrier]:
    """Braking barriers for the obstacles and the four sides, and two that limit the pitch."""
    pitch_soon = PITCH + _LEAD * RATE

    def turning(constraint: Barrier) -> sp.Expr:
        """The speed lost while leaning away from the constraint."""
        outward = constraint.h.diff(X)
        to_turn = barriers.ramp(outward * (_LEAN * outward - pitch_soon), _WIDTH)
        return _LINEAR * to_turn + _QUADRATIC * to_turn**2

    def brake(
        constraint: Barrier, deceleration: float, softness: float, alpha: float, allowance: sp.Expr
    ) -> Barrier:
        used = sorted(allowance.free_symbols & set(_NUMBERS), key=str)
        values = {symbol: getattr(tuning, symbol.name) for symbol in used}
        return barriers.braking(
            system, constraint, deceleration, softness, allowance, alpha=alpha, parameters=values
        )

    def round_obstacle(obstacle: Barrier) -> Barrier:
        righting = (
            _TIP * barriers.ramp(obstacle.h.diff(Z), _WIDTH) * pitch_soon**2
        )  # Above it, thrust must point up.
        return brake(
            obstacle,
            tuning.obstacle_deceleration,
            tuning.obstacle_softness,
            tuning.obstacle_alpha,
            turning(obstacle) + righting,
        )

    left, right, floor, ceiling = room.walls([X, Z])
    lost_lift = _FLOOR_TIP * pitch_soon**2 if isinstance(tuning, MembershipTuning) else sp.Integer(0)
    return [
        *map(round_obstacle, room.keep_outs([X, Z])),
        *(
            brake(wall, tuning.deceleration, tuning.softness, tuning.alpha, turning(wall))
            for wall in (left, right)
        ),
        brake(floor, tuning.floor_deceleration, tuning.floor_softness, tuning.floor_alpha, lost_lift),
        brake(
            ceiling, tuning.ceiling_deceleration, tuning.ceiling_softness, tuning.ceiling_alpha, sp.Integer(0)
        ),
        *(
            barriers.high_order(system, side, tuning.tilt_rate, alpha=tuning.tilt_alpha, weight=_TILT_WEIGHT)
            for side in barriers.box([PITCH], -tuning.tilt, tuning.tilt)
        ),
    ]
