"""A cart between two walls."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from safeshield import Barrier, Shield, System, _checks, barriers, sets
from safeshield_envs.double_integrator import feasibility
from safeshield_envs.room import Room
from safeshield_envs.vehicle import Task, VehicleEnv

if TYPE_CHECKING:
    from safeshield_envs.canvas import Canvas

_POSITION, _VELOCITY, _ACCELERATION = sp.symbols("position velocity acceleration", real=True)
_BRAKING_SHARE = 0.8  # of the acceleration that is left after the disturbance
_LEAST_SOFTNESS = 0.7  # m/s: about the span of the velocity error
_STEEPEST = 2.0  # 1/s: the stopping speed's slope at the wall, which multiplies the position error
_ALPHA = 10.0  # 1/s


class DoubleIntegratorEnv(VehicleEnv):
    """Park a cart just short of a wall, seeing only its noisy position.

    | | |
    |---|---|
    | State | position (m), velocity (m/s) |
    | Action | acceleration; ±1 is the limit |
    | Observation | position plus noise |
    | Safe set | position within ±`wall` |
    | Success | within 0.15 m of `goal`, slower than 0.25 m/s |
    | Reward | (max(0, 1 − distance/(2·wall)) + exp(−distance/0.3 m))/2, and 0 outside the safe set |
    | End | a violation, or 500 steps of 0.02 s |

    Args:
        wall: The distance from the origin to each wall, in m.
        goal: Where to park, in m. By default 0.1 m short of the wall.
        acceleration_limit: In m/s².
        noise_bound: In m.
        disturbance_bound: In m/s².
        start: The start set; by default within 0.1 m and 0.1 m/s of rest at the origin.
        options: Those of `VehicleEnv`.
    """

    def __init__(
        self,
        *,
        wall: float = 2.0,
        goal: float | None = None,
        acceleration_limit: float = 2.0,
        noise_bound: ArrayLike = 0.02,
        disturbance_bound: float = 0.2,
        start: sets.Box | None = None,
        **options: Any,
    ) -> None:
        wall = _checks.number("wall", wall, positive=True)
        limit = _checks.number("acceleration_limit", acceleration_limit, positive=True)
        system = System(
            states=[_POSITION, _VELOCITY],
            inputs=[_ACCELERATION],
            dynamics=[_VELOCITY, _ACCELERATION],
            measurement=[_POSITION],
            dt=0.02,
            start=sets.Box([0, 0], 0.1) if start is None else start,
            input_limits=(-limit, limit),
            noise_bound=noise_bound,
            disturbance_gain=[0, 1],
            disturbance_bound=_checks.number("disturbance_bound", disturbance_bound, minimum=0),
        )
        task = Task(_checks.vector("goal", wall - 0.1 if goal is None else goal, 1), 0.15, 0.25)
        super().__init__(system, Room([-wall], [wall]), task, [0.0], [[1.0]], **options)

    @cached_property
    def barriers(self) -> list[Barrier]:
        """A braking barrier for each wall."""
        limit = self.system.input_limits[1][0]
        deceleration = _BRAKING_SHARE * max(limit - self.system.disturbance_bound, 0.1 * limit)
        softness = max(_LEAST_SOFTNESS, deceleration / _STEEPEST)
        return [
            barriers.braking(self.system, wall, deceleration, softness, alpha=_ALPHA)
            for wall in barriers.box([_POSITION], self.room.low, self.room.high)
        ]

    def check_shield(self, shield: Shield) -> None:
        """Warn if Approach 2 is not proven to stay feasible with these options."""
        feasibility.check(shield, float(self.room.high[0]))

    def _view(self) -> tuple[ArrayLike, ArrayLike, tuple[str, str], bool]:
        wall = self.room.high[0]
        speed = math.sqrt(3 * wall * self.system.input_limits[1][0])
        return [-wall, -speed], [wall, speed], ("position", "velocity"), False

    def _draw(self, canvas: "Canvas") -> None:
        from safeshield_envs.canvas import GOAL, TRUTH

        low, high, *_ = self._view()
        canvas.rectangle(low, high, "white")
        reach = np.array([self._task.tolerance, self._task.parked_speed])
        parked = np.array([self.goal[0], 0])
        canvas.rectangle(parked - reach, parked + reach, GOAL)
        canvas.line([[self.room.low[0], 0], [self.room.high[0], 0]], "#bbbbbb", 1)
        canvas.line([[self.state[0], 0], self.state], TRUTH, 1)
        canvas.rectangle([self.state[0] - 0.02, -0.06], [self.state[0] + 0.02, 0.06], TRUTH)
