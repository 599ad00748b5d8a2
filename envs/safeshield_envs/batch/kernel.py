"""One compiled pass over a range of envs: shield, physics, noise and observer for each in turn."""

from safeshield.native import Record, Table, call, items, kernel, table
from safeshield.wrappers.sweep import FILTER, OBSERVE, RESET, Blocks, Exchange, Shields, serve
from safeshield_envs.base import ADVANCE, MEASURE
from safeshield_envs.simulation.records import Port

SKIP = 0
"""A slot's command is this, `BEGIN` or `ADVANCE`."""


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
    shields: Shields  # all 0 if there are none
    slots: Table[Slot] = table("envs")


@kernel
def run(job: Job, thread: int, first: int, end: int) -> None:
    """Carry out the commands of envs `first` to `end` − 1, with a thread's scratch."""
    slots, plants, shields = items(job.slots), job.plants, job.shields
    work = plants.work + thread * plants.work_stride
    for env in range(first, end):
        slot = slots[env]
        if slot.command == SKIP:
            continue
        stages, port, passed = (slot.command | MEASURE) & job.stages, slot.port, slot.shield
        if stages & slot.command:
            slot.steps = slot.steps + 1 if slot.command == ADVANCE else 0
            if shields.exchange:
                serve(shields, env, thread, passed, FILTER if slot.command == ADVANCE else RESET)
            for i in range(len(passed.action)):
                port.request.action[i] = passed.applied_action[i] if shields.exchange else passed.action[i]
        call(job.simulate, (plants.model, port, plants.states + env * plants.state_stride, work, stages))
        if shields.exchange and stages & MEASURE:
            for j in range(len(passed.reading)):
                passed.reading[j] = port.observation[j]
            serve(shields, env, thread, passed, OBSERVE)
