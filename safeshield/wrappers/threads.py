"""Share a compiled pass over many envs among threads.

Waking a sleeping thread takes about as long as a small batch does. So between passes a helper polls for a
moment, giving way to any other thread that wants its core, and only then sleeps. Each thread starts on its
own lane of envs, which stay in that core's cache, and then takes from the others', so none waits long.

With a `ThreadPoolExecutor` that gives each of two threads half the envs, a step of 64 shielded quadrotors
takes 1.46 times as long as with this pool, which is as long as one thread takes. A step of 128 double
integrators takes 1.36 times as long (medians of 21 rounds of 100 steps, on two idle cores).
"""

import ctypes
import os
import queue
import sys
import threading
import weakref
from collections.abc import Sequence

import numpy as np

from safeshield.declaration import checks
from safeshield.native import (
    Block,
    Ints,
    Record,
    Routine,
    Table,
    array,
    atomic_add,
    call,
    items,
    kernel,
    raw,
    table,
)
from safeshield.native import routine as make_routine

_ENVS_A_THREAD = 32  # With fewer, a thread saves next to nothing.
_CHUNK = 8  # envs that a thread claims at a time
_POLLS = 5000  # before a helper sleeps: about a millisecond


class _Lane(Record):
    """One thread's share of the envs."""

    next: Ints = array(8)  # Only the first entry counts. The rest keep other data off its cache line.
    first: int
    end: int


class _Pass(Record):
    task: int  # address of (the job, a thread's number, the first env, the end)
    job: int  # address
    give_way: int  # address of the system's call that lets another thread have the core
    size: int
    done: Ints = array(8)  # as `_Lane.next`
    lanes: Table[_Lane] = table("threads")


@kernel
def _take_part(shared: _Pass, thread: int) -> int:
    """Run unclaimed chunks until there are none, and return how many envs that was."""
    lanes, count = items(shared.lanes), 0
    for k in range(len(lanes)):
        lane = lanes[(thread + k) % len(lanes)]
        first = atomic_add(lane.next, _CHUNK)
        while first < lane.end:
            end = min(first + _CHUNK, lane.end)
            call(shared.task, (shared.job, thread, first, end))
            count += end - first
            first = atomic_add(lane.next, _CHUNK)
        if thread > 0 and count == 0:
            return 0
    atomic_add(shared.done, count)
    return count


@kernel
def _work(shared: _Pass, thread: int) -> None:
    """Thread 0 opens a pass and sees it through. The others help with passes until none has come for long."""
    if thread == 0:
        lanes = items(shared.lanes)
        atomic_add(shared.done, -shared.size)  # As a fence, it also publishes the job before the lanes open.
        for k in range(len(lanes)):
            lanes[k].next[0] = lanes[k].first
        _take_part(shared, thread)
        while atomic_add(shared.done, 0) < shared.size:
            call(shared.give_way, ())
        return
    idle = 0
    while idle < _POLLS:
        idle = 0 if _take_part(shared, thread) else idle + 1
        call(shared.give_way, ())


class Passes:
    """Runs `task(job, thread, first, end)` over envs 0 to `size` − 1, on several threads where that pays.

    Args:
        threads: The most to use. None for one a core, of those that this process may use.
    """

    def __init__(self, task: Routine, job: Block, size: int, threads: int | None) -> None:
        wanted = _useful_threads(size) if threads is None else checks.count("threads", threads)
        self._task, self._job, self._size = task, job, size
        self.threads = min(wanted, size) if task.compiled else 1
        self._pool: _Pool | None = None

    def run(self, busy: int) -> None:
        """One pass, in which `busy` of the envs have work."""
        if self.threads == 1 or busy * self.threads < self._size:
            self._task.run(self._job.address, 0, 0, self._size)
            return
        if self._pool is None or self._pool.process != os.getpid():
            self._pool = _Pool(self._task, self._job, self._size, self.threads)
        self._pool.run()

    def close(self) -> None:
        """End the threads. The next pass starts them again."""
        if self._pool:
            self._pool.close()
            self._pool = None


def _useful_threads(envs: int) -> int:
    if envs < 2 * _ENVS_A_THREAD:
        return 1
    import joblib  # slow to import

    return min(joblib.cpu_count(), envs // _ENVS_A_THREAD)


class _Pool:
    """The caller is thread 0. `concurrent.futures` would refuse work once the main thread has returned."""

    def __init__(self, task: Routine, job: Block, size: int, threads: int) -> None:
        self._shared = Block(_Pass, {"threads": threads})
        shared, edges = self._shared.first, size * np.arange(threads + 1) // threads
        shared.task, shared.job, shared.give_way = task.address, job.address, _give_way()
        shared.size = shared.done[0] = size
        lanes = raw(shared.lanes)
        lanes["first"], lanes["end"], lanes["next"] = edges[:-1], edges[1:], size
        self._routine = make_routine(_work, {})
        self._helpers = [_Helper(self._routine, self._shared, thread) for thread in range(1, threads)]
        self.close = weakref.finalize(self, _stop, self._helpers)
        self.process = os.getpid()
        """Threads do not survive a fork: another process needs another pool."""

    def run(self) -> None:
        """One pass. No thread touches the envs once this has returned."""
        for helper in self._helpers:
            if helper.asleep:
                helper.calls.put(True)
        self._routine.run(self._shared.address, 0)


class _Helper(threading.Thread):
    def __init__(self, work: Routine, shared: Block, thread: int) -> None:
        super().__init__(name=f"safeshield batch {thread}", daemon=True)
        self._work, self._shared, self._thread = work, shared, thread
        self.calls: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self._polling = False
        try:
            self.start()
        except RuntimeError:  # No thread is to be had. The others take its lane.
            self._polling = True

    @property
    def asleep(self) -> bool:
        return not self._polling and self.calls.empty()

    def run(self) -> None:
        while self.calls.get():
            self._polling = True
            self._work.run(self._shared.address, self._thread)
            self._polling = False


def _stop(helpers: Sequence[_Helper]) -> None:
    """This also runs at exit, so that no thread is in compiled code when that is unloaded."""
    for helper in helpers:
        helper.calls.put(False)
    for helper in helpers:
        if helper.is_alive() and helper is not threading.current_thread():
            helper.join()


def _give_way() -> int:
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0
