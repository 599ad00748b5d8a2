"""One compiled pass over a range of envs: shield, physics, noise and observer."""

from safeshield.native import Record, Table, call, items, kernel, table
from safeshield.wrappers.sweep import FILTER, OBSERVE, RESET, Blocks, Exchange, Shields, serve
from safeshield_envs.base import ADVANCE, MEASURE
from safeshield_envs.simulation.records import Port

SKIP = 0
"""A slot's command is this, `BEGIN` or `ADVANCE`."""

_GROUP = 8  # envs that take each stage together, while its code is in the processor's cache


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
    slots = items(job.slots)
    for low in range(first, end, _GROUP):
        high = min(low + _GROUP, end)
        for env in range(low, high):
            if slots[env].command & job.stages:
                _act(job.shields, env, thread, slots[env])
        for env in range(low, high):
            if slots[env].command != SKIP:
                _simulate(job, env, thread, slots[env])
        for env in range(low, high):
            if slots[env].command != SKIP and job.shields.exchange and job.stages & MEASURE:
                _observe(job.shields, env, thread, slots[env])


@kernel
def _act(shields: Shields, env: int, thread: int, slot: Slot) -> None:
    passed = slot.shield
    slot.steps = slot.steps + 1 if slot.command == ADVANCE else 0
    if shields.exchange:
        serve(shields, env, thread, passed, FILTER if slot.command == ADVANCE else RESET)
    for i in range(len(passed.action)):
        slot.port.request.action[i] = passed.applied_action[i] if shields.exchange else passed.action[i]


@kernel
def _simulate(job: Job, env: int, thread: int, slot: Slot) -> None:
    plants = job.plants
    episode, work = plants.states + env * plants.state_stride, plants.work + thread * plants.work_stride
    call(job.simulate, (plants.model, slot.port, episode, work, (slot.command | MEASURE) & job.stages))


@kernel
def _observe(shields: Shields, env: int, thread: int, slot: Slot) -> None:
    for j in range(len(slot.shield.reading)):
        slot.shield.reading[j] = slot.port.observation[j]
    serve(shields, env, thread, slot.shield, OBSERVE)
