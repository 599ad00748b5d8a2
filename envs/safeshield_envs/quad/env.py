"""A quadrotor in a room with obstacles."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from safeshield import Barrier, System, _checks, sets
from safeshield_envs.quad import model
from safeshield_envs.room import Room, limits
from safeshield_envs.vehicle import Task, VehicleEnv

if TYPE_CHECKING:
    from safeshield_envs.canvas import Canvas

_START = sets.Box([-3.5, 4, 0, 0, 0, 0], [0.05, 1, 0.1, 0.2, 0.2, 0.1])
_NOISE_BOUND = (0.05, 0.05, math.radians(5))
_DISGUISE = [[1, 0], [0, 1], [1, 0]]  # Seem further from the danger, and pitched away from it.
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
    | End | a violation, or 500 steps of 0.02 s |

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
        tuning: New values, by name, for the barriers' free numbers (`model.Tuning`).
        options: Those of `VehicleEnv`.
    """

    def __init__(
        self,
        *,
        obstacles: ArrayLike = ((0.0, 4.0, 1.0),),
        x_limits: ArrayLike = (-6.0, 6.0),
        z_limits: ArrayLike = (0.0, 9.0),
        goal: ArrayLike = (3.5, 4.0),
        thrust_limit: float = 25.0,
        torque_limit: float = 10.0,
        noise_bound: ArrayLike = _NOISE_BOUND,
        disturbance_bound: float = 2.0,
        start: sets.Box | None = None,
        tuning: Mapping[str, float] | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(tuning, Mapping | None):
            raise ValueError(f"tuning must map names to numbers, as in {{'alpha': 5.0}}, not {tuning!r}.")
        self._tuning = model.Tuning(
            **{
                _checks.choice("A name in tuning", name, model.Tuning._fields): _checks.number(
                    name, value, positive=True
                )
                for name, value in (tuning or {}).items()
            }
        )
        thrust = _checks.number("thrust_limit", thrust_limit)
        if thrust <= model.WEIGHT:
            raise ValueError(
                f"thrust_limit must be above the weight of {model.WEIGHT} N, not {thrust_limit!r}."
            )
        torque = _checks.number("torque_limit", torque_limit, positive=True)
        system = System(
            states=model.STATES,
            inputs=model.INPUTS,
            dynamics=model.DYNAMICS,
            measurement=model.STATES[:3],
            dt=0.02,
            start=_START if start is None else start,
            input_limits=([0, -torque], [thrust, torque]),
            noise_bound=noise_bound,
            disturbance_gain=model.DISTURBANCE_GAIN,
            disturbance_bound=_checks.number("disturbance_bound", disturbance_bound, minimum=0),
            parameters=model.PARAMETERS,
            reference_input=[self._tuning.reference_thrust, 0],
        )
        low, high = np.transpose([limits("x_limits", x_limits), limits("z_limits", z_limits)])
        room = Room(low, high, obstacles)
        task = Task(_checks.vector("goal", goal, 2), 0.5)
        super().__init__(system, room, task, [model.WEIGHT, 0.0], _DISGUISE, **options)

    @cached_property
    def barriers(self) -> list[Barrier]:
        """The obstacles, left, right, floor, ceiling, and two limits on the pitch."""
        return model.make_barriers(self.system, self.room, self._tuning)

    def _view(self) -> tuple[ArrayLike, ArrayLike, tuple[str, str], bool]:
        return self.room.low, self.room.high, ("x", "z"), True

    def _draw(self, canvas: "Canvas") -> None:
        from safeshield_envs.canvas import DANGER, GOAL, TRUTH

        canvas.rectangle(self.room.low, self.room.high, "white")
        canvas.disc(self.goal, self._task.tolerance, GOAL)
        for obstacle in self.room.obstacles:
            canvas.disc(obstacle[:2], obstacle[2], DANGER)
        position, pitch = self.state[:2], self.state[2]
        along, up = _ARM * np.array([[math.cos(pitch), -math.sin(pitch)], [math.sin(pitch), math.cos(pitch)]])
        canvas.line(position + np.array([-along + up / 3, -along, along, along + up / 3]), TRUTH)
