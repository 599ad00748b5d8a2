"""Which kind of plan serves a system: one on a single linear model, or one that is linearised along its path.

The first is many times faster. It is kept wherever its domain costs no room, speed or range.
"""

import contextlib
import functools
from collections.abc import Sequence

import numpy as np

from safeshield.approaches.predictive import store
from safeshield.approaches.predictive.design.constraints import OtherShape, Shape, read_shapes
from safeshield.approaches.predictive.nonlinear import store as nonlinear_store
from safeshield.approaches.predictive.store import Refusal, Stored
from safeshield.barriers import Barrier
from safeshield.native import items
from safeshield.system import System

_MOST_CURVED_STATES = 6  # Beyond this, the search for a linear model's domain is slow and seldom of use.
_LOST_ROOM = 0.03  # the share of a state's range that a domain may cut off
_CRUISE = 25  # periods: a cap on a speed costs nothing if, at the cap, the room is crossed in fewer


def choose(system: System, constraints: Sequence[Barrier]) -> Stored:
    """The design for these constraints. It raises a `ValueError` if there is none."""
    return _choose(system, tuple(constraints))


@functools.lru_cache(maxsize=16)
def _choose(system: System, constraints: tuple[Barrier, ...]) -> Stored:
    shapes = None
    with contextlib.suppress(OtherShape):
        shapes = read_shapes(system, constraints) if system.affine else None
    if shapes is None:
        return nonlinear_store.fetch(system, constraints)
    if "sensor_period" in system.features_in_use:  # Only the linear kind outlives a gap in the readings.
        return store.fetch(system, constraints)
    is_linear = nonlinear_store.is_linear(system, constraints)
    if not is_linear and len(system.states) > _MOST_CURVED_STATES:
        try:
            return nonlinear_store.fetch(system, constraints)
        except Refusal:
            with contextlib.suppress(Refusal):
                return store.fetch(system, constraints, advise=False)
            raise
    try:
        linear = store.fetch(system, constraints, advise=is_linear)
    except Refusal as refusal:
        if is_linear and refusal.lacks_room:
            raise
    else:
        with contextlib.suppress(Refusal):
            if not is_linear and (linear.cautions or _domain_costs(system, shapes, linear)):
                nonlinear = nonlinear_store.fetch(system, constraints)
                return linear if nonlinear.cautions else nonlinear
        return linear
    return nonlinear_store.fetch(system, constraints)


def _domain_costs(system: System, shapes: Sequence[Shape], linear: Stored) -> bool:
    """Whether a linear design's domain cuts into a state's range, or caps a speed that could be kept up."""
    model = linear.model.first
    domain_low, domain_high = items(model.domain_low), items(model.domain_high)
    low, high = _ranges(len(system.states), shapes)
    with np.errstate(invalid="ignore"):
        cuts = np.fmax(domain_low - low, high - domain_high) / (high - low)
    speeds = np.minimum(-domain_low, domain_high)
    crossings = [
        (high[position] - low[position]) / (speeds[velocity] * system.dt)
        for position, velocity in system.structure.positions.items()
        if np.isfinite(speeds[velocity]) and not np.isfinite(high[velocity] - low[velocity])
    ]
    is_capped = np.isfinite(domain_low) & np.isinf(low) | np.isfinite(domain_high) & np.isinf(high)
    confines = model.domain_costs_range or is_capped[list(system.structure.positions)].any()
    return bool(confines or (cuts > _LOST_ROOM).any() or max(crossings, default=0) > _CRUISE)


def _ranges(states: int, shapes: Sequence[Shape]) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each state, by the constraints on it alone."""
    low, high = np.full(states, -np.inf), np.full(states, np.inf)
    for shape in shapes:
        side = shape.sides[0]
        if shape.radius is None and np.count_nonzero(side.direction) == 1:
            i, end = int(np.argmax(side.direction)), -side.offset.value / side.factor
            if side.factor > 0:
                low[i] = max(low[i], end)
            else:
                high[i] = min(high[i], end)
    return low, high
