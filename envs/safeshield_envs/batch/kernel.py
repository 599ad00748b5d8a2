"""One compiled pass over a range of envs: shield, physics, noise and observer for each in turn."""

from safeshield import loop
from safeshield.native import Floats, Record, Singles, Table, array, call, items, kernel, table
from safeshield_envs.base import ADVANCE, BEGIN, MEASURE
from safeshield_envs.simulation.records import Port

SKIP = 0
"""A slot's command is this, `BEGIN` or `ADVANCE`."""


class Blocks(Record):
    """Where a simulator's or a shield's records lie. A stride is the bytes to the next env's or thread's."""

    model: int
    states: int
    state_stride: int
    work: int
    work_stride: int


class Shields(Record):
    """The addresses of a fleet."""

    exchange: int  # the routine below, or 0 if there is no shield
    reset: int
    filter: int
    observe: int
    scale: int
    blocks: Blocks


class Exchange(Record):
    """What passes between an env and its shield. Python reads these, which lie close together."""

    action: Floats = array("inputs")
    applied_action: Floats = array("inputs")
    reading: Floats = array("channels")
    observation: Singles = array("observed")  # the estimate, then the half-widths
    verdict: loop.Verdict


class Slot(Record):
    """What Python gives to and takes from one env."""

    command: int
    steps: int
    port: Port
    shield: Exchange


class Job(Record):
    stages: int  # those that this pass may run. A callable noise is asked before MEASURE.
    simulate: int  # address
    plants: Blocks
    shields: Shields
    slots: Table[Slot] = table("envs")


@kernel
def run(job: Job, thread: int, first: int, end: int) -> None:
    """Carry out the commands of envs `first` to `end` − 1, with a thread's scratch."""
    slots, plants, shields = items(job.slots), job.plants, job.shields
    work, shield_work = (
        plants.work + thread * plants.work_stride,
        shields.blocks.work + thread * shields.blocks.work_stride,
    )
    for env in range(first, end):
        slot = slots[env]
        if slot.command == SKIP:
            continue
        stages, port, passed = (slot.command | MEASURE) & job.stages, slot.port, slot.shield
        shield = shields.blocks.states + env * shields.blocks.state_stride
        if stages & slot.command:
            slot.steps = slot.steps + 1 if slot.command == ADVANCE else 0
            if shields.exchange:
                call(shields.exchange, (shields, shield, shield_work, passed, slot.command))
            for i in range(len(passed.action)):
                port.request.action[i] = passed.applied_action[i] if shields.exchange else passed.action[i]
        call(job.simulate, (plants.model, port, plants.states + env * plants.state_stride, work, stages))
        if shields.exchange and stages & MEASURE:
            for j in range(len(passed.reading)):
                passed.reading[j] = port.observation[j]
            call(shields.exchange, (shields, shield, shield_work, passed, MEASURE))


@kernel
def exchange(shields: Shields, state: loop.State, work: int, passed: Exchange, stage: int) -> None:
    """A shield's part in one stage. It is a routine of its own, since its sizes need not be the plant's."""
    model, port, belief = shields.blocks.model, state.port, state.belief
    if stage == BEGIN:
        call(shields.reset, (model, state, work))
    elif stage == ADVANCE:
        for i in range(len(port.action)):
            port.action[i] = passed.action[i]
        call(shields.filter, (model, state, work, shields.scale))
        for i in range(len(port.action)):
            passed.applied_action[i] = port.applied_action[i]
    else:
        for j in range(len(port.reading)):
            port.reading[j] = passed.reading[j]
        call(shields.observe, (model, state, work))
        size = len(belief.estimate)
        for i in range(size):
            passed.observation[i], passed.observation[size + i] = belief.estimate[i], belief.half_widths[i]
        passed.verdict = port.verdict
