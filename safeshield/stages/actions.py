"""From an env's actions to the plant's inputs, and back."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from safeshield.bounds import intervals
from safeshield.bounds.intervals import Span
from safeshield.native import Block, Items, Record, array, kernel, math

SINGLE_PRECISION = 2.0**-22
"""Covers an input that is rounded to float32, in proportion to its size."""


class Axis(Record):
    """One action. It is clipped to `actions`, and its map to an input is linear on each side of 0."""

    actions: Span
    inputs: Span  # what the ends of `actions` give
    neutral: float  # the input for action 0
    falling: float  # the slope below 0
    rising: float


class Scale(Record):
    """What actions mean."""

    axes: Items[Axis] = array("inputs")
    single: bool  # the plant gets the action in single precision


def normalised(limits: tuple[np.ndarray, np.ndarray], neutral: ArrayLike) -> Block[Scale]:
    """Actions in which 0 is the neutral input and ±1 are the limits. An unlimited input keeps its unit."""
    below, above = neutral - limits[0], limits[1] - neutral
    units = [np.where(np.isfinite(below + above) & (side > 0), side, 1.0) for side in (below, above)]
    return _scale((-below / units[0], above / units[1]), limits, neutral, tuple(units), len(below))


def physical(low: np.ndarray, high: np.ndarray, dtype: DTypeLike = np.float64) -> Block[Scale]:
    """Actions from `low` to `high` that are the inputs themselves, and reach the plant as this type."""
    scale = _scale((low, high), (low, high), 0.0, (1.0, 1.0), len(low))
    scale.first.single = np.dtype(dtype) == np.float32
    return scale


def _scale(actions: tuple, inputs: tuple, neutral: ArrayLike, slopes: tuple, size: int) -> Block[Scale]:
    scale = Block(Scale, {"inputs": size})
    axes = scale.rows["axes"][0]
    axes["actions"]["low"], axes["actions"]["high"] = actions
    axes["inputs"]["low"], axes["inputs"]["high"] = inputs
    axes["neutral"], (axes["falling"], axes["rising"]) = neutral, slopes
    return scale


@kernel
def to_input(axis: Axis, action: float) -> float:
    """An action beyond its range is clipped."""
    return intervals.clip(axis.inputs, axis.neutral + action * (axis.rising if action >= 0 else axis.falling))


@kernel
def to_action(axis: Axis, value: float) -> float:
    return (value - axis.neutral) / (axis.rising if value >= axis.neutral else axis.falling)


@kernel
def rounding(scale: Scale) -> float:
    """By what share of its size the input that the plant gets may differ from the one that was chosen."""
    return SINGLE_PRECISION if scale.single else intervals.PAD


@kernel
def to_single(value: float) -> float:
    return np.float64(np.float32(value))


@kernel
def to_single_within(value: float, limits: Span) -> float:
    """In single precision, rounded the other way if the nearest would pass a limit."""
    nearest = to_single(value)
    excess = nearest - intervals.clip(limits, nearest)
    return to_single(nearest - math.copysign(nearest * SINGLE_PRECISION / 2, excess)) if excess else nearest
