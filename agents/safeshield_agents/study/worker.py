"""Train one run in a process of its own.

A run seeds the global random generators, so two cannot share a process, as the threads of a Dask worker
would. And a crash, even in native code, then costs that run alone.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from filelock import FileLock

from safeshield_agents.training.options import RunOptions

_POLL_SECONDS = 0.1
_THREAD_POOLS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


class RunFailed(RuntimeError):
    """A run's process ended without finishing it. The message is its last words."""


def train_in_subprocess(options: RunOptions, directory: Path, stopped: Callable[[], bool]) -> None:
    """Start or resume the run on one core, and wait. Its process ends with this one, or once `stopped()`."""
    command = [sys.executable, "-m", __name__, json.dumps(asdict(options)), str(directory)]
    with (
        tempfile.TemporaryDirectory(prefix="safeshield-") as scratch,
        FileLock(lifeline := os.path.join(scratch, "parent.lock")),
        tempfile.TemporaryFile() as output,
        subprocess.Popen(
            [*command, lifeline],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=os.environ | dict.fromkeys(_THREAD_POOLS, "1"),
        ) as process,
    ):
        while process.poll() is None:
            time.sleep(_POLL_SECONDS)
            if stopped():
                process.kill()
                process.wait()
        if process.returncode < 0:
            raise RunFailed(f"its process was ended by signal {-process.returncode}.")
        if process.returncode > 0:
            output.seek(0)
            raise RunFailed(_last_error(output.read().decode(errors="replace")))


def _last_error(output: str) -> str:
    """The exception that ends a traceback, without the frames above it."""
    lines = output.rpartition("Traceback (most recent call last):\n")[2].splitlines()
    return next((line for line in lines if line and not line.startswith(" ")), "it gave no message.")


def _exit_with_parent(lifeline: str) -> None:
    """The system frees the parent's lock however it ends.

    A thread that waited on a pipe instead could hang the loading of torch's libraries on Windows.
    """
    with FileLock(lifeline).acquire(poll_interval=_POLL_SECONDS):
        os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, args=[sys.argv[3]], daemon=True).start()

    from safeshield_agents.training.trainer import train

    train(RunOptions(**json.loads(sys.argv[1])), sys.argv[2], serial=True)
