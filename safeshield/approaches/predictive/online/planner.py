"""One period of the predictive shield: seek a new plan, and if there is none, fly the last one on."""

from safeshield.approaches.predictive.online.carrying import carry, choose_start, copy_origin
from safeshield.approaches.predictive.online.program import restart, solve
from safeshield.approaches.predictive.online.records import Course, Group, Model, Part, State, Work
from safeshield.approaches.predictive.online.scan import accumulate, recall, scan
from safeshield.native import Floats, items, kernel, math

_ROUNDS = 60  # of scanning and solving
_NEAR = 1.0  # in its freedom: an input that is changed by less may not need to change at all
_WILD = 300.0  # a `wildness` that no plan has, unless it is a step on the way from a far desired input
_RETREAT = 0.3  # of what the tube leaves of a room: the most that `_leave_room` takes
_RELAXATION = 1e-4  # the freedom of the number that relaxes every row, when no plan meets them all


@kernel
def plan(model: Model, state: State, work: Work) -> None:
    """From the question in `work`, write its answer. A second call in a period replaces the first."""
    known = _set_levels(model, work)
    for k in range(len(items(work.limiting))):
        items(work.limiting)[k] = False
    work.planned = work.inside = True
    # A pickle may come from a machine whose rounding led to another design.
    native, state.identity = state.identity == model.identity, model.identity
    for g in range(len(items(model.groups))):
        group, course = items(model.groups)[g], items(state.courses)[g]
        if not (work.repeated and native):
            carry(model, group, course, state, work, work.followed and native)
        held = course.tracked
        work.skipped, work.shift = group.points * model.delay * held, group.points * course.last.age
        _pose(model, group, state, work, course.last.doubted)
        for k in range(course.last.hints):
            recall(model, work, items(state.last_hints)[group.first_hint + k])
        found = known and _seek(model, group, state, work, course.last.pressed)
        course.now.pressed = not found or _change(model, group, work) > 0
        course.now.doubted = course.now.pressed and found == course.last.doubted
        _note(group, course, state, work, found)
        if known and not (found or held):  # A far desired input can defeat the solver.
            _aim_at_tracker(model, group, state, work)
            found = _seek(model, group, state, work, True)
        course.now.age = 0 if found else course.last.age if held else -1
        if not (found or held):
            work.planned = False
            work.inside &= _starts_inside(model, group, work)
            _aim_at_tracker(model, group, state, work)
            items(work.program.freedom)[group.count] = _RELAXATION
            work.skipped = group.points * model.delay + 1
            _seek(model, group, state, work, True)
        for p in range(group.first_part, group.end_part):
            _act(model, items(model.parts)[p], state, work, min(course.now.age, group.steps))


@kernel
def _set_levels(model: Model, work: Work) -> bool:
    """Apply this episode's parameters. Returns whether the design allows for them."""
    levels, total = items(work.levels), 0.0
    for i in range(len(levels)):
        levels[i] = items(model.data)[model.levels_at + i]
    for k in range(len(items(model.terms))):
        term = items(model.terms)[k]
        change = items(work.parameters)[k] - term.declared
        if change != 0:
            levels[term.level] += term.slope * change
            total += levels[term.level]
    for b in range(len(items(model.bands))):
        band, limits = items(model.bands)[b], items(work.limits)[b]
        limits.low, limits.high, limits.low_owner, limits.high_owner = band.low, band.high, -1, -1
        for s in range(band.first_face, band.end_face):
            side = items(model.sides)[s]
            end = -levels[side.level] / side.gain
            if side.gain > 0 and end >= limits.low:
                limits.low, limits.low_owner = end, side.constraint
            if side.gain < 0 and end <= limits.high:
                limits.high, limits.high_owner = end, side.constraint
    return math.isfinite(total)


@kernel
def _pose(model: Model, group: Group, state: State, work: Work, doubted: bool) -> None:
    """Start a plan at the estimate, with the desired input, and tighten its rows by the error set's box."""
    data, program = items(model.data), work.program
    program.count, program.cut_count, program.next_cut = group.count + 1, 0, 0
    program.wildest, work.tame = _WILD, True
    for j in range(program.count):
        items(program.aim)[j] = data[group.aim_at + j]
    for p in range(group.first_part, group.end_part):
        part = items(model.parts)[p]
        aim, widths = items(program.aim)[part.first_number :], items(state.slots)[part.slot + part.count :]
        follower = widths[part.states :]
        choose_start(model, p, state, work, doubted)
        for i in range(part.steered):
            aim[i] = follower[i]
        for j in range(part.inputs):
            entry = items(model.entries)[part.first_entry + part.states + j]
            for k in range(model.delay + 1):
                value = min(max(items(work.desired)[entry.index], entry.low), entry.high)
                if k < model.delay:
                    value = items(work.in_flight)[k * len(items(work.desired)) + entry.index]
                at = k * part.inputs + j
                aim[part.steered + at] = follower[part.states + at] = (value - entry.origin) / entry.unit
                program.wildest = max(program.wildest, _WILD * abs(aim[part.steered + at]))
        tube, exact = items(work.tube)[part.first_row :], items(work.exact)[part.first_row :]
        steady, reference = data[part.steady_at :], items(work.reference)[part.first_row :]
        for r in range(part.rows):
            tube[r], exact[r] = steady[r], False
        accumulate(tube, part.rows, data[part.spread_at :], widths, part.states)
        if group.first_ball < group.end_ball:
            for r in range(part.rows):
                reference[r] = 0.0
            last, width = items(state.last_slots)[part.slot :], part.count - 2
            accumulate(reference, part.rows, data[part.table_at :], last if work.shift >= 0 else aim, width)
        for b in range(part.first_band, part.end_band):
            items(work.limits)[b].slack = 0.0
            _leave_room(model, work, b, widths)
    items(program.freedom)[group.count] = 0.0


@kernel
def _leave_room(model: Model, work: Work, b: int, widths: Floats) -> None:
    """Keep the equilibrium far enough from a limit for a new plan to start there, as far as there is room.

    A plan that is flown to its end might otherwise hold the plant for ever. This only tightens a row.
    """
    band, limits = items(model.bands)[b], items(work.limits)[b]
    part, weights = items(model.parts)[band.part], items(model.data)[band.widest_at :]
    tube, last = items(work.tube), part.first_row + band.first_row + band.rows - 1
    wanted = weights[part.states]
    for i in range(part.states):  # An error set that is still young will grow.
        wanted += weights[i] * max(widths[i], items(model.entries)[part.first_entry + i].settled)
    room = min(-limits.low, limits.high) if limits.low < 0 < limits.high else (limits.high - limits.low) / 2
    if band.path:
        tube[last] = max(tube[last], min(wanted, tube[last] + _RETREAT * (room - tube[last])))


@kernel
def _seek(model: Model, group: Group, state: State, work: Work, free: bool) -> bool:
    """Find numbers that pass `scan`: with the desired input if that can be, or else with the nearest.

    `free` says which of the two to try first.
    """
    program, hopeless = work.program, False
    _release_input(model, group, work, free)
    for _ in range(_ROUNDS):
        if not solve(program):
            if free:
                return False
            free = hopeless = True
            _release_input(model, group, work, free)
        elif free and not hopeless and 0 < _change(model, group, work) < _NEAR:
            free = False
            _release_input(model, group, work, free)
        elif scan(model, group, state, work):
            return True
    return False


@kernel
def _release_input(model: Model, group: Group, work: Work, free: bool) -> None:
    """Start the program again, with the first input free or held at its aim."""
    freedom = items(work.program.freedom)
    for j in range(group.count):
        freedom[j] = items(model.data)[group.freedom_at + j]
        freedom[j] *= free or freedom[j] == 1
    restart(work.program)


@kernel
def _change(model: Model, group: Group, work: Work) -> float:
    """How far the first input is from its aim, in its freedom. Every other number's freedom is 0 or 1."""
    program, most = work.program, 0.0
    for j in range(group.count):
        freedom = items(model.data)[group.freedom_at + j]
        if 0 < freedom < 1:
            most = max(most, abs(items(program.numbers)[j] - items(program.aim)[j]) / freedom)
    return most


@kernel
def _aim_at_tracker(model: Model, group: Group, state: State, work: Work) -> None:
    """Pose the program afresh, with the tracker's own input in place of the desired one."""
    program = work.program
    program.cut_count = program.next_cut = 0
    for p in range(group.first_part, group.end_part):
        part = items(model.parts)[p]
        aim = items(program.aim)[part.first_number + part.steered + model.delay * part.inputs :]
        for j in range(part.inputs):
            aim[j] = 0.0
        _steer(model, part, items(state.slots)[part.slot + part.count + part.states :], aim)


@kernel
def _steer(model: Model, part: Part, follower: Floats, total: Floats) -> None:
    """total += K·(the tracker's state)."""
    width = part.states + model.delay * part.inputs
    accumulate(total, part.inputs, items(model.data)[part.gain_at :], follower, width)


@kernel
def _note(group: Group, course: Course, state: State, work: Work, found: bool) -> None:
    """Record the cuts that shaped the search: their constraints for the user, and their rows as hints."""
    program, course.now.hints = work.program, 0
    for k in range(program.cut_count):
        cut = items(program.cuts)[k]
        if cut.active or k == program.blocked:
            cut.origin.slack = cut.origin.slack if found else 0.0  # It may be that of wild numbers.
            copy_origin(cut.origin, items(state.hints)[group.first_hint + course.now.hints])
            course.now.hints += 1
            if cut.constraint >= 0 and course.now.pressed:
                items(work.limiting)[cut.constraint] = True


@kernel
def _starts_inside(model: Model, group: Group, work: Work) -> bool:
    """Whether the error set, which is each output's first row, is within the outputs' limits."""
    inside = True
    for b in range(
        items(model.parts)[group.first_part].first_band, items(model.parts)[group.end_part - 1].end_band
    ):
        band, limits = items(model.bands)[b], items(work.limits)[b]
        at = items(model.parts)[band.part].first_row + band.first_row
        value, width = items(work.value)[at], items(work.tube)[at]
        inside &= not band.output or limits.low + width <= value <= limits.high - width
    return inside


@kernel
def _act(model: Model, part: Part, state: State, work: Work, age: int) -> None:
    """Store the plan, and write its input: the kept plan's if `age` is above 0, or else the program's."""
    chosen, size = items(state.slots)[part.slot :], part.states + model.delay * part.inputs
    start, numbers = part.count + part.states, items(work.program.numbers)[part.first_number :]
    decided, first = chosen[start + size :], part.steered + model.delay * part.inputs
    for i in range(start + size if age > 0 else part.count):
        chosen[i] = items(state.last_slots)[part.slot + i] if age > 0 else numbers[i]
    for j in range(part.inputs):
        decided[j] = 0.0 if age > 0 else numbers[first + j]
    if age > 0:
        feed = items(model.data)[part.feed_at + age * part.inputs * (part.count - 2) :]
        accumulate(decided, part.inputs, feed, chosen, part.count - 2)
        _steer(model, part, chosen[start:], decided)
    for j in range(part.inputs):
        entry = items(model.entries)[part.first_entry + part.states + j]
        value, desired = entry.origin + entry.unit * decided[j], items(work.desired)[entry.index]
        if decided[j] == (desired - entry.origin) / entry.unit:
            value = desired
        items(work.input)[entry.index] = (
            min(max(value, entry.low), entry.high) if math.isfinite(value) else entry.origin
        )
