"""Many copies of a scenario behind one interface: compiled where that exists, else in worker processes."""

from __future__ import annotations

import multiprocessing
import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import gymnasium as gym
import joblib
import numpy as np

from safeshield_agents.evaluation.catalogue import Scenario

Job = TypeVar("Job")
Result = TypeVar("Result")

_NATIVE_SIZE = 1024  # envs in a compiled batch: enough to hide the cost of the Python loop
_SERIAL_SIZE = 5  # envs in a worker: each holds a physics client of its own
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


class SerialBatch(gym.vector.SyncVectorEnv):
    """Single envs stepped in turn, with the native batch's `states`."""

    @property
    def states(self) -> np.ndarray:
        """The true states, one row an env."""
        return np.array([env.get_wrapper_attr("state") for env in self.envs])


def make_batch(scenario: Scenario, size: int, **batch_options: Any) -> Any:
    """A vector env of `size` copies in this process, with `states`. It takes `autoreset_mode`."""
    if scenario.native:
        return scenario.make_native(size, **{"threads": _threads.get(), **batch_options})
    return SerialBatch([scenario.make] * size, **batch_options)


def split_into_batches(scenario: Scenario, items: Any) -> list[Any]:
    """A list or array with one item an episode, in slices of the most envs worth holding at once."""
    size = _NATIVE_SIZE if scenario.native else _SERIAL_SIZE
    return [items[start : start + size] for start in range(0, len(items), size)]


@contextmanager
def worker_pool(scenario: Scenario, workers: int | None = None) -> Iterator[Executor | None]:
    """Processes to share out a scenario's episodes (one a core by default), or None where they do not help.

    A native batch has threads of its own, which `workers` limits while the pool is open.
    """
    if scenario.native:
        token = _threads.set(workers)
        try:
            yield None
        finally:
            _threads.reset(token)
        return
    workers = workers or joblib.cpu_count()
    if workers == 1:
        yield None
        return
    leave_interrupts_to_parent = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), leave_interrupts_to_parent)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def map_jobs(work: Callable[[Job], Result], jobs: Iterable[Job], pool: Executor | None) -> Iterator[Result]:
    """The results of `work`, in the order of `jobs`, from the pool if there is one."""
    return map(work, jobs) if pool is None else pool.map(work, jobs)
