"""A lower bound on how h changes while the input is held: the common ground of Approaches 1 and 2."""

import math
from typing import NamedTuple

from safeshield._native import Record, call, kernel, scratch, scratch_row
from safeshield.actions import SINGLE
from safeshield.approaches.baseline import row_at_estimate
from safeshield.bounds import intervals
from safeshield.bounds.reach import extent, project

_FLOAT32 = 2.0**-22  # covers an input rounded to single precision


class Bounds(NamedTuple):
    """For every state of the error set, every disturbance and 0 ≤ s ≤ Δ, with ψ = L_f h + L_g h·u₀:

    h(t + s) ≥ h + s·(ψ − loss + Σ min(slopes.low·δ, slopes.high·δ))
    """

    h: float  # ≤ h
    rate: float  # ≤ ψ
    joint: float  # ≤ ψ + weight·h, which is tighter than the two apart
    loss: float  # to the disturbance, to the change of ψ within the period, and to rounding


@kernel
def hold_bounds(shield: Record, barrier: Record, weight: float) -> Bounds:
    """Bound one barrier, and set the slopes of its row."""
    lie = shield.lie
    call(barrier.enclose, (shield, barrier))
    h, rate, joint = _mean_value_forms(shield, weight)

    # At a kink ψ has no slope. Its range over the whole reach then covers the period, with no bend.
    spreads, total = scratch(lie.effects), joint + intervals.radius(lie.bend)
    for i in range(len(spreads)):
        spreads[i] = _spread(shield, i)
        total += spreads[i] + intervals.radius(lie.bend_effects[i])
    smooth = math.isfinite(total)
    h = (h if h > lie.h_range.low else lie.h_range.low) - intervals.PAD * (1 + abs(lie.h))
    rate = rate if smooth and rate > lie.rate_range.low else lie.rate_range.low
    joint = max(joint, rate + weight * h) if smooth else rate + weight * h
    loss = lie.push.high - (shield.plant.dt / 2 * min(0.0, lie.bend.low) if smooth else 0.0)
    for i in range(len(spreads)):
        slopes = _slopes(shield, i, spreads[i]) if smooth else intervals.load(lie.effect_ranges[i])
        intervals.store(barrier.slopes[i], slopes)

    met = lie.condition.low >= 0 and intervals.defined(intervals.load(lie.condition))
    shield.inside &= h >= 0 and (met or not barrier.conditioned)
    return Bounds(h, rate, joint, loss + _rounding(shield, abs(rate) + abs(joint) + loss))


@kernel
def _mean_value_forms(shield: Record, weight: float) -> tuple[float, float, float]:
    """Lower bounds on h, ψ and ψ + weight·h. A gradient's middle meets the error set, its radius the box."""
    lie, belief = shield.lie, shield.belief
    h_pulls, rate_pulls = scratch_row(belief.generators), scratch_row(belief.generators)
    h = lie.h - _linear_part(shield, lie.h_slopes, h_pulls)
    rate = lie.rate - _linear_part(shield, lie.rate_slopes, rate_pulls)
    h_extent, rate_extent = extent(belief, h_pulls), extent(belief, rate_pulls)
    for k in range(len(rate_pulls)):
        rate_pulls[k] += weight * h_pulls[k]
    return h - h_extent, rate - rate_extent, rate + weight * h - extent(belief, rate_pulls)


@kernel
def _slopes(shield: Record, i: int, spread: float) -> intervals.Interval:
    """b⁻ and b⁺ of one input: L_g h over the error set, and its part in the change of ψ."""
    lie, half_period = shield.lie, shield.plant.dt / 2
    low = max(lie.effect_ranges[i].low, lie.effects[i] - spread)
    high = min(lie.effect_ranges[i].high, lie.effects[i] + spread)
    bend = lie.bend_effects[i]
    return low + half_period * min(0.0, bend.low), high + half_period * max(0.0, bend.high)


@kernel
def _rounding(shield: Record, size: float) -> float:
    """The allowance for rounding. It is NaN if any range is undefined, which leaves the row unbounded."""
    lie, window = shield.lie, shield.hold.window
    size += 1 + intervals.radius(lie.h_range) + intervals.radius(lie.rate_range)
    for i in range(len(window)):
        low, high = intervals.load(lie.effect_ranges[i])
        size += (abs(low) + abs(high)) * (abs(window[i].low) + abs(window[i].high))
    return (_FLOAT32 if shield.plant.units == SINGLE else intervals.PAD) * size


@kernel
def _linear_part(shield: Record, slopes: Record, pulls: Record) -> float:
    """Project the middle of the slopes on the generators, and return what their radius can add."""
    middle, rest = scratch_row(shield.motion.matrix), 0.0
    for i in range(len(middle)):
        middle[i] = intervals.middle(slopes[i])
        rest += intervals.radius(slopes[i]) * shield.belief.half_widths[i]
    project(shield.belief, middle, pulls)
    return rest


@kernel
def _spread(shield: Record, input_index: int) -> float:
    """How far one entry of L_g h can be from its value at the estimate."""
    total = 0.0
    for k in range(len(shield.belief.estimate)):
        slope = shield.lie.effect_slopes[input_index, k]
        total += (abs(intervals.middle(slope)) + intervals.radius(slope)) * shield.belief.half_widths[k]
    return total


@kernel
def set_row(shield: Record, barrier: Record, offset: float) -> None:
    """Finish the row. If a singularity left it unbounded, steer by the estimate and certify nothing."""
    barrier.offset = offset
    if not math.isfinite(offset):
        shield.bounded = False
        row_at_estimate(shield, barrier)
