"""A `SystemEnv` with a room, a goal, tuned barriers and a picture: the double integrator or quadrotor."""

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from safeshield import ShieldWrapper, System
from safeshield.declaration import checks
from safeshield.declaration.frozen import read_only
from safeshield_envs.batch import Batch
from safeshield_envs.design import Design
from safeshield_envs.room import Room
from safeshield_envs.simulation.env import SystemEnv
from safeshield_envs.tuned import TunedEnv

if TYPE_CHECKING:
    from safeshield_envs.canvas import Canvas

_DIAGONAL, _TOLERANCE = sp.symbols("diagonal tolerance", positive=True)
_TRIAL = 10.0  # s, the length of the episodes that judge a tuning
_NOT_OPTIONS = ("barriers", "success", "task_parameters", "violation_reward", "neutral_input")


class VehicleEnv(TunedEnv, SystemEnv):
    """Bring the position, which is the leading states, within `tolerance` metres of `goal`.

    The reward is never negative and is 0 outside the safe set, so that a crash cannot pay.

    Args:
        system: The plant.
        room: The safe set.
        design: The barriers.
        goal: In m.
        tolerance: In m.
        also: Further conditions of success.
        neutral_input: The input for an action of 0.
        options: Those of `SafeObsEnv`, and `substeps`.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 50}  # noqa: RUF012
    fixed_attributes = SystemEnv.fixed_attributes | {"room"}

    def __init__(
        self,
        system: System,
        room: Room,
        design: Design,
        goal: ArrayLike,
        tolerance: float,
        also: Sequence[sp.Basic],
        neutral_input: ArrayLike,
        /,
        **options: Any,
    ) -> None:
        self._check_options(options)
        self.room, self._design = room, design
        self.metadata = self.metadata | {
            "render_fps": round(1 / system.dt, 6) if 1 / system.dt % 1 else int(1 / system.dt)
        }
        position = system.states[: len(room.low)]
        target = sp.symbols(f"goal_:{len(position)}", real=True)
        distance = sp.sqrt(sum((p - t) ** 2 for p, t in zip(position, target, strict=True)))
        values = dict(zip(target, checks.vector("goal", goal, len(position)), strict=True))
        super().__init__(
            system,
            room.walls(position) + room.keep_outs(position),
            (sp.Max(0, 1 - distance / _DIAGONAL, evaluate=False) + sp.exp(-distance / (2 * _TOLERANCE))) / 2,
            success=[_TOLERANCE - distance, *also],
            task_parameters=values
            | {_DIAGONAL: float(np.linalg.norm(room.high - room.low)), _TOLERANCE: tolerance},
            violation_reward=0.0,
            neutral_input=neutral_input,
            **options,
        )

    @classmethod
    def _option_names(cls) -> list[str]:
        return [name for name in super()._option_names() if name not in _NOT_OPTIONS]

    @property
    def goal(self) -> np.ndarray:
        """Where to go, in m. A new one may be assigned at any time, as for a curriculum."""
        return read_only(self._simulator.model.first.task.values[: len(self.room.low)])

    @goal.setter
    def goal(self, value: ArrayLike) -> None:
        size = len(self.room.low)
        self._simulator.model.first.task.values[:size] = checks.vector("goal", value, size)

    def _trial(self, observer: str, values: Mapping[str, float], count: int, **signals: Any) -> Batch:
        twin = copy.copy(self)
        vars(twin).pop("barriers", None)  # They are of the tuning that the trial replaces.
        twin._design = Design(self._design.tunings, values)
        twin._noise_scale = twin._disturbance_scale = 1.0
        return Batch(ShieldWrapper(twin, observer=observer), count, round(_TRIAL / self.system.dt), **signals)

    def render(self) -> Any:
        """The vehicle in black; behind a shield also its estimate and error set in blue."""
        if self.render_mode is None:
            return None
        from safeshield_envs.canvas import Canvas  # Pillow is loaded only to draw

        canvas = Canvas(*self._view())
        self._draw(canvas)
        canvas.finish(self.overlay, self.state[:2], self._time(), self._episode.first.violated)
        return canvas.pixels()

    @abstractmethod
    def _view(self) -> tuple[ArrayLike, ArrayLike, tuple[str, str], bool]:
        """The picture's corners in the first two states, their names, and whether both have one scale."""

    @abstractmethod
    def _draw(self, canvas: "Canvas") -> None:
        """Draw the room, the goal and the vehicle."""
