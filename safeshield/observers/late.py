"""Any compiled observer, for a system with late channels.

Each value is filed under the period that it tells of. The observer runs *behind*, as many periods back as the
latest channel, where every reading is complete. Each period, a copy of it then runs on to the present, on
what has arrived so far. To that copy a value that is still on its way is a dropout, so the observer's own
proof covers both, and the prompt channels lose nothing.
"""

from safeshield.enclosures.plant import Plant
from safeshield.native import (
    Block,
    Floats,
    Ints,
    Items,
    Record,
    Table,
    address,
    array,
    call,
    copy_block,
    items,
    kernel,
    math,
    routine,
    table,
)
from safeshield.stages.belief import Belief, Sample, name_pairs
from safeshield.stages.stage import Design, Stage


class Past(Record):
    """What is known of one period's sample."""

    reading: Floats = array("channels")  # of the state at that sample; NaN where nothing has arrived
    applied: Floats = array("inputs")  # what the plant got just before it


class LateModel(Record):
    observe: int  # the observer's routine
    model: int  # bytes from each of the three records to the observer's own
    state: int
    work: int
    state_copy: int  # and from the scratch to the copy of its state
    state_size: int
    delays: Ints = array("channels")


class LateState(Record):
    behind: Belief
    history: Table[Past] = table("history")  # the newest first


class LateWork(Record):
    sample: Sample


def stage(design: Design, plant: Block[Plant], inner: Stage) -> Stage:
    """The stage that runs an observer's stage behind, and carries it forward."""
    delays = design.system.sensor_delay
    sizes = {**plant.sizes, "history": int(delays.max()) + 1}
    model, (model_place,) = Block(LateModel, sizes).extended(inner.model)
    state, (state_place,) = Block(LateState, sizes).extended(inner.state)
    work, (work_place, copy_place) = Block(LateWork, sizes).extended(inner.work, inner.state)
    fields = model.first
    fields.observe = inner.routine.address
    fields.model, fields.state, fields.work = model_place, state_place, work_place
    fields.state_copy = copy_place
    fields.state_size = inner.state.memory.shape[1]
    fields.delays[:] = delays
    name_pairs(design.observer.pairs(design.system), state.first.behind)
    return Stage(
        routine(observe, sizes, not inner.routine.compiled),
        model,
        state,
        work,
        inner.objects,
        (inner.routine, *inner.callees),
    )


@kernel
def observe(
    plant: Plant, model: LateModel, sample: Sample, belief: Belief, state: LateState, work: LateWork
) -> None:
    """Make the belief that of the present state."""
    history = items(state.history)
    lag = len(history) - 1
    file_sample(model.delays, sample, history)
    own_model, own_work = address(model) + model.model, address(work) + model.work
    behind, ahead = address(state) + model.state, address(work) + model.state_copy
    if sample.step >= lag:
        state.behind.audit = belief.audit
        _recall(sample, history[lag], lag, work.sample)
        call(model.observe, (plant, own_model, work.sample, state.behind, behind, own_work))
        _copy(state.behind, belief)
    copy_block(behind, ahead, model.state_size)
    for age in range(min(sample.step, lag - 1), -1, -1):
        _recall(sample, history[age], age, work.sample)
        call(model.observe, (plant, own_model, work.sample, belief, ahead, own_work))


@kernel
def file_sample(delays: Ints, sample: Sample, history: Items[Past]) -> None:
    """Move the history on by a period, and file each channel under the period that it tells of.

    A value that tells of a time before the reset lands in an entry that nothing reads.
    """
    for age in range(len(history) - 1, 0, -1):
        history[age] = history[age - 1]
    for i in range(len(sample.applied)):
        history[0].applied[i] = sample.applied[i]
    for j in range(len(delays)):
        history[0].reading[j] = math.nan
        history[delays[j]].reading[j] = sample.reading[j]


@kernel
def _recall(present: Sample, past: Past, age: int, sample: Sample) -> None:
    """Write the sample of so many periods ago."""
    sample.step = present.step - age
    sample.env = present.env
    sample.witness.given = False
    for j in range(len(past.reading)):
        sample.reading[j] = past.reading[j]
    for i in range(len(past.applied)):
        sample.applied[i] = past.applied[i]
    for i in range(len(present.start_center)):
        sample.start_center[i] = present.start_center[i]
        sample.start_widths[i] = present.start_widths[i]


@kernel
def _copy(source: Belief, target: Belief) -> None:
    target.coarse = source.coarse
    target.nested = source.nested
    target.audit = source.audit
    target.outer = source.outer
    for i in range(len(source.estimate)):
        target.estimate[i] = source.estimate[i]
        target.half_widths[i] = source.half_widths[i]
        target.unpaired_widths[i] = source.unpaired_widths[i]
    for k in range(len(items(source.polygons))):
        items(target.polygons)[k] = items(source.polygons)[k]
