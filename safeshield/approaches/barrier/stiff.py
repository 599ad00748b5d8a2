"""The rows for a stiff model, whose rates change too much within a period for one bound to serve.

Each sub-step has a row that keeps h ≥ 0 throughout it, and those are the proof. One more row asks that h
has fallen by no more than α allows when the period ends.
"""

from safeshield.approaches.barrier.decay import cautious_decay, decay
from safeshield.approaches.barrier.hold import conditions_met, hold_bounds
from safeshield.approaches.barrier.records import Findings, HoldBounds, Model, Scratch, State
from safeshield.approaches.barrier.rows import row_at_estimate
from safeshield.approaches.base import Request
from safeshield.bounds import intervals
from safeshield.bounds.window import Window
from safeshield.enclosures.forecast import Forecast, advance, enclose_reach, place
from safeshield.enclosures.lie import Lie
from safeshield.enclosures.plant import Plant
from safeshield.native import Floats, Table, array, call, items, kernel, math, scratch, separate, table
from safeshield.qp.problem import Problem, Row
from safeshield.stages.belief import Belief


class StiffScratch(Scratch):
    sensitivity: Floats = array("states", "inputs")  # B: the state is in the forecast, moved by B·δ
    floors: Table[float] = table("functions")  # what h must keep by the end of the period


@separate
def constrain(
    plant: Plant,
    model: Model,
    belief: Belief,
    request: Request,
    state: State,
    work: StiffScratch,
    problem: Problem,
    findings: Findings,
) -> None:
    """As `rows.constrain`, with the barriers' rows for each sub-step in turn, and then for the end."""
    forecast, lie, bounds, window = work.forecast, work.lie, work.bounds, problem.window
    barriers, floors = items(model.barriers), items(work.floors)
    for i in range(len(forecast.padding)):
        for k in range(len(window.reference)):
            work.sensitivity[i, k] = 0.0
    for part in range(plant.substeps + 1):
        enclose_reach(plant, forecast.region, window, forecast.reach)
        for j in range(len(barriers)):
            barrier, finding = barriers[j], items(findings.barriers)[j]
            row = items(problem.rows)[part * len(barriers) + j]
            parameters = items(request.parameters)[barrier.owner]
            call(barrier.enclose, (plant, parameters, forecast.region, window, forecast.reach, lie))
            hold_bounds(plant, barrier, belief, forecast, window, request.rounding, False, lie, bounds, row)
            if part == 0:
                finding.inside &= bounds.h >= 0 and conditions_met(barrier, lie)
                level = max(bounds.h, 0.0) if request.continued else bounds.h
                floors[j] = level - plant.dt * decay(barrier, level, work.curves)
                if model.caution.needed:
                    floors[j] = level - plant.dt * cautious_decay(
                        model.caution, barrier, lie, level, work.curves
                    )
                row.offset = max(bounds.joint, bounds.rate + barrier.joint_weight * level) - bounds.loss
            elif part < plant.substeps:
                _substep_row(barrier.joint_weight, lie, bounds, work.sensitivity, row)
            else:
                _final_row(barrier.joint_weight, floors[j], lie, bounds, work.sensitivity, row)
            row.weight = barrier.weight
            if not _is_finite(row):
                finding.bounded = False
                row_at_estimate(barrier, lie, work.curves, row)
        if part < plant.substeps:
            advance(plant, model.steer, window, forecast)
            _steer(window, request.rounding, forecast, work.sensitivity)


@kernel
def _substep_row(weight: float, lie: Lie, bounds: HoldBounds, sensitivity: Floats, row: Row) -> None:
    """ψ + h/step − loss + ... ≥ 0. A mean-value form follows B·δ; at a kink, ψ's range holds for every δ."""
    row.offset = (
        bounds.centred_joint if bounds.smooth else bounds.rate + weight * bounds.centred_h
    ) - bounds.loss
    _follow_input(1.0 if bounds.smooth else 0.0, weight, lie, sensitivity, row)


@kernel
def _final_row(
    weight: float, floor: float, lie: Lie, bounds: HoldBounds, sensitivity: Floats, row: Row
) -> None:
    row.offset = weight * (bounds.centred_h - floor)
    for k in range(len(row.slopes)):
        intervals.store(row.slopes[k], (0.0, 0.0))
    _follow_input(0.0, weight, lie, sensitivity, row)


@kernel
def _follow_input(rate_weight: float, h_weight: float, lie: Lie, sensitivity: Floats, row: Row) -> None:
    """Add what B·δ does to rate_weight·ψ + h_weight·h to the row's slopes."""
    for i in range(len(sensitivity)):
        slope = h_weight * intervals.middle(lie.h_slopes[i])
        if rate_weight != 0:
            slope += rate_weight * intervals.middle(lie.rate_slopes[i])
        for k in range(len(row.slopes)):
            intervals.store(
                row.slopes[k], intervals.shift(intervals.load(row.slopes[k]), slope * sensitivity[i, k])
            )


@kernel
def _is_finite(row: Row) -> bool:
    total = row.offset
    for k in range(len(row.slopes)):
        total += intervals.radius(row.slopes[k])
    return math.isfinite(total)


@kernel
def _steer(window: Window, rounding: float, forecast: Forecast, sensitivity: Floats) -> None:
    """After a sub-step, B ← A·B + ∂T/∂u. What is uncertain of ∂T/∂u joins the padding, and B·δ the box."""
    step, region = forecast.transition, forecast.region
    moved, widths = scratch(sensitivity), scratch(region.half_widths)
    for i in range(len(widths)):
        widths[i] = region.half_widths[i]
        for k in range(len(window.reference)):
            span, reference = window.inputs[k], window.reference[k]
            furthest = max(span.high - reference, reference - span.low)
            moved[i, k] = intervals.middle(step.input_slopes[i, k])
            for other in range(len(widths)):
                moved[i, k] += intervals.middle(step.slopes[i, other]) * sensitivity[other, k]
            uncertain = intervals.radius(step.input_slopes[i, k]) * furthest
            uncertain += rounding * abs(intervals.middle(step.input_slopes[i, k])) * max(-span.low, span.high)
            forecast.padding[i] += uncertain
            widths[i] += uncertain + abs(moved[i, k]) * furthest
    for i in range(len(widths)):
        for k in range(len(window.reference)):
            sensitivity[i, k] = moved[i, k]
    place(region.center, widths, 1.0, region)
