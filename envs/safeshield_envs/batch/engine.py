"""A batch's memory, and the passes over it."""

import os
from typing import Any

import numpy as np

from safeshield.actions import Scale
from safeshield.fleet import Fleet
from safeshield.native import Block, raw, routine
from safeshield_envs.batch import kernel
from safeshield_envs.batch.threads import ThreadPool
from safeshield_envs.simulation.records import Episode, Work
from safeshield_envs.simulation.simulator import Simulator


class Engine:
    """Runs a simulator, and a fleet of shields if there is one, for many envs. It can be copied and pickled.

    Attributes:
        episodes: Each env's `Episode`.
        slots: Each env's `Slot`, as a structured array.
    """

    def __init__(
        self, simulator: Simulator, fleet: Fleet | None, scale: Block[Scale], count: int, threads: int
    ) -> None:
        self._arguments = simulator, fleet, scale, count, threads
        interpret = fleet is not None and not fleet.compiled
        observed = {"observed": 2 * fleet.estimates.shape[1] if fleet else 1}
        sizes = simulator.sizes | observed | {"envs": count}
        self._routine = routine(kernel.run, sizes, interpret)
        self._threads = threads if self._routine.compiled else 1
        self._job, self.episodes = Block(kernel.Job, sizes), Block(Episode, sizes).repeat(count)
        self._work = Block(Work, sizes).repeat(self._threads)
        self._pool: ThreadPool | None = None
        job = self._job.first
        self.slots, self._stages = raw(job.slots), self._job.rows["stages"]
        job.simulate = simulator.routine.address
        _locate(job.plants, simulator.model, self.episodes, self._work)
        if fleet:
            shields, self._shield_work = job.shields, fleet.work.repeat(self._threads)
            shields.exchange = routine(kernel.exchange, {**fleet.plant.sizes, **observed}, interpret).address
            shields.reset, shields.observe = fleet.reset_routine.address, fleet.observe_routine.address
            shields.filter, shields.scale = fleet.filter_routine.address, scale.address
            _locate(shields.blocks, fleet.model, fleet.states, self._shield_work)

    def __getstate__(self) -> tuple[Any, ...]:
        return self._arguments, np.array(self.episodes.memory), self.slots.copy()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.__init__(*state[0])  # type: ignore[misc]
        self.episodes.memory[:], self.slots[:] = state[1:]

    def run(self, stages: int, busy: int) -> None:
        """Run these stages of the slots' commands, `busy` of which are not SKIP."""
        self._stages[0], count = stages, len(self.slots)
        if self._threads == 1 or busy * self._threads < count:
            self._routine.run(self._job.address, 0, 0, count)
            return
        if self._pool is None or self._pool.process != os.getpid():
            self._pool = ThreadPool(self._routine, self._job, count, self._threads)
        self._pool.run()

    def close(self) -> None:
        """End the threads. The next pass starts them again."""
        if self._pool:
            self._pool.close()
            self._pool = None


def _locate(blocks: kernel.Blocks, model: Block, states: Block, work: Block) -> None:
    blocks.model, blocks.states, blocks.state_stride = model.address, states.address, states.stride
    blocks.work, blocks.work_stride = work.address, work.stride
