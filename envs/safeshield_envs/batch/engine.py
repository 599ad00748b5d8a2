"""A batch's memory, and the passes over it."""

from typing import Any

import numpy as np

from safeshield.native import Block, raw, routine
from safeshield.runtime.fleet import Fleet
from safeshield.stages.actions import Scale
from safeshield.wrappers import sweep
from safeshield.wrappers.threads import Passes
from safeshield_envs.batch import kernel
from safeshield_envs.simulation.records import Episode
from safeshield_envs.simulation.simulator import Simulator


class Engine:
    """Runs a simulator, and a fleet of shields if there is one, for many envs. It can be copied and pickled.

    Attributes:
        episodes: Each env's `Episode`.
        slots: Each env's `Slot`, as a structured array.
    """

    def __init__(
        self, simulator: Simulator, fleet: Fleet | None, scale: Block[Scale], count: int, threads: int | None
    ) -> None:
        self._arguments = simulator, fleet, scale, count, threads
        observed = sweep.sizes_of(fleet)["observed"] if fleet else 1
        sizes = simulator.sizes | {"observed": observed, "envs": count}
        self._job, self.episodes = Block(kernel.Job, sizes), Block(Episode, sizes).repeat(count)
        task = routine(kernel.run, sizes, interpret=fleet is not None and not fleet.compiled)
        self.passes = Passes(task, self._job, count, threads)
        job, self._work = self._job.first, simulator.work.repeat(self.passes.threads)
        self.slots, self._stages = raw(job.slots), self._job.rows["stages"]
        job.simulate = simulator.routine.address
        sweep.locate(job.plants, simulator.model, self.episodes, self._work)
        if fleet:
            self._shield_work = sweep.link(job.shields, fleet, scale, self.passes.threads)

    def __getstate__(self) -> tuple[Any, ...]:
        return self._arguments, np.array(self.episodes.memory), self.slots.copy()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.__init__(*state[0])  # type: ignore[misc]
        self.episodes.memory[:], self.slots[:] = state[1:]

    def run(self, stages: int, busy: int) -> None:
        """Run these stages of the slots' commands, `busy` of which are not SKIP."""
        self._stages[0] = stages
        self.passes.run(busy)
