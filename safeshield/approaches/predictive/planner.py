"""One period of the predictive shield: seek a new plan, and if there is none, fly the last one on."""

import numpy as np

from safeshield.approaches.predictive.program import dot, restart, solve
from safeshield.approaches.predictive.records import Course, Group, Model, Part, State, Work
from safeshield.approaches.predictive.scan import accumulate, scan
from safeshield.native import Floats, items, kernel, math

_ROUNDS = 60  # of scanning and solving
_RELAXATION = 1e-2  # the freedom of the number that relaxes every row, when no plan meets them all


@kernel
def plan(model: Model, state: State, work: Work) -> None:
    """From the question in `work`, write its answer. A second call in a period replaces the first."""
    known = _set_levels(model, work)
    for k in range(len(items(work.limiting))):
        items(work.limiting)[k] = False
    work.proven = work.inside = True
    for g in range(len(items(model.groups))):
        group, course = items(model.groups)[g], items(state.courses)[g]
        if work.step != state.step:
            _carry(model, group, course, state, work)
        held = course.held_proven and work.was_certified and known
        _pose(model, group, state, work)
        work.skipped = group.points * model.delay if held else 0
        found = _seek(model, group, state, work, course.held_age, False) and known
        _blame(work)
        course.age = 0 if found else course.held_age if held else -1
        if not (found or held):
            work.proven = False
            work.inside &= _starts_inside(model, group, work)
            work.skipped = group.points * model.delay + 1
            _seek(model, group, state, work, -1, True)
        for p in range(group.first_part, group.end_part):
            _act(model, items(model.parts)[p], state, work, min(course.age, group.steps))
    state.step = work.step


@kernel
def _set_levels(model: Model, work: Work) -> bool:
    """Apply this episode's parameters. Returns whether all that the rows are made of is finite."""
    levels, total = items(work.levels), 0.0
    for i in range(len(levels)):
        levels[i] = items(model.data)[model.levels_at + i]
    for k in range(len(items(model.terms))):
        term = items(model.terms)[k]
        change = items(work.parameters)[term.parameter] - term.declared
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
    return math.isfinite(total + dot(items(work.estimate), items(work.half_widths), len(items(work.estimate))))


@kernel
def _carry(model: Model, group: Group, course: Course, state: State, work: Work) -> None:
    """Hold the last period's plan, and give its tracker the new reading. A missing one voids its proof."""
    course.held_age = course.age + 1 if course.age >= 0 and work.step == state.step + 1 else -1
    course.held_proven = course.held_age >= 0
    data, entries = items(model.data), items(model.entries)
    for p in range(group.first_part, group.end_part):
        part = items(model.parts)[p]
        held, chosen = items(state.held)[part.slot :], items(state.chosen)[part.slot :]
        start, size = part.count + part.states, part.states + model.delay * part.inputs
        follower = chosen[start:]
        for j in range(part.channels):
            channel = entries[part.first_entry + part.states + part.inputs + j]
            reading, sensor = items(work.reading)[channel.index], data[channel.sensor_at :]
            rounded = np.float64(np.float32(reading)) == reading and abs(reading) > channel.high
            if channel.wraps:
                expected, doubt = sensor[part.states], sensor[part.states + 1]
                for i in range(part.states):
                    index = entries[part.first_entry + i].index
                    expected += sensor[i] * items(work.estimate)[index]
                    doubt += abs(sensor[i]) * items(work.half_widths)[index]
                reading += 2 * math.pi * np.rint((expected - reading) / (2 * math.pi))
                course.held_proven &= doubt < math.pi
            course.held_proven &= math.isfinite(reading) and not rounded
            follower[size + part.inputs + j] = reading
        width = size + part.inputs + part.channels + 1
        follower[width - 1] = 1.0
        for i in range(start + size):
            held[i] = chosen[i] if i < start else 0.0
        accumulate(held[start:], size, data[part.advance_at :], follower, width)


@kernel
def _pose(model: Model, group: Group, state: State, work: Work) -> None:
    """Start a plan at the estimate, with the desired input, and tighten its rows by the error set's box."""
    data, program = items(model.data), work.program
    program.count = group.count + 1
    for j in range(program.count):
        items(program.aim)[j] = data[group.aim_at + j]
    for p in range(group.first_part, group.end_part):
        part = items(model.parts)[p]
        aim, widths = items(program.aim)[part.first_number :], items(state.chosen)[part.slot + part.count :]
        follower = widths[part.states :]
        for i in range(part.states):
            entry = items(model.entries)[part.first_entry + i]
            widths[i] = items(work.half_widths)[entry.index] / entry.unit
            follower[i] = (items(work.estimate)[entry.index] - entry.origin) / entry.unit
            if i < part.steered:
                aim[i] = follower[i]
        for j in range(part.inputs):
            entry = items(model.entries)[part.first_entry + part.states + j]
            for k in range(model.delay + 1):
                value = min(max(items(work.desired)[entry.index], entry.low), entry.high)
                if k < model.delay:
                    value = items(work.in_flight)[k * len(items(work.desired)) + entry.index]
                at = k * part.inputs + j
                aim[part.steered + at] = follower[part.states + at] = (value - entry.origin) / entry.unit
        tube, exact = items(work.tube)[part.first_row :], items(work.exact)[part.first_row :]
        steady, reference = data[part.steady_at :], items(work.reference)[part.first_row :]
        for r in range(part.rows):
            tube[r], exact[r] = steady[r], False
        accumulate(tube, part.rows, data[part.spread_at :], widths, part.states)
        if group.first_ball < group.end_ball:
            for r in range(part.rows):
                reference[r] = 0.0
            accumulate(reference, part.rows, data[part.table_at :], items(state.held)[part.slot :], part.count - 2)


@kernel
def _seek(model: Model, group: Group, state: State, work: Work, age: int, relaxed: bool) -> bool:
    """Find numbers that pass `scan`: with the desired input if that can be, or else with the nearest.

    If `relaxed`, the policy is set aside, and the plan is the one that breaks its rows least.
    """
    data, program = items(model.data), work.program
    aim, freedom, free = items(program.aim), items(program.freedom), relaxed
    for j in range(program.count):
        freedom[j] = data[group.freedom_at + j]
    freedom[group.count] = _RELAXATION * relaxed
    for p in range(group.first_part, group.end_part):
        part = items(model.parts)[p]
        first = part.first_number + part.steered + model.delay * part.inputs
        for j in range(first, first + part.inputs):
            aim[j], freedom[j] = (0.0, 1.0) if relaxed else (aim[j], 0.0)
        if relaxed:
            _steer(model, part, items(state.chosen)[part.slot + part.count + part.states :], aim[first:])
    program.cut_count = program.next_cut = 0
    restart(program)
    for _ in range(_ROUNDS):
        if scan(model, group, state, work, age):
            return True
        while not solve(program):
            if free:
                return False
            free = True
            for j in range(program.count):
                freedom[j] = data[group.freedom_at + j]
            restart(program)
    return False


@kernel
def _steer(model: Model, part: Part, follower: Floats, total: Floats) -> None:
    """total += K·(the tracker's state)."""
    width = part.states + model.delay * part.inputs
    accumulate(total, part.inputs, items(model.data)[part.gain_at :], follower, width)


@kernel
def _blame(work: Work) -> None:
    """Mark the constraints that shaped the search."""
    program = work.program
    for k in range(program.cut_count):
        cut = items(program.cuts)[k]
        if cut.constraint >= 0 and (cut.active or k == program.blocked):
            items(work.limiting)[cut.constraint] = True


@kernel
def _starts_inside(model: Model, group: Group, work: Work) -> bool:
    """Whether the error set, which is each output's first row, is within the outputs' limits."""
    inside = True
    for b in range(items(model.parts)[group.first_part].first_band, items(model.parts)[group.end_part - 1].end_band):
        band, limits = items(model.bands)[b], items(work.limits)[b]
        at = items(model.parts)[band.part].first_row + band.first_row
        value, width = items(work.value)[at], items(work.tube)[at]
        inside &= not band.output or limits.low + width <= value <= limits.high - width
    return inside


@kernel
def _act(model: Model, part: Part, state: State, work: Work, age: int) -> None:
    """Keep the plan, and write its input. That is the held plan's if `age` is above 0, or else the program's."""
    chosen, size = items(state.chosen)[part.slot :], part.states + model.delay * part.inputs
    start, numbers = part.count + part.states, items(work.program.numbers)[part.first_number :]
    decided, first = chosen[start + size :], part.steered + model.delay * part.inputs
    for i in range(start + size if age > 0 else part.count):
        chosen[i] = items(state.held)[part.slot + i] if age > 0 else numbers[i]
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
        items(work.input)[entry.index] = min(max(value, entry.low), entry.high) if math.isfinite(value) else entry.origin
