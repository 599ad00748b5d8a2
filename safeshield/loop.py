"""One period of the shield: measurement → observer → error set → rows → QP → input."""

import math

import numpy as np

from safeshield._native import Record, call, kernel, scratch
from safeshield.actions import NORMALISED, SINGLE, to_action, to_input
from safeshield.bounds import intervals
from safeshield.bounds.reach import enclose_reach, set_box
from safeshield.observers.linearise import compare, narrow, predict
from safeshield.qp.exact import row_value
from safeshield.qp.fallback import choose_input

_ATTEMPTS = 3  # at finding a feasible input, each with bounds taken closer to the last answer
_UNLIMITED_ATTEMPTS = 10
_HALVINGS = 2  # of an error set that no input can protect
_LOST = 1e12  # an estimate or half-width this large carries no information


@kernel
def reset(shield: Record) -> None:
    """Forget everything. It runs from Python too."""
    shield.belief.steps, shield.belief.fresh = 0, True
    shield.verdict.intervened = shield.verdict.certified = shield.verdict.bounds_broken = False
    shield.invariant = shield.decided = False
    shield.belief.guaranteed = shield.observer.guaranteed
    for i in range(len(shield.input)):
        shield.input[i] = shield.plant.reference[i]


@kernel
def observe(shield: Record) -> None:
    """Take in `sensor.reading`, one period after the last."""
    belief = shield.belief
    shield.invariant = shield.decided and shield.verdict.certified
    for j in range(shield.count):
        barrier = shield.barriers[j]
        barrier.carried = barrier.foreseen if shield.decided else math.nan
    shield.decided = False
    while True:
        if belief.steps == 0:
            _load_start_set(shield)
        else:
            predict(shield)
        compare(shield)
        if belief.steps == 0:
            narrow(shield)
        call(shield.observer.update, (shield,))
        belief.coarse = shield.observer.coarse
        belief.steps, belief.fresh = belief.steps + 1, False
        size = 0.0
        for i in range(len(belief.estimate)):
            size += abs(belief.estimate[i]) + belief.half_widths[i]
        if size < _LOST or belief.steps == 1:
            shield.verdict.certified &= not shield.verdict.bounds_broken  # Its premise was false.
            return
        belief.steps, belief.guaranteed = 0, False  # Start again from this reading, without the promise.


@kernel
def _load_start_set(shield: Record) -> None:
    belief = shield.belief
    belief.coarse = False
    for i in range(len(belief.estimate)):
        belief.estimate[i] = shield.plant.start_center[i]
        belief.half_widths[i] = shield.motion.spill[i] = shield.plant.start_widths[i]
        for k in range(belief.generators.shape[1]):
            belief.generators[i, k] = 0.0


@kernel
def filter_action(shield: Record, units: int) -> None:
    """From `action`, set `input`, `applied_action` and `verdict`. Calling it again replaces the decision."""
    plant, verdict, desired = shield.plant, shield.verdict, shield.qp.desired
    plant.units = units
    for i in range(len(desired)):
        if units == NORMALISED:
            shield.action[i] = min(max(shield.action[i], -1.0), 1.0)
            desired[i] = to_input(shield.action[i], plant.limits[i], plant.neutral[i])
        else:
            desired[i] = min(max(shield.action[i], plant.limits[i].low), plant.limits[i].high)
        shield.input[i] = desired[i]
    verdict.feasible = _find_input(shield) if shield.rows else True
    for j in range(shield.count):
        barrier = shield.barriers[j]
        foreseen = plant.dt * (row_value(shield, barrier, shield.input, 0.0) + barrier.reserve)
        barrier.foreseen = foreseen if shield.bounded else math.nan
    if shield.robust and not verdict.feasible:
        _protect_core(shield)
    verdict.certified = (
        verdict.feasible
        and shield.robust
        and shield.belief.guaranteed
        and (shield.invariant or shield.inside)
    )
    squares = 0.0
    for i in range(len(desired)):
        applied = shield.input[i]
        if units == NORMALISED:
            applied = (
                shield.action[i]
                if applied == desired[i]
                else to_action(applied, plant.limits[i], plant.neutral[i])
            )
        squares += (applied - shield.action[i]) ** 2
        if units == SINGLE:
            applied = shield.input[i] = np.float64(np.float32(applied))
        shield.applied_action[i] = applied
    verdict.correction = math.sqrt(squares)
    verdict.intervened = squares > 0
    shield.decided = True


@kernel
def _find_input(shield: Record) -> bool:
    """Bounds hold for a window of inputs, and are tightest near its reference. If the widest window gives
    no feasible input, try narrower ones about the input that came closest."""
    set_box(shield.belief, 1.0 if shield.robust else 0.0)
    attempt, attempts = 0, 1
    while attempt < attempts:
        attempts = _place_window(shield, attempt)
        if shield.robust:
            enclose_reach(shield)
        shield.bounded = shield.inside = True
        call(shield.rows, (shield,))
        if choose_input(shield) and shield.bounded:
            return True
        attempt += 1
    return False


@kernel
def _protect_core(shield: Record) -> None:
    """Move the least-violation input to the nearest one that protects the middle of the error set.

    As a rule it does so already. But the rows of a far too wide set conflict so much that their least
    violation can give up even the estimate.
    """
    desired, wish = shield.qp.desired, scratch(shield.qp.desired)
    for i in range(len(desired)):
        wish[i], desired[i] = desired[i], shield.input[i]
    growth = 1.0
    for _ in range(_HALVINGS):
        _scale_set(shield.belief, 0.5)
        growth *= 2
        if _find_input(shield):
            break
    _scale_set(shield.belief, growth)  # Powers of two round nothing.
    for i in range(len(desired)):
        desired[i] = wish[i]


@kernel
def _scale_set(belief: Record, factor: float) -> None:
    for i in range(len(belief.estimate)):
        belief.half_widths[i] *= factor
        for k in range(belief.generators.shape[1]):
            belief.generators[i, k] *= factor


@kernel
def _place_window(shield: Record, attempt: int) -> int:
    """An unlimited input gets a finite window, which grows. Returns how many attempts are worth making."""
    attempts = _ATTEMPTS if shield.robust else 1
    for i in range(len(shield.input)):
        low, high = intervals.load(shield.plant.limits[i])
        center = shield.input[i]
        if not math.isfinite(high - low):
            attempts, reach = (
                _UNLIMITED_ATTEMPTS,
                (1 + abs(shield.qp.desired[i])) * math.pow(4.0, float(attempt)),
            )
        elif attempt == 0:
            center, reach = shield.plant.reference[i], high - low
        else:
            reach = (high - low) / math.pow(5.0, float(attempt))
        shield.hold.reference[i] = center
        intervals.store(shield.hold.window[i], (max(low, center - reach), min(high, center + reach)))
    return attempts
