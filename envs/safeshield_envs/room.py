"""Where a vehicle may be: inside a box, outside some balls."""

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from safeshield import _checks
from safeshield._native import Record, kernel, record
from safeshield.barriers import Barrier, keep_out


class Room:
    """A safe set over the position coordinates, which are the leading states.

    Args:
        low: The walls' coordinates on one side, in metres.
        high: Those on the other.
        obstacles: A row for each ball: its centre, then its radius.
    """

    def __init__(self, low: ArrayLike, high: ArrayLike, obstacles: ArrayLike = ()) -> None:
        self.low = _checks.vector("the room's low limits", low)
        self.high = _checks.vector("the room's high limits", high, len(self.low))
        if (self.low >= self.high).any():
            raise ValueError(f"The room's limits are {self.low} to {self.high}: low must be below high.")
        rows, width = _checks.array("obstacles", obstacles), len(self.low) + 1
        self.obstacles = rows.reshape(0, width) if rows.size == 0 else rows.copy()
        if (
            self.obstacles.shape[1:] != (width,)
            or not np.isfinite(rows).all()
            or (self.obstacles[:, -1] <= 0).any()
        ):
            raise ValueError(
                f"obstacles must be a list of rows, each a centre of {width - 1} finite numbers and then a "
                f"radius above 0, not {obstacles!r}."
            )

    def keep_outs(self, position: Sequence[sp.Expr]) -> list[Barrier]:
        """A constraint for each obstacle."""
        return [
            keep_out(position, row[:-1], row[-1], f"obstacle {i}") for i, row in enumerate(self.obstacles)
        ]

    def layout(self, obstacles: int) -> np.dtype:
        """The record type that `clearance` reads. It ends in a table."""
        size = (len(self.low),)
        ball = record(center=size, radius=float)
        return record(low=size, high=size, normal=size, count=int, obstacles=[ball, max(obstacles, 1)])

    def fill(self, room: Record) -> None:
        """Write the room into a record."""
        count = room["count"] = len(self.obstacles)
        room["low"], room["high"] = self.low, self.high
        room["obstacles"]["center"][:count] = self.obstacles[:, :-1]
        room["obstacles"]["radius"][:count] = self.obstacles[:, -1]


def limits(name: str, value: ArrayLike) -> np.ndarray:
    """An option that is a pair (low, high)."""
    pair = _checks.vector(name, value, 2)
    if pair[0] >= pair[1]:
        raise ValueError(f"{name} must be (low, high) with low below high, not {value!r}.")
    return pair


@kernel
def clearance(room: Record, state: Record) -> float:
    """The distance to the nearest boundary, negative outside. Leaves the way to safety in `room.normal`."""
    least = math.inf
    for i in range(len(room.low)):
        above, below = state[i] - room.low[i], room.high[i] - state[i]
        if min(above, below) < least:
            least = min(above, below)
            for k in range(len(room.low)):
                room.normal[k] = math.copysign(1.0, below - above) if k == i else 0.0
    for j in range(room.count):
        ball, distance = room.obstacles[j], 0.0
        for i in range(len(room.low)):
            distance += (state[i] - ball.center[i]) ** 2
        distance = math.sqrt(distance)
        if distance - ball.radius < least:
            least = distance - ball.radius
            for i in range(len(room.low)):
                room.normal[i] = (state[i] - ball.center[i]) / max(distance, 1e-12)
    return least
