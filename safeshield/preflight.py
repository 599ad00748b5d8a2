"""Mistakes in a shield's design, caught when it is made."""

import functools
import heapq
import warnings
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any

import numpy as np
import sympy as sp

from safeshield.barriers import Barrier
from safeshield.observers import Luenberger, Observer
from safeshield.system import System

MOST_BARRIERS = 2000
_MOST_CELLS = 300  # of the start set, for one barrier; what stays undecided is left to `certified`


def check_barriers(system: System, barriers: Any) -> tuple[Barrier, ...]:
    """The barriers, flattened, each of which the system's inputs can move."""
    groups = barriers if isinstance(barriers, list | tuple) else [barriers]
    result = tuple(
        item for group in groups for item in (group if isinstance(group, list | tuple) else [group])
    )
    if not 1 <= len(result) <= MOST_BARRIERS:
        raise ValueError(f"There are {len(result)} barriers; from 1 to {MOST_BARRIERS} are supported.")
    for barrier in result:
        if not isinstance(barrier, Barrier):
            raise ValueError(f"barriers must be Barrier objects, not {barrier!r}. Wrap it in Barrier(h).")
        label = f'barrier "{barrier.name}"'
        degree = barrier._degree(system)
        if degree > 1:
            raise ValueError(
                f"{label} does not depend on the input (L_g h is zero: relative degree {degree}). "
                f"Wrap it in safeshield.barriers.{'braking(...) or ' if degree == 2 else ''}high_order(...)."
            )
        if isinstance(barrier.alpha, float) and barrier.alpha * system.dt > 1:
            raise ValueError(
                f"{label} has alpha·dt = {barrier.alpha:g} × {system.dt:g} = {barrier.alpha * system.dt:g}, "
                f"above 1: h could pass 0 within a period. Lower alpha to {1 / system.dt:g} or shorten dt."
            )
    return result


def check_approach(
    system: System, barriers: Sequence[Barrier], approach: Any, observer: Observer, contraction: float
) -> None:
    """Approach 1 needs an observer that converges, and Remark 3 one that converges faster than α."""
    if approach in (1, "1-simple") and not observer.input_to_state_stable:
        raise ValueError(
            f"Approach 1 needs an observer with an ISS bound, and {type(observer).__name__} has none. "
            'Use approach=2, or observer="zonotope" or "luenberger".'
        )
    if approach != "1-simple":
        return
    if not isinstance(observer, Luenberger) or np.any(system.noise_bound) or np.any(system.disturbance_bound):
        raise ValueError(
            'The observer is too slow for approach="1-simple", which needs an error that decays to 0. '
            'Use observer="luenberger" with no noise or disturbance, or approach=1.'
        )
    rate = (1 - contraction) / system.dt
    for barrier in barriers:
        if not isinstance(barrier.alpha, float) or barrier.alpha > rate:
            raise ValueError(
                f'The observer is too slow for approach="1-simple": its error decays at {rate:.3g} /s, and '
                f'barrier "{barrier.name}" needs a linear alpha no larger, not {barrier.alpha}. '
                "Raise the observer's rate, lower alpha, or use approach=1."
            )


def check_observable(
    system: System, linearise: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> None:
    """Refuse a state whose error neither shows in a measurement nor dies out, at any of a few points."""
    random = np.random.default_rng(0)
    size = len(system.states)
    seen = np.zeros((0, size))
    slopes = np.zeros((size, size))
    for spread in (0, 1, 1, 1, 1):
        state = system.start.center + spread * (system.start.half_widths + 1e-3) * random.uniform(-1, 1, size)
        span = np.clip(
            system.reference_input + random.uniform(-1, 1, len(system.inputs)), *system.input_limits
        )
        step, rows = linearise(state, span)
        if not (np.isfinite(step).all() and np.isfinite(rows).all()):
            part = "measurement" if np.isfinite(step).all() else "dynamics"
            warnings.warn(
                f"There is a singularity in the {part} at {_place(system.states, state)}, where episodes "
                "start, so steps may never be certified. Look for a division by 0, or a sqrt or log at 0 or "
                "below; write a norm as sqrt(x**2 + y**2 + small**2).",
                stacklevel=3,
            )
            return
        slopes = (step - np.eye(size)) / system.dt
        for _ in range(size):
            rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-9)
            seen, rows = np.vstack([seen, rows]), rows @ slopes
    _, strengths, directions = np.linalg.svd(seen)
    hidden = directions[np.count_nonzero(strengths > 1e-8) :]
    if len(hidden) and np.linalg.eigvals(hidden @ slopes @ hidden.T).real.max() > -1e-6:
        names = [
            str(s) for s, part in zip(system.states, np.abs(hidden).max(axis=0), strict=True) if part > 1e-4
        ]
        raise ValueError(
            f"The state {', '.join(names)} is unobservable from the measurement {list(system.measurement)}, "
            "so its error has no bound. Add a channel that depends on it, or leave it out of the model."
        )


def check_start(
    system: System, barrier: Barrier, enclose: Callable[[np.ndarray, np.ndarray], tuple[float, float]]
) -> None:
    """Refuse a start set that breaks the barrier's conditions; warn if it breaks only h ≥ 0.

    `enclose(center, half_widths)` gives lower bounds on the conditions and on h over a box.
    """
    used = np.array(_states_in(system.states, barrier.h, barrier.conditions))
    if found := _find_negative(system, used, lambda *cell: enclose(*cell)[0]):
        raise ValueError(
            f'The start set is not inside the safe set: a start condition of barrier "{barrier.name}" is '
            f"{found}. Move or shrink the start set, move the constraint, or for a high-order barrier "
            "raise its rates."
        )
    if found := _find_negative(system, used, lambda *cell: enclose(*cell)[1]):
        warnings.warn(
            f'Barrier "{barrier.name}" is {found}, in the start set. From there, steps are uncertified '
            "until the shield has steered to h >= 0. Start further from the boundary, or slower.",
            stacklevel=3,
        )


def _place(states: Iterable[sp.Symbol], values: np.ndarray) -> str:
    return ", ".join(f"{state} = {value:.4g}" for state, value in zip(states, values, strict=True))


@functools.lru_cache(maxsize=256)
def _states_in(states: tuple[sp.Symbol, ...], h: sp.Expr, conditions: tuple[sp.Expr, ...]) -> list[bool]:
    return [state in sp.Tuple(h, *conditions).free_symbols for state in states]


def _find_negative(
    system: System, used: np.ndarray, lower_bound: Callable[[np.ndarray, np.ndarray], float]
) -> str | None:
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
            return f"{value:.4g} at {_place(compress(system.states, used), center[used])}"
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
