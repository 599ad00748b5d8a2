"""Whether a shield's error sets hold the true states, for many samples at once.

`error_set.contains` takes far longer than the shield's own step. So a replay copies the shield's state after
each reading, and decides nearly all samples here, by arrays. The rest are left to `contains`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safeshield.native import Block
from safeshield.runtime.loop import State
from safeshield_agents.data.model import wrap

_TOLERANCE = 1e-7  # relative to the half-widths, as in `contains`
_NEWTON_STEPS = 24
_NO_BOUND = 1e300  # the half-width of a set that has overflowed


class Judged(NamedTuple):
    """Each array has a row a sample."""

    half_widths: np.ndarray
    outside: np.ndarray
    undecided: np.ndarray
    """Where neither of the others can be relied on."""


def judge(states: Block[State], errors: np.ndarray, angles: list[int]) -> Judged:
    """Compare the first `len(errors)` of a shield's `states` with the truth less the estimate.

    NaN is a state that was not recorded. Unless only the last ones are, just the box is judged.
    """
    count = len(errors)
    belief = states.rows["belief"][:count]
    outer, estimates, coarse = belief["outer"], belief["estimate"], belief["coarse"]
    generators, size = outer["generators"], errors.shape[1]
    ellipsoid, nested = outer["ellipsoid"], belief["nested"]
    offsets = estimates - outer["center"]

    widths = np.abs(generators).sum(axis=2) + np.abs(offsets)
    widths[nested | coarse] = belief["half_widths"][nested | coarse]
    widths[ellipsoid] = np.linalg.norm(generators[ellipsoid, :, :size], axis=2)
    widths[ellipsoid & coarse] = belief["half_widths"][ellipsoid & coarse, :1]
    overflowed = ~np.isfinite(estimates + belief["half_widths"] + generators.sum(axis=2)).all(axis=1)
    widths[overflowed] = _NO_BOUND
    outside = (np.abs(errors) > widths * (1 + _TOLERANCE) + 1e-12).any(axis=1)

    known = ~np.isnan(errors)
    leading = known[:, 0] & (known[:, 1:] <= known[:, :-1]).all(axis=1)
    shaped = leading & ~outside & ~overflowed
    errors = np.nan_to_num(errors)
    ball = shaped & ellipsoid & coarse
    outside[ball] = np.linalg.norm(errors[ball], axis=1) > widths[ball, 0] * (1 + _TOLERANCE)
    shaped &= ~coarse
    for polygon in states.column("belief", "polygons")[:count].T if nested.any() else ():
        outside |= shaped & nested & _outside_polygon(polygon, errors, known, widths)

    undecided = (belief["audit"]["lost"] != 0) & states.rows["port"]["verdict"]["assured"][:count]
    for rows, round_set in ((shaped & ~outside & ellipsoid, True), (shaped & ~outside & ~ellipsoid, False)):
        spanning, points = generators[rows, :, : size if round_set else None], errors[rows]
        if not round_set:
            points = np.where(nested[rows, None], wrap(points + offsets[rows], angles), points)
            if (extra := np.abs(offsets[rows]) * ~nested[rows, None]).any():
                spanning = np.concatenate([spanning, extra[..., None] * np.eye(size)], axis=2)
        inside, outside[rows] = _spans(spanning * known[rows, :, None], points * known[rows], round_set)
        undecided[rows] |= ~(inside | outside[rows])
    turns = np.fmax(widths, outer["half_widths"])[:, angles] >= np.pi  # Another turn might be inside.
    return Judged(widths, outside, undecided | (outside & turns.any(axis=1)))


def _outside_polygon(
    polygon: np.ndarray, errors: np.ndarray, known: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Whether the error of the polygon's two states is to the right of one of its anticlockwise edges."""
    pair, counts = [polygon["position"][0], polygon["rate"][0]], polygon["count"][:, None]
    x, y = polygon["x"][:, : counts.max()], polygon["y"][:, : counts.max()]
    vertices = np.arange(x.shape[1])
    following = np.where(vertices + 1 < counts, vertices + 1, 0)
    along_x = np.take_along_axis(x, following, axis=1) - x
    along_y = np.take_along_axis(y, following, axis=1) - y
    inward = along_x * (errors[:, pair[1], None] - y) - along_y * (errors[:, pair[0], None] - x)
    slack = _TOLERANCE * widths[:, pair].prod(axis=1)[:, None] + 1e-12 * (np.abs(along_x) + np.abs(along_y))
    return ((inward < -slack) & (vertices < counts)).any(axis=1) & known[:, pair].all(axis=1)


def _spans(generators: np.ndarray, points: np.ndarray, round_set: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each row, whether G·ξ = p is proved to have a solution in the unit box (or ball), and to have none.

    A solution proves the one, and a direction λ with λ·p > ‖Gᵀλ‖₁ the other. Both come from Newton's method
    on G·tanh(Gᵀλ) = p, which has a root just where p is strictly inside. Its first step is least squares,
    which settles an ellipsoid.
    """
    inside, outside = np.zeros((2, len(points)), bool)
    scales = np.maximum(np.abs(generators).sum(axis=2), 1e-300)
    generators, points = generators / scales[..., None], points / scales
    rows, direction = np.arange(len(points)), np.zeros_like(points)
    pulls = np.zeros_like(generators[:, 0])
    for _ in range(1 if round_set else _NEWTON_STEPS):
        weights = np.tanh(pulls)
        slopes = 1 - weights**2
        matrix = (generators * slopes[:, None]) @ generators.swapaxes(1, 2) + 1e-13 * np.eye(points.shape[1])
        step = np.linalg.solve(matrix, points[..., None] - generators @ weights[..., None])
        change = (step.swapaxes(1, 2) @ generators)[:, 0]
        weights += slopes * change
        solves = np.abs((generators @ weights[..., None])[..., 0] - points).max(axis=1) <= _TOLERANCE
        small = np.linalg.norm(weights, 2 if round_set else np.inf, axis=1) <= 1 + _TOLERANCE
        direction += step[..., 0]
        pulls += change
        support = np.linalg.norm(pulls, 2 if round_set else 1, axis=1)
        inside[rows] = solves & small
        outside[rows] = ((direction * points).sum(axis=1) > support * (1 + 10 * _TOLERANCE)) & ~inside[rows]
        left = ~(inside | outside)[rows]
        if not left.any():
            break
        rows, generators, points, direction, pulls = (
            a[left] for a in (rows, generators, points, direction, pulls)
        )
    return inside, outside
