"""From one period to the next: the kept plan's tracker, and a filter that runs for as long as plans last.

The filter has the tracker's gain, but a new plan does not restart it, so its error settles to a set that is
known in advance. A plan starts from that set when the shield's observer offers only a wider one.
"""

import numpy as np

from safeshield.approaches.predictive.program import dot
from safeshield.approaches.predictive.records import Course, Group, Model, Origin, Part, State, Work
from safeshield.approaches.predictive.scan import accumulate
from safeshield.bounds.intervals import floor
from safeshield.native import Floats, items, kernel, math

_BETTER = 0.8  # of the harm that the observer's set does: the filter's is used if it does less


@kernel
def carry(model: Model, group: Group, course: Course, state: State, work: Work, follows: bool) -> None:
    """Keep the last period's plan, and give its tracker the new reading. A missing one voids its proof."""
    last, now = course.last, course.now
    course.tracked = follows and now.age >= 0
    last.age = now.age + 1 if course.tracked else -1
    last.pressed, last.hints = follows and now.pressed, follows * now.hints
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
    for p in range(group.first_part, group.end_part):
        if course.tracked:
            _advance_filter(model, p, state, work, now.age <= model.delay)
        else:
            _restart_filter(model, p, state, work)


@kernel
def _read(model: Model, part: Part, work: Work, follower: Floats) -> bool:
    """Complete `follower` with the readings. Returns whether they are all that the proof asks for."""
    first, usable = part.follower - 1 - part.channels, True
    follower[part.follower - 1] = 1.0
    for j in range(part.channels):
        follower[first + j] = 0.0
    for j in range(part.channels):
        channel = items(model.entries)[part.first_entry + part.states + part.inputs + j]
        reading = items(work.reading)[channel.index]
        too_coarse = np.float64(np.float32(reading)) == reading and abs(reading) > channel.high
        usable &= math.isfinite(reading) and not too_coarse
        if channel.wraps:
            expected = dot(items(model.data)[channel.expected_at :], follower, part.follower)
            reading += 2 * math.pi * floor((expected - reading) / (2 * math.pi) + 0.5)
        follower[first + j] = reading
    return usable


@kernel
def _advance_filter(model: Model, p: int, state: State, work: Work, early: bool) -> None:
    """The tracker's step, from the filter's own estimate. An `early` period's input may have had an excess."""
    part = items(model.parts)[p]
    slot, estimate = items(state.slots)[part.slot :], items(state.filtered)[part.first_entry :]
    advance, size = items(model.data)[part.advance_at :], part.states + model.delay * part.inputs
    follower = items(work.follower)
    for j in range(part.follower):
        follower[j] = estimate[j] if j < part.states else slot[part.count + part.states + j]
    for i in range(part.states):
        estimate[i] = 0.0
        for j in range(part.follower):
            estimate[i] += advance[j * size + i] * follower[j]
    leftover = part.rate * items(state.leftover)[p] + early * part.swell * slot[part.count - 1]
    items(state.leftover)[p] = max(leftover, 1e-100)  # Subnormal numbers are slow.


@kernel
def _restart_filter(model: Model, p: int, state: State, work: Work) -> None:
    part, leftover = items(model.parts)[p], 0.0
    for i in range(part.first_entry, part.first_entry + part.states):
        entry = items(model.entries)[i]
        items(state.filtered)[i] = (items(work.estimate)[entry.index] - entry.origin) / entry.unit
        leftover += entry.weight * items(work.half_widths)[entry.index] / entry.unit
    items(state.leftover)[p] = leftover


@kernel
def choose_start(model: Model, p: int, state: State, work: Work, estimate: Floats, widths: Floats) -> None:
    """Write the estimate and half-widths that a part's new plan starts from: the observer's or the filter's."""
    part, leftover = items(model.parts)[p], items(state.leftover)[p]
    entries, own, given = items(model.entries)[part.first_entry :], 0.0, 0.0
    for i in range(part.states):
        entry = entries[i]
        estimate[i] = (items(work.estimate)[entry.index] - entry.origin) / entry.unit
        widths[i] = items(work.half_widths)[entry.index] / entry.unit
        own += entry.harm * (entry.settled + entry.extent * leftover)
        given += entry.harm * widths[i]
    items(work.leftover)[p] = -1.0
    if own < (math.inf if work.lost else _BETTER * given):
        items(work.leftover)[p] = leftover
        for i in range(part.states):
            estimate[i] = items(state.filtered)[part.first_entry + i]
            widths[i] = entries[i].settled + entries[i].extent * leftover


@kernel
def copy_origin(source: Origin, target: Origin) -> None:
    target.band, target.row, target.side, target.slack = source.band, source.row, source.side, source.slack
