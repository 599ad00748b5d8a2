"""Mistakes in a shield's design, caught when it is made."""

import functools
import heapq
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from safeshield import _symbolic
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
        for symbol in set(barrier.parameters) & {*system.states, *system.inputs, *system.parameters}:
            raise ValueError(f"{symbol} is a parameter of {label} and also a symbol of the system. Keep one.")
        declared = [*system.states, *system.parameters, *barrier.parameters]
        _symbolic.require_declared(label, sp.Tuple(barrier.h, *barrier.conditions), declared, system.inputs)
        degree = system._relative_degree(barrier.h)
        if degree is None:
            raise ValueError(f"No input can move {label} = {barrier.h}, at any order. Check the dynamics.")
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
            'approach="1-simple" needs an error bound that decays to 0, and this observer is too slow for it. '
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
    for _ in range(4):
        state = system.start.center + (system.start.half_widths + 1e-3) * random.uniform(-1, 1, size)
        span = np.clip(
            system.reference_input + random.uniform(-1, 1, len(system.inputs)), *system.input_limits
        )
        step, rows = linearise(state, span)
        if not (np.isfinite(step).all() and np.isfinite(rows).all()):
            return  # Undefined here, which leaves steps uncertified; no evidence either way.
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
            f"The state {', '.join(names)} is unobservable from the measurement {list(system.measurement)}, so "
            "its error has no bound. Add a channel that depends on it, or leave it out of the model."
        )


def check_start(
    system: System, barrier: Barrier, enclose: Callable[[np.ndarray, np.ndarray], tuple[float, float]]
) -> None:
    """Refuse a start set that breaks the barrier's conditions; warn if it breaks only h ≥ 0.

    `enclose(center, half_widths)` gives lower bounds on the conditions and on h over a box.
    """
    used = np.array(_states_in(system.states, barrier.h, barrier.conditions))
    for index in (0, 1):
        found = _find_negative(system, used, lambda *cell, index=index: enclose(*cell)[index])  # type: ignore[misc]
        if found is None:
            continue
        where = ", ".join(
            f"{s} = {x:.4g}" for s, x, on in zip(system.states, found[1], used, strict=True) if on
        )
        if index == 0:
            raise ValueError(
                f'The start set is not inside the safe set: it breaks a start condition of barrier "{barrier.name}", '
                f"which is {found[0]:.4g} at {where}. Move or shrink the start set, move the constraint, or for a "
                "high-order barrier raise its rates."
            )
        warnings.warn(
            f'Barrier "{barrier.name}" is {found[0]:.4g} at {where}, in the start set. From there, steps are '
            "uncertified until the shield has steered to h >= 0. Start further from the boundary, or slower.",
            stacklevel=4,
        )


@functools.lru_cache(maxsize=256)
def _states_in(states: tuple[sp.Symbol, ...], h: sp.Expr, conditions: tuple[sp.Expr, ...]) -> list[bool]:
    return [state in sp.Tuple(h, *conditions).free_symbols for state in states]


def _find_negative(
    system: System, used: np.ndarray, lower_bound: Callable[[np.ndarray, np.ndarray], float]
) -> tuple[float, np.ndarray] | None:
    """Branch and bound for a point of the start set where a function is negative."""
    whole = system.start.half_widths * used
    cells = [(0.0, 0, system.start.center, whole)]
    for count in range(_MOST_CELLS):
        if not cells:
            break
        _, _, center, widths = heapq.heappop(cells)
        bound = lower_bound(center, widths)
        if bound >= 0:
            continue
        value = lower_bound(center, 0 * widths)
        if value < 0:
            return value, center
        axis = np.argmax(widths / np.maximum(whole, 1e-300))
        half = np.where(np.arange(len(widths)) == axis, widths / 2, 0.0)
        for side in (0, 1):
            child = center + (2 * side - 1) * half
            rank = np.nan_to_num(lower_bound(child, widths - half) + lower_bound(child, 0 * widths), nan=0.0)
            heapq.heappush(cells, (float(rank), 2 * count + side, child, widths - half))
    return None
