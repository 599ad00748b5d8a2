"""From one period to the next: the kept plan's tracker, and a filter that runs for as long as plans last.

The filter has the tracker's gain, but a new plan does not restart it, so its error settles to a set that is
known in advance. A plan starts from that set when the shield's observer offers only a wider one.
The error is in the settled set, plus a *transient* that is left of its first box, plus a ball of some norm.
"""

from safeshield.approaches.predictive.online.program import dot
from safeshield.approaches.predictive.online.records import Course, Group, Model, Origin, Part, State, Work
from safeshield.approaches.predictive.online.scan import accumulate
from safeshield.bounds.intervals import floor
from safeshield.native import Floats, items, kernel, math

# The harm that the filter's box does, over the observer's. Below the first, the filter's set is used. Up to
# the second it is tried when the other has failed, since a box does not show how thin a set is.
_BETTER, _WORSE = 0.8, 3.0
_NEGLIGIBLE = 1e-4  # a norm at which a transient is no longer followed; the settled set's is above 1


@kernel
def carry(model: Model, group: Group, course: Course, state: State, work: Work, follows: bool) -> None:
    """Keep the last period's plan, and give its tracker the new reading. A missing one voids its proof."""
    last, now = course.last, course.now
    course.tracked = follows and now.age >= 0
    last.age = now.age + 1 if course.tracked else -1
    last.pressed, last.hints = follows and now.pressed, follows * now.hints
    last.doubted = course.tracked and now.doubted
    for k in range(group.first_hint, group.first_hint + last.hints):
        copy_origin(items(state.hints)[k], items(state.last_hints)[k])
    for p in range(group.first_part, group.end_part):
        part = items(model.parts)[p]
        kept, chosen = items(state.last_slots)[part.slot :], items(state.slots)[part.slot :]
        start, size = part.count + part.states, part.states + model.delay * part.inputs
        course.tracked &= _read(model, part, work, chosen[start:])
        for i in range(start + size):
            kept[i] = chosen[i] if i < start else 0.0
        accumulate(kept[start:], size, items(model.data)[part.advance_at :], chosen[start:], part.follower)
    course.rooted = course.rooted if course.tracked else not work.lost
    for p in range(group.first_part, group.end_part):
        if course.tracked:
            _advance_filter(model, p, state, work, now.age <= model.delay)
        else:
            _restart_filter(model, p, state, work)


@kernel
def _read(model: Model, part: Part, work: Work, follower: Floats) -> bool:
    """Complete `follower` with the readings. Returns whether they all arrived."""
    first, usable = part.follower - 1 - part.channels, True
    follower[part.follower - 1] = 1.0
    for j in range(part.channels):
        follower[first + j] = 0.0
    for j in range(part.channels):
        channel = items(model.entries)[part.first_entry + part.states + part.inputs + j]
        reading = items(work.reading)[channel.index]
        usable &= math.isfinite(reading)
        if channel.wraps:
            expected = dot(items(model.data)[channel.expected_at :], follower, part.follower)
            reading += 2 * math.pi * floor((expected - reading) / (2 * math.pi) + 0.5)
        follower[first + j] = reading
    return usable


@kernel
def _advance_filter(model: Model, p: int, state: State, work: Work, early: bool) -> None:
    """The tracker's step, from the filter's own estimate. An `early` input may have had an excess."""
    part = items(model.parts)[p]
    slot, estimate = items(state.slots)[part.slot :], items(state.filtered)[part.first_entry :]
    advance, rows = items(model.data)[part.advance_at :], part.states + model.delay * part.inputs
    follower = items(work.follower)
    for j in range(part.follower):
        follower[j] = estimate[j] if j < part.states else slot[part.count + part.states + j]
    for i in range(part.states):
        estimate[i] = 0.0
        for j in range(part.follower):
            estimate[i] += advance[j * rows + i] * follower[j]
    norm, size = items(state.norms)[p], part.states
    norm = part.rate * norm + early * part.swell * slot[part.count - 1]
    transient, left = items(state.transients)[part.first_transient :], 0.0
    for k in range(size if items(state.fading)[p] else 0):
        for i in range(size):
            follower[i], transient[k * size + i] = transient[k * size + i], 0.0
        for i in range(size):
            for j in range(size):
                transient[k * size + i] += advance[j * rows + i] * follower[j]
            left += abs(transient[k * size + i]) * items(model.entries)[part.first_entry + i].weight
    if left < _NEGLIGIBLE:
        norm, items(state.fading)[p] = norm + left, False
    items(state.norms)[p] = max(norm, 1e-100)  # Subnormal numbers are slow.


@kernel
def _restart_filter(model: Model, p: int, state: State, work: Work) -> None:
    part = items(model.parts)[p]
    transient = items(state.transients)[part.first_transient :]
    for i in range(part.states):
        entry = items(model.entries)[part.first_entry + i]
        items(state.filtered)[part.first_entry + i] = (
            items(work.estimate)[entry.index] - entry.origin
        ) / entry.unit
        for k in range(part.states):
            transient[k * part.states + i] = (
                items(work.half_widths)[entry.index] / entry.unit if k == i else 0.0
            )
    items(state.norms)[p], items(state.fading)[p] = 0.0, True


@kernel
def choose_start(model: Model, p: int, state: State, work: Work, doubted: bool) -> None:
    """Put in a part's slot the estimate and half-widths that a new plan starts from."""
    part = items(model.parts)[p]
    widths, transient = (
        items(state.slots)[part.slot + part.count :],
        items(state.transients)[part.first_transient :],
    )
    estimate, leftover = widths[part.states :], items(work.leftover)[part.first_entry :]
    entries, first, own, given, unsure = items(model.entries), part.first_entry, 0.0, 0.0, work.lost != 0
    for i in range(part.states):
        entry = entries[first + i]
        estimate[i] = (items(work.estimate)[entry.index] - entry.origin) / entry.unit
        widths[i] = items(work.half_widths)[entry.index] / entry.unit
        leftover[i] = entry.extent * items(state.norms)[p]
        for k in range(part.states if items(state.fading)[p] else 0):
            leftover[i] += abs(transient[k * part.states + i])
        if entry.wraps:  # An observer may give an angle on any turn. Plans keep to the filter's.
            gap, turn = items(state.filtered)[first + i] - estimate[i], 2 * math.pi / entry.unit
            shift = turn * floor(gap / turn + 0.5)
            estimate[i] += shift
            unsure |= not abs(gap - shift) + widths[i] + entry.settled + leftover[i] < turn
        own += entry.harm * (entry.settled + leftover[i])
        given += entry.harm * widths[i]
    items(work.from_filter)[p] = unsure or own < (_WORSE if doubted else _BETTER) * given
    for i in range(part.states if items(work.from_filter)[p] else 0):
        estimate[i], widths[i] = (
            items(state.filtered)[part.first_entry + i],
            entries[first + i].settled + leftover[i],
        )


@kernel
def copy_origin(source: Origin, target: Origin) -> None:
    target.band, target.row, target.side, target.slack = source.band, source.row, source.side, source.slack
