"""The double integrator's symbols, and its barriers."""

from typing import NamedTuple

import sympy as sp

from safeshield import Barrier, System, barriers
from safeshield_envs.room import Room

POSITION, VELOCITY, ACCELERATION = sp.symbols("position velocity acceleration", real=True)


class Tuning(NamedTuple):
    """The barriers' free numbers. Any positive values are safe."""

    braking_share: float = 0.8  # of the acceleration that is left after the disturbance
    least_softness: float = 0.7  # m/s: about the span of the velocity error
    steepest: float = 2.0  # 1/s: the stopping speed's slope at the wall, which multiplies the position error
    alpha: float = 10.0  # 1/s; at most 1/dt is used

    def barriers(self, system: System, room: Room) -> list[Barrier]:
        """A braking barrier for each wall."""
        limit = system.input_limits[1][0]
        deceleration = self.braking_share * max(limit - system.disturbance_bound, 0.1 * limit)
        softness = max(self.least_softness, deceleration / self.steepest)
        return [
            barriers.braking(system, wall, deceleration, softness, alpha=min(self.alpha, 1 / system.dt))
            for wall in room.walls([POSITION])
        ]


TUNINGS = {"zonotope": Tuning(), "membership": Tuning()}
