"""Policies that do the task with an LQR and leave safety to the shield."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from safeshield_envs.policies.vehicles import VehiclePilot


class GoalSeeker:
    """Heads straight for the goal, through whatever is in the way. The Crazyflie's goal is its reference."""

    view = None

    def __init__(self, pilot: VehiclePilot) -> None:
        self._pilot = pilot

    def reset(self, seeds: Sequence[int]) -> None:
        """Nothing is remembered."""

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return self._pilot.do_task(observations)


class WaypointSeeker:
    """Goes to a waypoint first: over the first obstacle or, with none, back for a run-up."""

    view = None

    _HEADROOM = 1.5  # m above the obstacle, if the ceiling allows
    _REACHED = 0.1  # of the room's shortest side, along x alone: a steady wind can hold the LQR off the point

    def __init__(self, pilot: VehiclePilot) -> None:
        self._pilot = pilot
        room = pilot.layout.room
        self._near = self._REACHED * np.min(room.high - room.low)
        self._waypoint = (room.low + room.high) / 2
        if len(room.obstacles):
            *center, radius = room.obstacles[0]
            top = center[-1] + radius
            self._waypoint = np.array([*center[:-1], top + min(self._HEADROOM, (room.high[-1] - top) / 2)])
        else:
            self._waypoint[0] = (room.low[0] + self._waypoint[0]) / 2

    def reset(self, seeds: Sequence[int]) -> None:
        """Start again for the waypoint."""
        self._passed = np.zeros(len(seeds), dtype=bool)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        pilot = self._pilot
        self._passed |= np.abs(pilot.position(observations)[:, 0] - self._waypoint[0]) < self._near
        detour = pilot.go_to(observations, self._waypoint)
        return np.where(self._passed[:, None], pilot.do_task(observations), detour)
