"""This tree against the last release, which is taken from the clone's history."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from benchmarks import workloads
from benchmarks.timing import Row, first_step, interleave, process

_COMMIT, _PEER = "514484e", "release 0.2.0"
_ROOT = Path(__file__).parents[1]


@contextmanager
def _trees() -> Iterator[list[str]]:
    """The import path of this tree, and of the release."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", _COMMIT], cwd=_ROOT, check=True, capture_output=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        parts = ("", "envs", "agents")
        yield [os.pathsep.join(str(Path(root, part)) for part in parts) for root in (_ROOT, folder)]


def _ask(server: subprocess.Popen, *request: object) -> float:
    print(json.dumps(request), file=server.stdin, flush=True)
    return next(float(line.split()[1]) for line in server.stdout if line.startswith("result"))


def release_steps() -> Iterator[Row]:
    """The same envs, each tree in a process of its own."""
    with _trees() as paths, ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        start = partial(subprocess.Popen, [sys.executable, workloads.__file__], **pipes)
        servers = [stack.enter_context(start(env=os.environ | {"PYTHONPATH": path})) for path in paths]
        measures = {
            "shield_alone": (
                "`observe` + `filter` of `{}`",
                ["DoubleIntegrator", "Quad", "Crazyflie"],
                "µs",
                41,
            ),
            "single": ("A step of `{}`", ["DoubleIntegrator", "Quad", "Crazyflie"], "µs", 41),
            "batch": ("An env-step of 1,024 `{}`", ["DoubleIntegrator", "Quad"], "µs", 41),
            "memory": ("Peak memory an env, of 16,384 `{}`", ["Quad"], "kB", 1),
        }
        for workload, (measure, vehicles, unit, rounds) in measures.items():
            for server in servers if hasattr(os, "sched_setaffinity") else ():  # Cores may differ in speed.
                cores = os.sched_getaffinity(0)
                os.sched_setaffinity(server.pid, cores if workload in ("batch", "memory") else [min(cores)])
            for name in (f"Shielded{vehicle}-v1" for vehicle in vehicles):
                results = interleave([partial(_ask, server, workload, name) for server in servers], rounds)
                yield Row(measure.format(name), _PEER, unit, *results)


def release_first_use() -> Iterator[Row]:
    """A new process with an empty cache, up to its first step."""

    def cold(name: str, path: str) -> float:
        with tempfile.TemporaryDirectory() as empty:
            return process(*first_step(name), folder=empty, PYTHONPATH=path, SAFESHIELD_CACHE=empty)()

    with _trees() as paths:
        for name in ("ShieldedDoubleIntegrator-v1", "ShieldedQuad-v1"):
            results = interleave([partial(cold, name, path) for path in paths], 3, warm=False)
            yield Row(f"First use of `{name}`, empty cache", _PEER, "s", *results)
