"""A lower bound on how h changes while the input is held: the common ground of Approaches 1 and 2."""

import math
from typing import NamedTuple

from safeshield._native import Record, call, kernel, scratch_row
from safeshield.actions import SINGLE
from safeshield.approaches.baseline import row_at_estimate
from safeshield.bounds import intervals
from safeshield.bounds.reach import extent, project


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
    lie, belief, half_period = shield.lie, shield.belief, shield.plant.dt / 2
    call(barrier.enclose, (shield, barrier))

    # Mean-value forms. The middle of a gradient meets the error set itself, its radius the box.
    h_pulls, rate_pulls = scratch_row(belief.generators), scratch_row(belief.generators)
    h_rest, rate_rest = (
        _linear_part(shield, lie.h_slopes, h_pulls),
        _linear_part(shield, lie.rate_slopes, rate_pulls),
    )
    h = lie.h - h_rest - extent(belief, h_pulls)
    rate = lie.rate - rate_rest - extent(belief, rate_pulls)
    for k in range(len(rate_pulls)):
        rate_pulls[k] += weight * h_pulls[k]
    joint = lie.rate - rate_rest + weight * (lie.h - h_rest) - extent(belief, rate_pulls)

    # At a kink ψ has no slope. Its range over the whole reach then covers the period, with no bend.
    total = joint + intervals.radius(lie.bend)
    for i in range(len(lie.effects)):
        total += _spread(shield, i) + intervals.radius(lie.bend_effects[i])
    smooth = math.isfinite(total)
    h = (h if h > lie.h_range.low else lie.h_range.low) - intervals.PAD * (1 + abs(lie.h))
    rate = rate if smooth and rate > lie.rate_range.low else lie.rate_range.low
    joint = max(joint, rate + weight * h) if smooth else rate + weight * h
    loss = lie.push.high - (half_period * min(0.0, lie.bend.low) if smooth else 0.0)

    size = (
        1 + abs(rate) + abs(joint) + loss + intervals.radius(lie.h_range) + intervals.radius(lie.rate_range)
    )
    for i in range(len(lie.effects)):
        low, high = intervals.load(lie.effect_ranges[i])
        size += (abs(low) + abs(high)) * (abs(shield.hold.window[i].low) + abs(shield.hold.window[i].high))
        if smooth:
            low = max(low, lie.effects[i] - _spread(shield, i)) + half_period * min(
                0.0, lie.bend_effects[i].low
            )
            high = min(high, lie.effects[i] + _spread(shield, i)) + half_period * max(
                0.0, lie.bend_effects[i].high
            )
        intervals.store(barrier.slopes[i], (low, high))
    met = lie.condition.low >= 0 and intervals.defined(intervals.load(lie.condition))
    shield.inside &= h >= 0 and (met or not barrier.conditioned)
    return Bounds(h, rate, joint, loss + (_FLOAT32 if shield.plant.units == SINGLE else intervals.PAD) * size)


_FLOAT32 = 2.0**-22  # covers an input rounded to single precision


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
