"""Search for the plan whose first input is nearest to the desired one."""

from safeshield.approaches.predictive.online.checker.check import check
from safeshield.approaches.predictive.online.checker.tube import widen_tail
from safeshield.approaches.predictive.online.linalg import add_product, clear
from safeshield.approaches.predictive.online.model import NO_CONSTRAINT, PartGroup
from safeshield.approaches.predictive.online.planner import qp
from safeshield.approaches.predictive.online.planner.cuts import add_cut
from safeshield.approaches.predictive.online.planner.guide import set_guide
from safeshield.approaches.predictive.online.planner.qp import QuadraticProgram
from safeshield.approaches.predictive.online.records import (
    CheckReport,
    Conditions,
    GroupState,
    GroupTube,
    Planning,
    WarmStart,
)
from safeshield.approaches.predictive.online.tracking import first_state
from safeshield.native import Out, Table, items, kernel

_ROUNDS = 60  # of solving and checking, in one search
_SMALL_CHANGE = 1.0  # in its scale: an input that is changed by less may not need to change at all
_TAIL_RESERVE = 0.3  # of what the tube leaves of a room: the most that `_reserve_room` takes
_RELAXATION_SCALE = 1e-4  # so small that the limits are relaxed only as far as they must be

# A shape of 1 uses about all of an input's range. So these values of `qp.distance` are those of no real plan.
_GIVE_UP_DISTANCE = 300.0  # times the desired input, if that is far: the solver passes through such shapes
_PLAUSIBLE_DISTANCE = 30.0  # Cuts leave out the slack of a farther shape, which would bar good plans too.


@kernel
def pose(
    group: PartGroup,
    conditions: Conditions,
    state: GroupState,
    tube: Out[GroupTube],
    planning: Out[Planning],
) -> None:
    """Set up the program: from the start set, with the desired input, and with the last period's cuts."""
    program, target = planning.program, items(planning.program.target)
    count = len(items(group.cost.target))
    for j in range(count):
        target[j] = items(group.cost.target)[j]
    target[count] = items(program.scale)[count] = 0.0  # no relaxation
    largest_input = 1.0
    for p in range(len(items(group.parts))):
        part, start = items(group.parts)[p], items(conditions.starts)[p]
        own, inputs = target[part.first_variable :], items(part.inputs)
        for i in range(part.first_input):
            own[i] = first_state(part, start, i)
        for j in range(len(inputs)):
            own[part.first_input + j] = items(start.desired)[j]
        for i in range(part.steered, part.first_input + len(inputs)):
            largest_input = max(largest_input, abs(own[i]))
    program.farthest = _GIVE_UP_DISTANCE * largest_input
    set_guide(group, state, target, planning.guide)
    _reserve_room(group, conditions, tube)
    _recall_cuts(group, conditions, state.warm_start, tube, planning)


@kernel
def _reserve_room(group: PartGroup, conditions: Conditions, tube: Out[GroupTube]) -> None:
    """Keep the equilibrium far enough from each limit for a new plan to start there, if there is room.

    A plan that is flown to its end might otherwise hold the plant for ever.
    """
    for b in range(len(items(group.bands))):
        band, limits, rows = items(group.bands)[b], items(conditions.limits)[b], items(tube.bands)[b]
        if band.is_path:
            axes = items(items(group.parts)[band.part].states)
            half_widths = items(items(conditions.starts)[band.part].half_widths)
            wanted = band.largest_steady
            for i in range(len(axes)):  # An error set that is still young will grow.
                wanted += items(band.largest_box_gain)[i] * max(half_widths[i], axes[i].settled_width)
            room = (limits.high - limits.low) / 2
            if limits.low < 0 < limits.high:
                room = min(-limits.low, limits.high)
            tail = items(rows.fixed_margin)[len(items(band.steady)) - 1]
            widen_tail(min(wanted, tail + _TAIL_RESERVE * (room - tail)), rows)


@kernel
def _recall_cuts(
    group: PartGroup,
    conditions: Conditions,
    warm_start: WarmStart,
    tube: Out[GroupTube],
    planning: Out[Planning],
) -> None:
    """Begin with cuts of the rows that shaped the last period's plan."""
    qp.drop_cuts(planning.program)
    clear(planning.expected_slacks)
    for k in range(warm_start.cut_count):
        source = items(warm_start.cuts)[k]
        violation = source.violation
        if not violation.is_ball:
            band = items(group.bands)[violation.index]
            if band.is_first_joint or (band.is_output and violation.row < conditions.first_output_row):
                continue
            items(planning.expected_slacks)[violation.index] = source.slack
        add_cut(group, conditions, violation, tube, planning)


@kernel
def seek(
    group: PartGroup,
    conditions: Conditions,
    expect_change: bool,
    tube: Out[GroupTube],
    planning: Out[Planning],
    report: Out[CheckReport],
) -> None:
    """Seek variables that pass `check`: with the first input at its target if that can be, else the nearest.

    With `expect_change` it begins with the first input free, and otherwise with it pinned. The outcome is in
    `report`, and the last variables that were tried are the program's.
    """
    program, variables = planning.program, items(planning.program.variables)
    is_free = expect_change
    pinning_failed = False
    _restart(group, is_free, program)
    for _ in range(_ROUNDS):
        if not qp.solve(program):
            if is_free:
                return
            is_free = pinning_failed = True
            _restart(group, is_free, program)
        elif is_free and not pinning_failed and 0 < input_change(group, program) < _SMALL_CHANGE:
            is_free = False
            _restart(group, is_free, program)
        elif check(group, conditions, variables, variables[len(variables) - 1], planning.guide, tube, report):
            return
        else:
            is_plausible = qp.distance(program) < _PLAUSIBLE_DISTANCE
            for b in range(len(items(tube.bands))):
                items(planning.expected_slacks)[b] = items(tube.bands)[b].slack if is_plausible else 0.0
            for k in range(report.violation_count):
                add_cut(group, conditions, items(report.violations)[k], tube, planning)


@kernel
def _restart(group: PartGroup, input_is_free: bool, program: Out[QuadraticProgram]) -> None:
    """Start the solver again, with the first input free or pinned at its target."""
    cost = group.cost
    for j in range(len(items(cost.scale))):
        is_pinned = items(cost.is_first_input)[j] and not input_is_free
        items(program.scale)[j] = 0.0 if is_pinned else items(cost.scale)[j]
    qp.restart(program)


@kernel
def input_change(group: PartGroup, program: QuadraticProgram) -> float:
    """How far the first input is from its target, in its scale."""
    most = 0.0
    for j in range(len(items(group.cost.scale))):
        if items(group.cost.is_first_input)[j]:
            change = abs(items(program.variables)[j] - items(program.target)[j])
            most = max(most, change / items(group.cost.scale)[j])
    return most


@kernel
def aim_at_feedback(group: PartGroup, conditions: Conditions, program: Out[QuadraticProgram]) -> None:
    """Drop every cut, and take the tracker's own input K·X̃ for the target, in place of the desired one."""
    qp.drop_cuts(program)
    for p in range(len(items(group.parts))):
        part, start = items(group.parts)[p], items(conditions.starts)[p]
        target = items(program.target)[part.first_variable + part.first_input :]
        for j in range(len(items(part.inputs))):
            target[j] = 0.0
        add_product(items(start.tracker_state), part.controller.feedback, target)


@kernel
def allow_relaxation(program: Out[QuadraticProgram]) -> None:
    """Let the next search widen every path's limits, so that it finds the path that breaks them least."""
    items(program.scale)[len(items(program.scale)) - 1] = _RELAXATION_SCALE


@kernel
def learn(
    group: PartGroup,
    planning: Planning,
    found: bool,
    last: WarmStart,
    upcoming: Out[WarmStart],
    limiting: Out[Table[bool]],
) -> None:
    """From a search, write the next period's warm start, and mark the constraints that changed the input."""
    program = planning.program
    upcoming.input_changed = not found or input_change(group, program) > 0
    # Keep the start set that gave a plan. After a failure, try the other.
    prefer_filter = last.prefer_filter if found else not last.prefer_filter
    upcoming.prefer_filter = upcoming.input_changed and prefer_filter
    upcoming.cut_count = 0
    for k in range(program.cut_count):
        if items(program.is_active)[k] or k == program.blocking_cut:
            items(upcoming.cuts)[upcoming.cut_count] = items(planning.sources)[k]
            source = items(upcoming.cuts)[upcoming.cut_count]
            upcoming.cut_count += 1
            if not found:  # The slack may be that of an implausible shape.
                source.slack = 0.0
            if upcoming.input_changed and source.constraint != NO_CONSTRAINT:
                items(limiting)[source.constraint] = True


@kernel
def carry_warm_start(learnt: WarmStart, followed: bool, had_plan: bool, warm_start: Out[WarmStart]) -> None:
    """At the start of a period, take over what the last one has `learnt`, as far as that still applies."""
    warm_start.input_changed = followed and learnt.input_changed
    warm_start.prefer_filter = had_plan and learnt.prefer_filter
    warm_start.cut_count = learnt.cut_count if followed else 0
    for k in range(warm_start.cut_count):
        items(warm_start.cuts)[k] = items(learnt.cuts)[k]
