"""One row for each barrier, from the error set as it will be when the input takes effect."""

from safeshield.approaches.barrier.decay import cautious_decay, decay
from safeshield.approaches.barrier.hold import conditions_met, hold_bounds
from safeshield.approaches.barrier.records import BarrierSettings, Findings, Model, Scratch, State
from safeshield.approaches.base import Request
from safeshield.bounds import intervals
from safeshield.bounds.intervals import Span
from safeshield.bounds.window import Window
from safeshield.enclosures.forecast import advance, close_around, enclose_reach
from safeshield.enclosures.lie import Curves, Lie
from safeshield.enclosures.plant import Plant
from safeshield.native import Items, call, items, kernel, math, separate
from safeshield.qp.problem import Problem, Row, least_value
from safeshield.stages.belief import Belief


@separate
def constrain(
    plant: Plant,
    model: Model,
    belief: Belief,
    request: Request,
    state: State,
    work: Scratch,
    problem: Problem,
    findings: Findings,
) -> None:
    """From `work.forecast` and `problem.window`, write the rows and the findings.

    Most barriers are far away. If the box around the error set shows that one bars no input at all, no
    tighter row could change the answer: neither the set's own, nor one for a later attempt's window.
    """
    forecast, lie, window, rows = work.forecast, work.lie, problem.window, items(problem.rows)
    bounds = work.bounds
    if model.robust:
        enclose_reach(plant, forecast.region, window, forecast.reach)
    box_first = model.box_first and forecast.share == 1 and _covers(window, request.reachable)
    for j in range(len(items(model.barriers))):
        barrier, row, finding = items(model.barriers)[j], rows[j], items(findings.barriers)[j]
        if finding.slack > 0:
            row.offset = finding.slack
            for i in range(len(row.slopes)):
                intervals.store(row.slopes[i], (0.0, 0.0))
            continue
        parameters = items(request.parameters)[barrier.owner]
        call(barrier.enclose, (plant, parameters, forecast.region, window, forecast.reach, lie))
        row.weight = barrier.weight
        if model.robust:
            margin = items(state.margins)[j]
            for turn in range(0 if box_first else 1, 2):
                boxed = turn == 0
                hold_bounds(
                    plant, barrier, belief, forecast, window, request.rounding, boxed, lie, bounds, row
                )
                call(model.offset, (plant, barrier, belief, request, lie, bounds, work.curves, margin, row))
                if box_first and bounds.h >= 0 and conditions_met(barrier, lie):
                    finding.slack = least_value(row, window)
                if finding.slack > 0:
                    break
            if model.caution.needed:
                level = max(bounds.h, 0.0) if request.continued else bounds.h
                granted = level / plant.dt - margin.reserve
                excess = granted - cautious_decay(model.caution, barrier, lie, level, work.curves)
                if excess > 0:
                    row.offset -= excess
                    margin.reserve += excess
            finding.inside &= bounds.h >= 0 and conditions_met(barrier, lie)
            finding.bounded = math.isfinite(row.offset)
        if not (model.robust and finding.bounded):  # A singularity leaves only the estimate to steer by.
            finding.bounded = row_at_estimate(barrier, lie, work.curves, row) and not model.robust


@kernel
def _covers(window: Window, inputs: Items[Span]) -> bool:
    covers = True
    for i in range(len(inputs)):
        covers &= window.inputs[i].low <= inputs[i].low and inputs[i].high <= window.inputs[i].high
    return covers


@separate
def look_ahead(
    plant: Plant, model: Model, request: Request, work: Scratch, window: Window, findings: Findings
) -> None:
    """Carry the forecast over the inputs in flight. Unless the last step vouches for them, check the way."""
    forecast, in_flight, barriers = work.forecast, items(request.in_flight), items(model.barriers)
    region, reach = forecast.region, forecast.reach
    for part in range(len(in_flight) * plant.substeps):
        close_around(plant, in_flight[part // plant.substeps].values, window)
        enclose_reach(plant, region, window, reach)
        if model.robust and not request.continued:
            passed = work.passed
            passed.time = region.time + plant.substep
            for i in range(len(region.center)):
                passed.center[i] = region.center[i]
                intervals.store(passed.box[i], intervals.load(reach.box[i]))
            for j in range(len(barriers)):
                parameters = items(request.parameters)[barriers[j].owner]
                call(barriers[j].enclose, (plant, parameters, passed, window, reach, work.lie))
                items(findings.barriers)[j].inside &= _clear(barriers[j], work.lie)
        advance(plant, plant.transition, window, forecast)


@kernel
def _clear(barrier: BarrierSettings, lie: Lie) -> bool:
    return (
        lie.h_range.low >= 0
        and intervals.defined(intervals.load(lie.h_range))
        and conditions_met(barrier, lie)
    )


@kernel
def row_at_estimate(barrier: BarrierSettings, lie: Lie, curves: Curves, row: Row) -> bool:
    """L_f h + L_g h·u + α(h) ≥ 0 at the estimate. If that is undefined, the row is empty and this False."""
    total = offset = intervals.middle(lie.rate) + decay(barrier, intervals.middle(lie.h), curves)
    for i in range(len(lie.effects)):
        total += intervals.middle(lie.effects[i])
    defined = math.isfinite(total)
    row.offset = offset if defined else 0.0
    for i in range(len(lie.effects)):
        effect = intervals.middle(lie.effects[i]) if defined else 0.0
        intervals.store(row.slopes[i], (effect, effect))
    return defined
