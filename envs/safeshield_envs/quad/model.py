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
    """The barriers' free numbers, as `examples/tune_quad.py` found them.

    Any positive values are safe. They decide how often the QP is feasible, and how cautious the shield is.
    """

    deceleration: float = 7.0  # m/s², towards a wall
    softness: float = 1.1  # m/s
    alpha: float = 6.5  # 1/s
    obstacle_deceleration: float = 7.0
    obstacle_softness: float = 1.1
    obstacle_alpha: float = 6.5
    floor_deceleration: float = 7.0
    ceiling_deceleration: float = 7.0
    vertical_softness: float = 1.1
    vertical_alpha: float = 6.5
    lean: float = 0.63  # rad: the pitch at which the vehicle counts as turned to brake
    lead: float = 0.06  # s: how far ahead that pitch is taken
    width: float = 0.37  # rad: of the bend in the allowance
    linear: float = 2.0  # m/s of allowance for each radian still to turn
    quadratic: float = 0.3  # m/s for each radian squared
    tilt: float = 1.15  # rad: the largest pitch
    tilt_rate: float = 6.0  # 1/s
    tilt_alpha: float = 6.5  # 1/s
    reference_thrust: float = 5.0  # N


_TILT_WEIGHT = 4.0  # A vehicle that tips over can brake for nothing, so the fallback guards the pitch first.
_ALLOWANCE = _LEAN, _LEAD, _WIDTH, _LINEAR, _QUADRATIC = sp.symbols(
    "lean lead width linear quadratic", positive=True
)


def make_barriers(system: System, room: Room, tuning: Tuning) -> list[Barrier]:
    """Braking barriers for the obstacles and the four sides, and two that limit the pitch."""

    def turn_and_brake(constraint: Barrier, deceleration: float, softness: float, alpha: float) -> Barrier:
        outward = constraint.h.diff(X)
        to_turn = barriers.ramp(outward * (_LEAN * outward - PITCH - _LEAD * RATE), _WIDTH)
        allowance = _LINEAR * to_turn + _QUADRATIC * to_turn**2
        values = {symbol: getattr(tuning, symbol.name) for symbol in _ALLOWANCE}
        return barriers.braking(
            system, constraint, deceleration, softness, allowance, alpha=alpha, parameters=values
        )

    def brake(constraint: Barrier, deceleration: float) -> Barrier:
        return barriers.braking(
            system, constraint, deceleration, tuning.vertical_softness, alpha=tuning.vertical_alpha
        )

    left, right, floor, ceiling = barriers.box([X, Z], room.low, room.high)
    near_obstacles = tuning.obstacle_deceleration, tuning.obstacle_softness, tuning.obstacle_alpha
    return [
        *(turn_and_brake(obstacle, *near_obstacles) for obstacle in room.keep_outs([X, Z])),
        *(turn_and_brake(wall, tuning.deceleration, tuning.softness, tuning.alpha) for wall in (left, right)),
        brake(floor, tuning.floor_deceleration),
        brake(ceiling, tuning.ceiling_deceleration),
        *(
            barriers.high_order(system, side, tuning.tilt_rate, alpha=tuning.tilt_alpha, weight=_TILT_WEIGHT)
            for side in barriers.box([PITCH], -tuning.tilt, tuning.tilt)
        ),
    ]
