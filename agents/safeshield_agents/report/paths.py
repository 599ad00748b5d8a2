"""Draw a room and the true paths through it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, Rectangle

from safeshield_agents.evaluation.catalogue import Layout
from safeshield_agents.report.figures import COLORS
from safeshield_envs.episodes import Trajectory

SAFE, CRASHED, TASK = COLORS[:3]
SOLID = "#c9ced6"
_WALL = 0.04  # drawn thickness, as a share of the room's width


def draw_room(axes: Axes, layout: Layout) -> None:
    """Walls, obstacles and the goal. A line is drawn against time, a plane as it is, a volume from above.

    Where the geometry is not known, it is the clearance against time.
    """
    if not layout.vehicle:
        axes.axhline(0, color="black", linewidth=0.6)
        axes.set(xlabel="time (s)", ylabel="clearance")
        return
    room = layout.room
    wall = _WALL * (room.high[0] - room.low[0])
    if layout.dimensions == 1:
        low, high = np.array([0.0, room.low[0]]), np.array([layout.horizon * layout.dt, room.high[0]])
        axes.set(xlabel="time (s)", ylabel="position (m)", xlim=(low[0], high[0]))
    else:
        low, high = room.low[:2], room.high[:2]
        upward = "z (m)" if layout.dimensions == 2 else "y (m)"
        axes.set(xlabel="x (m)", ylabel=upward, xlim=(low[0] - wall, high[0] + wall), aspect="equal")
    axes.set(facecolor=SOLID, ylim=(low[1] - wall, high[1] + wall))
    axes.add_patch(Rectangle(tuple(low), *(high - low), color="white", zorder=0))
    for obstacle in room.obstacles:
        axes.add_patch(Circle(tuple(obstacle[:2]), obstacle[-1], color=SOLID, linewidth=0, zorder=1))
    if layout.goal is not None:
        goal = layout.goal if layout.dimensions > 1 else (0.98 * high[0], *layout.goal)
        axes.plot(*goal, "*", color=TASK, markersize=12, zorder=5)


def draw_paths(axes: Axes, layout: Layout, trajectories: Iterable[Trajectory], **style: Any) -> None:
    """True paths: blue if safe, else orange with a cross at the first violation."""
    for trajectory in trajectories:
        times, points = layout.dt * np.arange(len(trajectory.states)), trajectory.states[:, :2]
        if not layout.vehicle:
            values = trajectory.clearance
            if np.isnan(values).all():
                values = trajectory.unsafe.cumsum()
                axes.set_ylabel("unsafe steps so far")
            points = np.column_stack([times, [values[0], *values]])
        elif layout.dimensions == 1:
            points = np.column_stack([times, points[:, 0]])
        unsafe = np.flatnonzero(trajectory.unsafe)
        color = CRASHED if unsafe.size else SAFE
        axes.plot(*points.T, **{"color": color, "linewidth": 0.9, "alpha": 0.7, **style})
        if unsafe.size:
            axes.plot(*points[unsafe[0] + 1], "x", color="black", markersize=5, zorder=6)
