"""Where a vehicle may be: inside a box, outside some balls."""

from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from safeshield import Barrier, barriers
from safeshield.declaration import checks
from safeshield.declaration.frozen import Frozen


class Room(Frozen):
    """A safe set over the position coordinates, which are the leading states.

    Args:
        low: The walls' coordinates on one side, in metres.
        high: Those on the other.
        obstacles: A row for each ball: its centre, then its radius.
    """

    def __init__(self, low: ArrayLike, high: ArrayLike, obstacles: ArrayLike = ()) -> None:
        self.low = checks.vector("the room's low limits", low)
        self.high = checks.vector("the room's high limits", high, len(self.low))
        if (self.low >= self.high).any():
            raise ValueError(f"The room's limits are {self.low} to {self.high}: low must be below high.")
        rows, width = checks.array("obstacles", obstacles), len(self.low) + 1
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

    def walls(self, position: Sequence[sp.Expr], radius: float = 0.0) -> list[Barrier]:
        """A constraint for each side, the low one first, on the centre of a vehicle of this radius."""
        return barriers.box(position, self.low + radius, self.high - radius)

    def keep_outs(self, position: Sequence[sp.Expr], radius: float = 0.0) -> list[Barrier]:
        """The same for each obstacle."""
        return [
            barriers.keep_out(position, row[:-1], row[-1] + radius, f"obstacle {i}")
            for i, row in enumerate(self.obstacles)
        ]

    def clearance(self, center: np.ndarray, half_widths: np.ndarray) -> float:
        """The least distance from a box of positions to a surface, in m. Below 0, part of it is unsafe."""
        offsets = np.maximum(np.abs(self.obstacles[:, :-1] - center) - half_widths, 0)
        balls = np.linalg.norm(offsets, axis=1) - self.obstacles[:, -1]
        return float(min(*(center - half_widths - self.low), *(self.high - center - half_widths), *balls))

    def narrowest_gap(self) -> float:
        """The least distance from an obstacle to a wall or another obstacle, in m. Below 0, they overlap."""
        centers, radii = self.obstacles[:, :-1], self.obstacles[:, -1:]
        between = np.linalg.norm(centers[:, None] - centers, axis=2) - radii - radii.T
        np.fill_diagonal(between, np.inf)
        gaps = np.hstack([centers - self.low - radii, self.high - centers - radii, between])
        return float(gaps.min(initial=np.inf))


def limits(name: str, value: ArrayLike) -> np.ndarray:
    """An option that is a pair (low, high)."""
    pair = checks.vector(name, value, 2)
    if pair[0] >= pair[1]:
        raise ValueError(f"{name} must be (low, high) with low below high, not {value!r}.")
    return pair
