"""Share a compiled pass over many envs among threads.

Waking a sleeping thread takes about as long as a small batch does. So between passes a helper polls for a
moment, giving way to any other thread that wants its core, and only then sleeps. Each thread starts on its
own lane of envs, which stay in that core's cache, and then takes from the others', so none waits long.
"""

import ctypes
import os
import sys
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from safeshield._native import (
    Record,
    Routine,
    address_of,
    allocate,
    atomic_add,
    atomic_swap,
    call,
    compile_routine,
    kernel,
    record,
)

_CHUNK = 4  # envs that a thread claims at a time
_POLLS = 5000  # before a helper sleeps: about a millisecond
_COUNTER = [np.int64, 8]  # Only the first entry counts. The rest keep other data off its cache line.
_LANE = record(next=_COUNTER, first=int, end=int)


def _layout(lanes: int = 1) -> np.dtype:
    return record(
        task=int,
        arguments=[np.int64, 4],
        give_way=int,
        size=int,
        threads=int,
        done=_COUNTER,
        lanes=[_LANE, lanes],
    )


@kernel
def _take_part(crew: Record, own: int) -> int:
    """Run unclaimed chunks until there are none, and return how many envs that was."""
    a, count = crew.arguments, 0
    for k in range(crew.threads):
        lane = crew.lanes[(own + k) % crew.threads]
        first = atomic_add(lane.next, _CHUNK)
        while first < lane.end:
            last = min(first + _CHUNK, lane.end)
            call(crew.task, (a[0], a[1], a[2], a[3], first, last))
            count += last - first
            first = atomic_add(lane.next, _CHUNK)
        if own > 0 and count == 0:
            return 0
    atomic_add(crew.done, count)
    return count


@kernel
def _work(crew: Record, own: int) -> None:
    """Thread 0 opens a pass and sees it through. The others help with passes until none has come for long."""
    if own == 0:
        atomic_swap(crew.done, 0)
        for k in range(crew.threads):
            atomic_swap(crew.lanes[k].next, crew.lanes[k].first)
        _take_part(crew, 0)
        while atomic_add(crew.done, 0) < crew.size:
            call(crew.give_way, ())
        return
    idle = 0
    while idle < _POLLS:
        idle = 0 if _take_part(crew, own) else idle + 1
        call(crew.give_way, ())


class Crew:
    """Threads that together run `task(*addresses, first, last)` over envs 0 to `size` − 1."""

    def __init__(self, task: Routine, addresses: Sequence[int], size: int, threads: int) -> None:
        self._records = allocate(_layout(threads))
        fields, edges = self._records[0], size * np.arange(threads + 1) // threads
        fields["task"], fields["arguments"], fields["give_way"] = task.address, addresses, _give_way()
        fields["size"], fields["threads"], lanes = size, threads, fields["lanes"]
        lanes["first"], lanes["end"], lanes["next"] = edges[:-1], edges[1:], size
        self._routine = compile_routine(_work, _layout(), int, label="the batch's threads").run
        self._address = address_of(self._records)
        self._pool = ThreadPoolExecutor(threads - 1)
        self._helpers: list[Future | None] = [None] * (threads - 1)
        self.process = os.getpid()
        """Threads do not survive a fork: another process needs another crew."""

    def run(self) -> None:
        """One pass. No thread touches the envs once this has returned."""
        for index, helper in enumerate(self._helpers):
            if helper is None or helper.done():
                self._helpers[index] = self._pool.submit(self._work, index + 1)
        self._work(0)

    def _work(self, own: int) -> None:
        self._routine(self._address, own)

    def close(self) -> None:
        self._pool.shutdown()


def _give_way() -> int | None:
    """The address of the system's call that lets another thread have the core."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value
