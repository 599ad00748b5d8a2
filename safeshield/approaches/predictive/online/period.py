"""One period: carry the last plan over, seek a new one, and fly one of them (predictive-proof.md, step 8)."""

from safeshield.approaches.predictive.online import gaps, own_filter, rounding, tracking
from safeshield.approaches.predictive.online.checker.check import prepare, starts_inside
from safeshield.approaches.predictive.online.checker.limits import place_constraints
from safeshield.approaches.predictive.online.keeping import NO_PLAN, close_period, open_period
from safeshield.approaches.predictive.online.linalg import copy
from safeshield.approaches.predictive.online.model import Model, Part, PartGroup
from safeshield.approaches.predictive.online.planner import search
from safeshield.approaches.predictive.online.records import (
    Conditions,
    EstimatorSignals,
    GroupScratch,
    GroupState,
    PartPlan,
    PeriodProblem,
    PeriodResult,
    PeriodScratch,
    PlanState,
)
from safeshield.native import Floats, Out, Table, compact, items, kernel, math, row


@compact
def run(
    model: Model,
    problem: PeriodProblem,
    state: Out[PlanState],
    scratch: Out[PeriodScratch],
    result: Out[PeriodResult],
) -> None:
    """Step 8: decide the period's input. A second call in a period replaces the first."""
    # A pickle may come from a machine whose rounding led to another design.
    same_design = state.identity == model.identity
    state.identity = model.identity
    _clear_result(problem, result)
    for g in range(len(items(model.groups))):
        group, own, work = items(model.groups)[g], items(state.groups)[g], items(scratch.groups)[g]
        if not (problem.repeated and same_design):
            _carry_over(group, problem, problem.followed and same_design, work.signals, own)
            if problem.observed.is_lost and own.filter_is_valid and own.ages.kept != NO_PLAN:
                _raise_alarm(group, work.signals, result)
        work.tube.query.routine = model.support_routine
        _seek_plan(group, problem, own, work, result)
        close_period(work.report.accepted, own.ages)
        _fly(group, work, own)
        _report(group, problem, own, result)


@kernel
def _carry_over(
    group: PartGroup,
    problem: PeriodProblem,
    followed: bool,
    signals: Out[Table[EstimatorSignals]],
    state: Out[GroupState],
) -> None:
    """Steps 8 to 10: keep the last period's plan or void it, and advance the own filters or restart them."""
    ages = state.ages
    had_plan = followed and ages.flown != NO_PLAN
    state.filter_age += 1
    is_covered = True
    for p in range(len(items(group.parts))):
        if not followed:
            rounding.forget(items(state.needs)[p])
        rounding.note_readings(items(group.parts)[p], items(problem.reading), items(state.needs)[p])
        is_covered &= _advance_part(group, p, items(problem.reading), had_plan, items(signals)[p], state)
    if not open_period(followed, is_covered, ages):
        for p in range(len(items(group.parts))):
            part, own = items(group.parts)[p], items(state.filters)[p]
            own_filter.restart(part, problem.observed, own)
            rounding.restart_states(part, own, items(state.needs)[p])
        state.filter_age = 0
        state.filter_is_valid = not problem.observed.is_lost
    state.guide_age = ages.flown + 1 if had_plan else NO_PLAN
    search.carry_warm_start(state.next_warm_start, followed, had_plan, state.warm_start)


@kernel
def _advance_part(
    group: PartGroup,
    p: int,
    reading: Floats,
    had_plan: bool,
    signals: Out[EstimatorSignals],
    state: Out[GroupState],
) -> bool:
    """Steps 3 and 9: move part p's tracker and own filter on. Returns whether its plan's proof covers that.

    It does if every reading that they need has arrived, and rounding is within the plan's allowance.
    """
    part, flown, own = items(group.parts)[p], items(state.flown)[p], items(state.filters)[p]
    past, needs, age = items(state.pasts)[p], items(state.needs)[p], state.ages.flown + 1
    if part.has_slow_channel:
        gaps.record(part, reading, flown, own, past)
    was_read = tracking.advance(part, reading, past, age, flown, signals, items(state.kept)[p])
    if part.has_slow_channel:
        was_read &= own_filter.take_over_signals(part, state.filter_age, past, own, signals)
    if not (had_plan and was_read):
        return False
    # Only a plan's first input, and those that were in flight before it, may exceed the window.
    excess = tracking.excess(part, flown) if state.ages.flown <= group.delay else 0.0
    own_filter.advance(part, excess, signals, needs, own)
    return rounding.is_covered(part, needs, flown) and own.norm <= part.estimator.greatest_norm


@kernel
def _raise_alarm(group: PartGroup, signals: Table[EstimatorSignals], result: Out[PeriodResult]) -> None:
    """Step 9: report a reading that contradicts the own filter. It stands in for a lost observer's test."""
    for p in range(len(items(group.parts))):
        channels, overshoots = items(items(group.parts)[p].channels), items(items(signals)[p].overshoots)
        for j in range(len(channels)):
            if overshoots[j] > 0:
                result.broken_channel = channels[j].index
                result.broken_by = overshoots[j]


@kernel
def _seek_plan(
    group: PartGroup,
    problem: PeriodProblem,
    state: Out[GroupState],
    work: Out[GroupScratch],
    result: Out[PeriodResult],
) -> None:
    """Step 8: let the planner put plans to the checker, whose verdict is then in `work.report`.

    If it accepts none and none is kept, the planner's variables are the path that breaks the limits least.
    Of the state it writes only the next warm start.
    """
    conditions, tube, planning, report = work.conditions, work.tube, work.planning, work.report
    is_kept = state.ages.kept != NO_PLAN
    _set_conditions(group, problem, state, conditions)
    tube.query.belief = problem.observed.belief
    copy(items(problem.observed.center), tube.query.center)
    prepare(group, conditions, tube, report)
    search.pose(group, conditions, state, tube, planning)
    if conditions.are_complete:
        search.seek(group, conditions, state.warm_start.input_changed, tube, planning, report)
    search.learn(group, planning, report.accepted, state.warm_start, state.next_warm_start, result.limiting)
    if conditions.are_complete and not (report.accepted or is_kept):
        # A far desired input can defeat the solver.
        search.aim_at_feedback(group, conditions, planning.program)
        search.seek(group, conditions, True, tube, planning, report)
    if not (report.accepted or is_kept):
        result.inside &= starts_inside(group, conditions, tube)
        conditions.are_complete = False
        conditions.first_output_row = group.rows_per_period * group.delay + 1  # No input moves earlier ones.
        search.aim_at_feedback(group, conditions, planning.program)
        search.allow_relaxation(planning.program)
        search.seek(group, conditions, True, tube, planning, report)


@kernel
def _set_conditions(
    group: PartGroup, problem: PeriodProblem, state: GroupState, conditions: Out[Conditions]
) -> None:
    """Steps 1 and 8 to 10: write what a new plan must meet."""
    for p in range(len(items(group.parts))):
        part, start = items(group.parts)[p], items(conditions.starts)[p]
        own, inputs = items(state.filters)[p], items(part.inputs)
        own_filter.choose_start(part, problem.observed, own, state.warm_start.prefer_filter, start)
        rounding.set_allowances(part, items(state.needs)[p], start)
        queue = items(start.tracker_state)[part.estimated :]
        for j in range(len(inputs)):
            axis = inputs[j]
            desired = min(max(items(problem.desired)[axis.index], axis.low), axis.high)
            items(start.desired)[j] = (desired - axis.origin) / axis.unit
            for k in range(problem.queue.rows):
                queue[k * len(inputs) + j] = (row(problem.queue, k)[axis.index] - axis.origin) / axis.unit
    # A new plan cannot affect the next δ periods. If a plan is kept, its proof covers them.
    is_kept = state.ages.kept != NO_PLAN
    conditions.first_output_row = group.rows_per_period * group.delay if is_kept else 0
    conditions.are_complete = place_constraints(group, items(problem.parameters), conditions)


@kernel
def _fly(group: PartGroup, work: GroupScratch, state: Out[GroupState]) -> None:
    """Step 8: write `state.flown` and its input, from the accepted plan, the kept one, or the least bad."""
    age = state.ages.flown
    variables = items(work.report.variables) if age == 0 else items(work.planning.program.variables)
    for p in range(len(items(group.parts))):
        part, flown = items(group.parts)[p], items(state.flown)[p]
        if age > 0:
            tracking.follow(part, min(age, group.horizon), items(state.kept)[p], flown)
        else:
            tracking.begin(part, items(work.conditions.starts)[p], variables[part.first_variable :], flown)


@kernel
def _clear_result(problem: PeriodProblem, result: Out[PeriodResult]) -> None:
    """The result if there were no groups. An input that no group has passes through."""
    copy(items(problem.desired), result.input)
    result.planned = result.inside = result.filter_is_valid = True
    result.kept_plan = False
    result.broken_channel = -1
    for k in range(len(items(result.limiting))):
        items(result.limiting)[k] = False
    for i in range(len(items(result.filter_center))):
        items(result.filter_center)[i] = 0.0
        items(result.filter_widths)[i] = math.inf


@kernel
def _report(group: PartGroup, problem: PeriodProblem, state: GroupState, result: Out[PeriodResult]) -> None:
    """Add a group's input, plan and own filter to the result, in the system's units."""
    result.planned &= state.ages.flown != NO_PLAN
    result.kept_plan |= state.ages.flown > 0
    result.filter_is_valid &= state.filter_is_valid
    for p in range(len(items(group.parts))):
        part = items(group.parts)[p]
        _write_input(part, items(state.flown)[p], items(problem.desired), items(result.input))
        estimate = items(items(state.filters)[p].estimate)
        unsettled = items(items(state.filters)[p].unsettled)
        for i in range(len(items(part.states))):
            axis = items(part.states)[i]
            items(result.filter_center)[axis.index] = axis.origin + axis.unit * estimate[i]
            items(result.filter_widths)[axis.index] = axis.unit * (axis.settled_width + unsettled[i])


@kernel
def _write_input(part: Part, plan: PartPlan, desired: Floats, decided: Out[Floats]) -> None:
    """A part's input in the system's units. It is finite and within the limits, even if there is no plan."""
    for j in range(len(items(part.inputs))):
        axis = items(part.inputs)[j]
        value = axis.origin + axis.unit * items(plan.input)[j]
        if items(plan.input)[j] == (desired[axis.index] - axis.origin) / axis.unit:
            value = desired[axis.index]  # to the last bit
        decided[axis.index] = min(max(value, axis.low), axis.high) if math.isfinite(value) else axis.origin
