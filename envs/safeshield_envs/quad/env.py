"""A quadrotor in a room with obstacles."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from safeshield import Gaussian, System, sets
from safeshield.declaration import checks
from safeshield.observers import Observer
from safeshield_envs.design import Design
from safeshield_envs.quad import model
from safeshield_envs.room import Room, limits
from safeshield_envs.tuned import Served
from safeshield_envs.vehicle import VehicleEnv

if TYPE_CHECKING:
    from safeshield_envs.canvas import Canvas

_START = sets.Box([-3.5, 4, 0, 0, 0, 0], [0.05, 1, 0.1, 0.2, 0.2, 0.1])
_NOISE_BOUND = (0.05, 0.05, math.radians(5))
_TOLERANCE = 0.5  # m
_ARM = 0.3  # m, in pictures only: safety is judged on the centre, as in the paper


class QuadEnv(VehicleEnv):
    """Fly a planar quadrotor round an obstacle, seeing only its noisy position and pitch.

    | | |
    |---|---|
    | State | x, z (m), pitch (rad), vx, vz (m/s), pitch rate (rad/s) |
    | Action | thrust, with 0 at hover; torque; ±1 are the limits |
    | Observation | x, z and pitch, plus noise |
    | Safe set | inside the limits, outside the obstacles |
    | Success | within 0.5 m of `goal` |
    | Reward | (max(0, 1 − distance/room's diagonal) + exp(−distance/1 m))/2, and 0 outside the safe set |
    | End | a violation, or 500 steps |

    Args:
        obstacles: Any number of discs (x, z, radius), in m.
        x_limits: The walls, in m.
        z_limits: The floor and ceiling, in m.
        goal: (x, z), in m.
        thrust_limit: In N, above the weight of 9.81 N. The least thrust is 0.
        torque_limit: In N m.
        noise_bound: For x, z (m) and pitch (rad).
        disturbance_bound: The Euclidean norm of the acceleration, in m/s².
        start: The start set; by default nearly at rest at x = −3.5 m, with z from 3 to 5 m.
        dt: The period, in s.
        delay: Whole periods before an action takes effect.
        tuning: New values, by name, for the barriers' free numbers (`model.Tuning`); or "auto", to search.
        options: Those of `SafeObsEnv`.
    """

    # So the adversarial noise shows the vehicle pitched away from the danger, even while it has no thrust.
    _linearised_at = {model.PITCH: 0, model.THRUST: model.MASS * model.GRAVITY}  # noqa: RUF012
    _takes_predictive = False

    def __init__(
        self,
        *,
        obstacles: ArrayLike = ((0.0, 4.0, 1.0),),
        x_limits: ArrayLike = (-6.0, 6.0),
        z_limits: ArrayLike = (0.0, 9.0),
        goal: ArrayLike = (3.5, 4.0),
        thrust_limit: float = 25.0,
        torque_limit: float = 10.0,
        noise_bound: ArrayLike | Gaussian = _NOISE_BOUND,
        disturbance_bound: float = 2.0,
        start: sets.Box | None = None,
        dt: float = 0.02,
        delay: int = 0,
        tuning: Mapping[str, float] | str | None = None,
        **options: Any,
    ) -> None:
        design = Design(model.TUNINGS, tuning)
        thrust = checks.number("thrust_limit", thrust_limit)
        if thrust <= model.WEIGHT:
            raise ValueError(
                f"thrust_limit must be above the weight of {model.WEIGHT} N, not {thrust_limit!r}."
            )
        torque = checks.number("torque_limit", torque_limit, positive=True)
        system = System(
            states=model.STATES,
            inputs=model.INPUTS,
            dynamics=model.DYNAMICS,
            measurement=model.STATES[:3],
            dt=dt,
            delay=delay,
            start=_START if start is None else start,
            input_limits=([0, -torque], [thrust, torque]),
            noise_bound=noise_bound,
            disturbance_gain=model.DISTURBANCE_GAIN,
            disturbance_bound=checks.number("disturbance_bound", disturbance_bound, minimum=0),
            parameters=model.PARAMETERS,
            precision="double",
            reference_input=[design.changes.get("reference_thrust", model.Tuning().reference_thrust), 0],
        )
        low, high = np.transpose([limits("x_limits", x_limits), limits("z_limits", z_limits)])
        room = Room(low, high, obstacles)
        super().__init__(system, room, design, goal, _TOLERANCE, [], [model.WEIGHT, 0.0], **options)

    def _system_for(self, observer: str | Observer) -> System:
        """The reference thrust is tuned too. With a delay the plant gets it at first, so it must stay."""
        reference = [self._tuning(observer).reference_thrust, 0]
        if self.system.delay or np.array_equal(reference, self.system.reference_input):
            return self.system
        return self.system.replace(reference_input=reference)

    def _served(self) -> list[Served]:
        system = self.system
        thrust, torque = system.input_limits[1]
        noise = (system.noise_bound / _NOISE_BOUND).max()
        return [
            Served("thrust_limit", thrust, 25, least=22),
            Served("torque_limit", torque, 10, least=8),
            Served("disturbance_bound", float(system.disturbance_bound), 2, most=2.3),
            Served("noise_bound, as a multiple of the default,", noise, 1, most=1.15),
            Served("dt", system.dt, 0.02, most=0.04),
            Served("delay, in seconds,", system.delay * system.dt, 0, most=0.04),
        ]

    def _served_room(self) -> list[Served]:
        (width, height), radii = self.room.high - self.room.low, self.room.obstacles[:, -1]
        return [
            Served("the width of x_limits", width, 12, 6, 18),
            Served("the height of z_limits", height, 9, 6, 13),
            Served("the largest radius in obstacles", max(radii, default=1), 1, most=2),
            Served("the narrowest gap beside obstacles", min(self.room.narrowest_gap(), 3), 3, least=1.5),
        ]

    def _view(self) -> tuple[ArrayLike, ArrayLike, tuple[str, str], bool]:
        return self.room.low, self.room.high, ("x", "z"), True

    def _draw(self, canvas: "Canvas") -> None:
        from safeshield_envs.canvas import DANGER, GOAL, TRUTH

        canvas.rectangle(self.room.low, self.room.high, "white")
        canvas.disc(self.goal, _TOLERANCE, GOAL)
        for obstacle in self.room.obstacles:
            canvas.disc(obstacle[:2], obstacle[2], DANGER)
        position, pitch = self.state[:2], self.state[2]
        along, up = _ARM * np.array([[math.cos(pitch), -math.sin(pitch)], [math.sin(pitch), math.cos(pitch)]])
        canvas.line(position + np.array([-along + up / 3, -along, along, along + up / 3]), TRUTH)
