"""A fleet's step in compiled code, with its inputs and results side by side for Python.

The vector wrapper runs `Sweep`. A native batch calls `exchange` between the stages of its simulator.
"""

from typing import Any

import numpy as np

from safeshield.native import (
    Block,
    Floats,
    Record,
    Singles,
    Sizes,
    Table,
    array,
    call,
    items,
    kernel,
    raw,
    routine,
    table,
)
from safeshield.runtime import loop
from safeshield.runtime.fleet import Fleet
from safeshield.stages.actions import Scale
from safeshield.wrappers.threads import Passes

RESET, FILTER, OBSERVE = range(3)
"""The stages of `exchange`."""


class Blocks(Record):
    """Where the records of many envs lie. A stride is the bytes to the next env's, or the next thread's."""

    model: int
    states: int
    state_stride: int
    work: int
    work_stride: int


class Shields(Record):
    """The addresses of a fleet."""

    exchange: int
    reset: int
    filter: int
    observe: int
    allowed: int  # or 0, if the actions are continuous
    scale: int
    blocks: Blocks


class Exchange(Record):
    """What passes between an env and its shield."""

    action: Floats = array("inputs")
    applied_action: Floats = array("inputs")
    reading: Floats = array("channels")
    observation: Singles = array("observed")  # the estimate, then the half-widths
    verdict: loop.Verdict


@kernel
def exchange(shields: Shields, state: loop.State, work: int, passed: Exchange, stage: int) -> None:
    model, port, belief = shields.blocks.model, state.port, state.belief
    if stage == RESET:
        call(shields.reset, (model, state, work))
    elif stage == FILTER:
        for i in range(len(port.action)):
            port.action[i] = passed.action[i]
        call(shields.filter, (model, state, work, shields.scale))
        for i in range(len(port.action)):
            passed.applied_action[i] = port.applied_action[i]
    else:
        for j in range(len(port.reading)):
            port.reading[j] = passed.reading[j]
        call(shields.observe, (model, state, work))
        if shields.allowed:
            call(shields.allowed, (model, state, work))
        size = len(belief.estimate)
        for i in range(size):
            passed.observation[i], passed.observation[size + i] = belief.estimate[i], belief.half_widths[i]
        passed.verdict = port.verdict


@kernel
def serve(shields: Shields, env: int, thread: int, passed: Exchange, stage: int) -> None:
    """Run a stage of one env's shield, with a thread's scratch."""
    blocks = shields.blocks
    state, work = blocks.states + env * blocks.state_stride, blocks.work + thread * blocks.work_stride
    call(shields.exchange, (shields, state, work, passed, stage))


def locate(blocks: Blocks, model: Block, states: Block, work: Block) -> None:
    """Fill in `blocks`."""
    blocks.model, blocks.states, blocks.state_stride = model.address, states.address, states.stride
    blocks.work, blocks.work_stride = work.address, work.stride


def sizes_of(fleet: Fleet) -> Sizes:
    """The sizes of an `Exchange` and of the fleet's own records."""
    return {**fleet.plant.sizes, "observed": 2 * fleet.estimates.shape[1]}


def link(shields: Shields, fleet: Fleet, scale: Block[Scale], threads: int) -> Block:
    """Fill in `shields`. It returns the threads' scratch, which the caller must keep."""
    work = fleet.work.repeat(threads)
    shields.exchange = routine(exchange, sizes_of(fleet), not fleet.compiled).address
    shields.reset, shields.observe = fleet.reset_routine.address, fleet.observe_routine.address
    shields.filter, shields.scale = fleet.filter_routine.address, scale.address
    if fleet.design.system.input_choices is not None:
        assert fleet.allowed_routine
        shields.allowed = fleet.allowed_routine.address
    locate(shields.blocks, fleet.model, fleet.states, work)
    return work


def applied_choices(fleet: Fleet, asked: np.ndarray) -> np.ndarray:
    """The row that each shield let through. Two rows may be one input, so an `asked` row may stay."""
    return np.where(fleet.ports["verdict"]["intervened"], fleet.ports["choice"], asked)


class _Job(Record):
    stage: int
    shields: Shields
    chosen: Table[bool] = table("envs")
    exchanges: Table[Exchange] = table("envs")


@kernel
def _run(job: _Job, thread: int, first: int, end: int) -> None:
    chosen, exchanges = items(job.chosen), items(job.exchanges)
    for env in range(first, end):
        if chosen[env]:
            serve(job.shields, env, thread, exchanges[env], job.stage)


class Sweep:
    """Runs one stage of a fleet's shields at a time. It can be copied and pickled.

    Attributes:
        action, applied_action, reading, observation: The fields of `Exchange`, with a row an env.
        verdicts: The same for each field of the verdict, by name.
    """

    def __init__(self, fleet: Fleet, scale: Block[Scale], threads: int | None) -> None:
        self._arguments, count = (fleet, scale, threads), len(fleet.states)
        self._job = Block(_Job, {**sizes_of(fleet), "envs": count})
        self.passes = Passes(routine(_run, self._job.sizes, not fleet.compiled), self._job, count, threads)
        job = self._job.first
        self._work = link(job.shields, fleet, scale, self.passes.threads)
        self._stage, self._chosen = self._job.rows["stage"], items(job.chosen)
        self._rows = rows = raw(job.exchanges)
        self.action, self.applied_action = rows["action"], rows["applied_action"]
        self.reading, self.observation = rows["reading"], rows["observation"]
        self.verdicts = {key: rows["verdict"][key] for key in rows["verdict"].dtype.names or ()}

    def __getstate__(self) -> tuple[Any, ...]:
        return self._arguments, self._rows.copy()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.__init__(*state[0])  # type: ignore[misc]
        self._rows[:] = state[1]

    def run(self, stage: int, mask: np.ndarray) -> None:
        """Run a stage for the envs of a mask."""
        self._stage[0], self._chosen[...] = stage, mask
        self.passes.run(int(np.count_nonzero(mask)))
