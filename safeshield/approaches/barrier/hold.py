"""A lower bound on how h changes while the input is held: the common ground of Approaches 1 and 2."""

from safeshield.approaches.barrier.records import BarrierSettings, HoldBounds
from safeshield.bounds import intervals
from safeshield.bounds.intervals import Span
from safeshield.bounds.products import weigh_rows
from safeshield.bounds.window import Window
from safeshield.enclosures.forecast import Forecast, rounding_jump
from safeshield.enclosures.lie import Lie
from safeshield.enclosures.plant import Plant
from safeshield.native import Floats, kernel, math, scratch, scratch_row
from safeshield.qp.problem import Row
from safeshield.stages.belief import Belief, support_from


@kernel
def hold_bounds(
    plant: Plant,
    barrier: BarrierSettings,
    belief: Belief,
    forecast: Forecast,
    window: Window,
    rounding: float,
    boxed: bool,
    lie: Lie,
    bounds: HoldBounds,
    row: Row,
) -> None:
    """Write `bounds` and the row's slopes, for one sub-step from the forecast.

    If `boxed`, the box around the error set stands in for it, which is looser and far quicker.
    """
    widths, weight, half_step = forecast.region.half_widths, barrier.joint_weight, plant.substep / 2
    if boxed:
        h, rate = lie.h.low, lie.rate.low
        for k in range(len(widths)):
            h -= _steepest(lie.h_slopes[k]) * widths[k]
            rate -= _steepest(lie.rate_slopes[k]) * widths[k]
        joint = rate + weight * h
    else:
        h, rate, joint = _mean_value_forms(belief, forecast, lie, weight)
    allowance = intervals.PAD * (1 + abs(lie.h.low))
    bounds.centred_h, bounds.centred_joint = h - allowance, joint

    # At a kink ψ has no slope. Its range over the whole reach then covers the period, with no second term.
    spreads, total = scratch(window.reference), joint + intervals.radius(lie.second_derivative)
    for i in range(len(spreads)):
        spread = 0.0  # how far L_g h can be from its value at the centre
        for k in range(len(widths)):
            spread += _steepest(lie.effect_slopes[i, k]) * widths[k]
        spreads[i] = spread
        total += spreads[i] + intervals.radius(lie.second_derivative_effects[i])
    smooth = bounds.smooth = math.isfinite(total)
    h = bounds.h = (h if h > lie.h_range.low else lie.h_range.low) - allowance
    rate = bounds.rate = rate if smooth and rate > lie.rate_range.low else lie.rate_range.low
    joint = bounds.joint = max(joint, rate + weight * h) if smooth else rate + weight * h
    loss = lie.disturbance.high - (half_step * min(0.0, lie.second_derivative.low) if smooth else 0.0)
    for i in range(len(widths) if plant.state_rounding else 0):
        loss += _steepest(lie.h_slopes[i]) * rounding_jump(plant, forecast.reach.box[i]) / plant.substep
    for i in range(len(spreads)):
        low, high = intervals.load(lie.effect_ranges[i])
        if smooth:  # b⁻ and b⁺: L_g h over the error set, and its part in the change of ψ
            second = lie.second_derivative_effects[i]
            low = max(low, lie.effects[i].low - spreads[i]) + half_step * min(0.0, second.low)
            high = min(high, lie.effects[i].high + spreads[i]) + half_step * max(0.0, second.high)
        intervals.store(row.slopes[i], (low, high))
    bounds.loss = loss + rounding * _size(lie, window, abs(rate) + abs(joint) + loss)


@kernel
def conditions_met(barrier: BarrierSettings, lie: Lie) -> bool:
    return not barrier.conditioned or (
        lie.condition.low >= 0 and intervals.defined(intervals.load(lie.condition))
    )


@kernel
def _mean_value_forms(
    belief: Belief, forecast: Forecast, lie: Lie, weight: float
) -> tuple[float, float, float]:
    """Lower bounds on h, ψ and ψ + weight·h. A gradient's middle meets the error set, its radius the box."""
    widths = forecast.region.half_widths
    h_down, rate_down, joint_down = scratch(widths), scratch(widths), scratch(widths)
    h_rest = rate_rest = 0.0
    for i in range(len(widths)):
        h_down[i], rate_down[i] = -intervals.middle(lie.h_slopes[i]), -intervals.middle(lie.rate_slopes[i])
        joint_down[i] = rate_down[i] + weight * h_down[i]
        h_rest += intervals.radius(lie.h_slopes[i]) * widths[i]
        rate_rest += intervals.radius(lie.rate_slopes[i]) * widths[i]
    h, rate = lie.h.low - h_rest, lie.rate.low - rate_rest
    joint = rate + weight * h - _pull_back(forecast, joint_down)
    h, rate = h - _pull_back(forecast, h_down), rate - _pull_back(forecast, rate_down)

    generators = belief.outer.generators
    h_weights, weights = scratch_row(generators), scratch_row(generators)
    weigh_rows(h_down, generators, h_weights)
    weigh_rows(rate_down, generators, weights)
    h -= forecast.share * support_from(belief, h_down, h_weights)
    rate -= forecast.share * support_from(belief, rate_down, weights)
    for k in range(len(weights)):
        weights[k] += weight * h_weights[k]
    return h, rate, joint - forecast.share * support_from(belief, joint_down, weights)


@kernel
def _pull_back(forecast: Forecast, direction: Floats) -> float:
    """Make a direction in the forecast one in the error at the last reading. Returns the padding's part."""
    padded = 0.0
    if forecast.moved:
        turned = scratch(direction)
        for k in range(len(direction)):
            padded += abs(direction[k]) * forecast.padding[k]
            turned[k] = 0.0
            for i in range(len(direction)):
                turned[k] += direction[i] * forecast.matrix[i, k]
        for k in range(len(direction)):
            direction[k] = turned[k]
    return padded


@kernel
def _size(lie: Lie, window: Window, size: float) -> float:
    """That of the row's terms. It is NaN if any range is undefined, which leaves the row unbounded."""
    size += 1 + intervals.radius(lie.h_range) + intervals.radius(lie.rate_range)
    for i in range(len(window.inputs)):
        low, high = intervals.load(lie.effect_ranges[i])
        size += (abs(low) + abs(high)) * (abs(window.inputs[i].low) + abs(window.inputs[i].high))
    return size + 0 * lie.disturbance.low


@kernel
def _steepest(slope: Span) -> float:
    """The largest |slope|, or NaN if either end is."""
    return abs(intervals.middle(slope)) + intervals.radius(slope)
