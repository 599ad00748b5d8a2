"""Whether episodes can start inside a barrier."""

import heapq
import warnings
from collections.abc import Callable

import numpy as np
import sympy as sp

from safeshield.barriers.barrier import Barrier, Own
from safeshield.declaration.symbolic import describe
from safeshield.enclosures.probe import Probe
from safeshield.system import System

_MOST_CELLS = 300  # of the start set, for one barrier; what stays undecided is left to `certified`

_LowerBound = Callable[[np.ndarray, np.ndarray], float]


def check_start(system: System, barrier: Barrier, probe: Probe) -> None:
    """Refuse a start set that is wholly outside. Warn of a part outside that no reading can rule out."""
    conditions = sp.Tuple(*barrier.conditions).free_symbols
    used = np.array([state in conditions | barrier.h.free_symbols for state in system.states])
    unmeasured = set(system.states) - system.measurement.free_symbols
    placed_by_user = any(not isinstance(symbol, Own) for symbol in conditions & barrier.parameters.keys())

    def least_condition(center: np.ndarray, widths: np.ndarray) -> float:
        return float(probe.enclose(barrier, center, widths).condition.low)

    def least_h(center: np.ndarray, widths: np.ndarray) -> float:
        return float(probe.enclose(barrier, center, widths).h_range.low)

    if found := _find_negative(system, used, least_condition):
        highest = probe.enclose(barrier, system.start.center, system.start.half_widths).condition.high
        message = (
            f'The start set is not inside the safe set: a start condition of barrier "{barrier.name}" is '
            f"{found}. Move or shrink the start set, move the constraint, or for a high-order barrier raise "
            "its rates."
        )
        if highest < 0 and not placed_by_user:  # An episode may set a user's parameter anew.
            raise ValueError(message)
        if conditions & unmeasured:
            warnings.warn(f"{message} Until then, steps are uncertified.", stacklevel=4)
    elif found := _find_negative(system, used, least_h):
        centre_outside = least_h(system.start.center, 0 * system.start.half_widths) < 0
        if barrier.h.free_symbols & unmeasured or (centre_outside and not placed_by_user):
            warnings.warn(
                f'Barrier "{barrier.name}" is {found}, in the start set. From there, steps are uncertified '
                "until the shield has steered to h >= 0. Start further from the boundary, or slower.",
                stacklevel=4,
            )


def _find_negative(system: System, used: np.ndarray, lower_bound: _LowerBound) -> str | None:
    """Branch and bound for a point of the start set where a function is negative: its value and place."""
    whole = system.start.half_widths * used
    cells = [(0.0, 0, system.start.center, whole)]
    for count in range(_MOST_CELLS):
        if not cells:
            break
        _, _, center, widths = heapq.heappop(cells)
        bound = lower_bound(center, widths)
        if bound >= 0:
            continue
        if lower_bound(center, 0 * widths) < 0:
            value, center = _worsen(system, used, lambda point: lower_bound(point, 0 * point), center)
            return f"{value:.4g} at {describe(system.states, center, used)}"
        axis = np.argmax(widths / np.maximum(whole, 1e-300))
        half = np.where(np.arange(len(widths)) == axis, widths / 2, 0.0)
        for side in (0, 1):
            child = center + (2 * side - 1) * half
            rank = np.nan_to_num(lower_bound(child, widths - half) + lower_bound(child, 0 * widths), nan=0.0)
            heapq.heappush(cells, (float(rank), 2 * count + side, child, widths - half))
    return None


def _worsen(
    system: System, used: np.ndarray, function: Callable[[np.ndarray], float], point: np.ndarray
) -> tuple[float, np.ndarray]:
    """Move to the start set's faces wherever the function is lower, to show how much room is missing."""
    start = system.start
    for axis in np.flatnonzero(used):
        for side in (-1, 1):
            moved = point.copy()
            moved[axis] = start.center[axis] + side * start.half_widths[axis]
            point = moved if function(moved) < function(point) else point
    return function(point), point
