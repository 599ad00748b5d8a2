"""What a shielded env declares before any episode."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np

from safeshield import Barrier, System

if TYPE_CHECKING:
    from safeshield_envs.room import Room

_VEHICLES = ("DoubleIntegratorEnv", "QuadEnv", "CrazyflieEnv")
_UNLIMITED_ACTION = 10.0  # how hard a scripted policy pushes an input that has no limit


class ActionRange(NamedTuple):
    """Converts between an env's actions and shares from −1 to 1 of their range."""

    center: np.ndarray
    half_width: np.ndarray

    @classmethod
    def of(cls, space: Any) -> ActionRange:
        """The range of a `Box`."""
        low, high = (np.ravel(end).astype(float) for end in (space.low, space.high))
        low, high = (np.where(np.abs(end) < 1e30, end, np.nan) for end in (low, high))
        low = np.where(np.isnan(low), np.fmin(high, 0) - _UNLIMITED_ACTION, low)
        high = np.where(np.isnan(high), np.fmax(low, 0) + _UNLIMITED_ACTION, high)
        return cls((high + low) / 2, (high - low) / 2)

    def action(self, shares: np.ndarray) -> np.ndarray:
        """Shares (..., inputs) as actions."""
        return self.center + self.half_width * shares

    def shares(self, actions: np.ndarray) -> np.ndarray:
        """Actions (..., inputs) as shares."""
        return (actions - self.center) / np.where(self.half_width > 0, self.half_width, 1.0)


class Layout(NamedTuple):
    """The model, the barriers and the episode's length; for a built-in vehicle also its geometry.

    `vehicle` is then the name of its class, and the leading `dimensions` states are its position.
    """

    system: System
    barriers: Sequence[Barrier]
    actions: ActionRange
    horizon: int
    vehicle: str = ""
    room: Room = None  # type: ignore[assignment]
    goal: np.ndarray | None = None
    neutral_input: np.ndarray = None  # type: ignore[assignment]

    @classmethod
    def of(cls, env: gym.Env, horizon: int, geometry: bool = True) -> Layout:
        """Read a shielded env. Without `geometry`, a built-in vehicle is taken as any other plant."""
        shield, raw = env.get_wrapper_attr("shield"), env.unwrapped
        layout = cls(shield.system, shield.barriers, ActionRange.of(env.action_space), horizon)
        if not (geometry and type(raw).__name__ in _VEHICLES):
            return layout
        known = {name: getattr(raw, name, None) for name in ("room", "goal", "neutral_input")}
        return layout._replace(vehicle=type(raw).__name__, **known)  # type: ignore[arg-type]

    @property
    def dimensions(self) -> int:
        """1 on a line, 2 in a plane, 3 in a volume, and 0 where the geometry is not known."""
        return len(self.room.low) if self.vehicle else 0

    @property
    def dt(self) -> float:
        """Seconds a step."""
        return self.system.dt
