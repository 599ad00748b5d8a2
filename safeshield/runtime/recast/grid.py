"""A full grid among a system's choices, to which a continuous input can be rounded one axis at a time."""

from typing import NamedTuple

import numpy as np

from safeshield.declaration import inputs
from safeshield.system import System

_DIGITS = 9  # codes that agree to so many digits of their range are one level


class Grid(NamedTuple):
    """Some of the choices, which are basis·code for every combination of the levels of each axis.

    Attributes:
        basis: Shape (inputs, inputs).
        members: Shape (points, inputs): those choices.
        codes: The same shape.
        half_gaps: For each axis, half the widest gap between two levels: the most that rounding changes.
    """

    basis: np.ndarray
    members: np.ndarray
    codes: np.ndarray
    half_gaps: np.ndarray


def find_grid(system: System) -> Grid | None:
    """The widest along the inputs' own axes, or for two inputs along the diagonals, as for arrow keys."""
    assert system.input_choices is not None
    usable = np.unique(system.input_choices[inputs.meets(system.input_rows, system.input_choices)], axis=0)
    bases = [np.eye(usable.shape[1])]
    if not np.ptp(usable, axis=0).all():
        return None
    if usable.shape[1] == 2:
        bases.append(np.ptp(usable, axis=0)[:, None] / 4 * np.array([[1, 1], [1, -1]]))
    grids = [grid for basis in bases if (grid := _along(basis, usable))]
    return max(grids, key=_volume, default=None)


def _volume(grid: Grid) -> float:
    return abs(np.linalg.det(grid.basis)) * np.ptp(grid.codes, axis=0).prod()


def _along(basis: np.ndarray, choices: np.ndarray) -> Grid | None:
    """Drop the level with the fewest choices, one after another, until every combination is a choice."""
    codes = np.linalg.solve(basis, choices.T).T
    keys = np.round(codes / np.maximum(np.ptp(codes, axis=0), 1e-300), _DIGITS)
    kept = np.ones(len(keys), bool)
    while True:
        levels = [np.unique(column) for column in keys[kept].T]
        if min(map(len, levels)) < 2:
            return None
        if np.prod([float(len(axis)) for axis in levels]) == kept.sum():
            gaps = [np.diff(np.unique(column)).max() for column in codes[kept].T]
            return Grid(basis, choices[kept], codes[kept], np.array(gaps) / 2)
        on_level = [
            (kept & (keys[:, j] == level), len(axis))
            for j, axis in enumerate(levels)
            for level in axis
            if len(axis) > 2
        ]
        if not on_level:
            return None
        kept &= ~min(on_level, key=lambda each: each[0].sum() * each[1])[0]
