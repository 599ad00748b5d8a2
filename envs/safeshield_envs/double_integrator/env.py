"""A cart between two walls."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from safeshield import Gaussian, Shield, System, sets
from safeshield.declaration import checks
from safeshield_envs.design import Design
from safeshield_envs.double_integrator import feasibility
from safeshield_envs.double_integrator.model import ACCELERATION, POSITION, TUNINGS, VELOCITY
from safeshield_envs.room import Room
from safeshield_envs.tuned import Served
from safeshield_envs.vehicle import VehicleEnv

if TYPE_CHECKING:
    from safeshield_envs.canvas import Canvas

_TOLERANCE = 0.15  # m
_PARKED_SPEED = 0.25  # m/s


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
    | End | a violation, or 500 steps |

    Args:
        wall: The distance from the origin to each wall, in m.
        goal: Where to park, in m. By default 0.1 m short of the wall.
        acceleration_limit: In m/s².
        noise_bound: In m.
        disturbance_bound: In m/s².
        start: The start set; by default within 0.1 m and 0.1 m/s of rest at the origin.
        dt: The period, in s.
        delay: Whole periods before an action takes effect.
        tuning: New values, by name, for the barriers' free numbers (`model.Tuning`); or "auto", to search.
        options: Those of `SafeObsEnv`.
    """

    def __init__(
        self,
        *,
        wall: float = 2.0,
        goal: float | None = None,
        acceleration_limit: float = 2.0,
        noise_bound: ArrayLike | Gaussian = 0.02,
        disturbance_bound: float = 0.2,
        start: sets.Box | None = None,
        dt: float = 0.02,
        delay: int = 0,
        tuning: Mapping[str, float] | str | None = None,
        **options: Any,
    ) -> None:
        wall = checks.number("wall", wall, positive=True)
        limit = checks.number("acceleration_limit", acceleration_limit, positive=True)
        system = System(
            states=[POSITION, VELOCITY],
            inputs=[ACCELERATION],
            dynamics=[VELOCITY, ACCELERATION],
            measurement=[POSITION],
            dt=dt,
            delay=delay,
            start=sets.Box([0, 0], 0.1) if start is None else start,
            input_limits=(-limit, limit),
            noise_bound=noise_bound,
            precision="double",
            disturbance_gain=[0, 1],
            disturbance_bound=checks.number("disturbance_bound", disturbance_bound, minimum=0),
        )
        target, parked = wall - 0.1 if goal is None else goal, [_PARKED_SPEED - abs(VELOCITY)]
        room, design = Room([-wall], [wall]), Design(TUNINGS, tuning)
        super().__init__(system, room, design, target, _TOLERANCE, parked, [0.0], **options)

    def check_shield(self, shield: Shield) -> None:
        """Warn if Approach 2 is not proven to stay feasible. The proof is of the env's usual barriers."""
        super().check_shield(shield)
        if not self._has_new_barriers():
            feasibility.check(shield, float(self.room.high[0]))

    def _served(self) -> list[Served]:
        """The proof of feasibility judges the other options."""
        return [Served("delay, in seconds,", self.system.delay * self.system.dt, 0, most=0.2)]

    def _view(self) -> tuple[ArrayLike, ArrayLike, tuple[str, str], bool]:
        wall = self.room.high[0]
        speed = math.sqrt(3 * wall * self.system.input_limits[1][0])
        return [-wall, -speed], [wall, speed], ("position", "velocity"), False

    def _draw(self, canvas: "Canvas") -> None:
        from safeshield_envs.canvas import GOAL, TRUTH

        low, high, *_ = self._view()
        canvas.rectangle(low, high, "white")
        reach = np.array([_TOLERANCE, _PARKED_SPEED])
        parked = np.array([self.goal[0], 0])
        canvas.rectangle(parked - reach, parked + reach, GOAL)
        canvas.line([[self.room.low[0], 0], [self.room.high[0], 0]], "#bbbbbb", 1)
        canvas.line([[self.state[0], 0], self.state], TRUTH, 1)
        canvas.rectangle([self.state[0] - 0.02, -0.06], [self.state[0] + 0.02, 0.06], TRUTH)
