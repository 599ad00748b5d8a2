"""The shield alone, against cbfpy."""

import importlib.util
import json
import sys
from collections.abc import Iterator

import gymnasium as gym
import numpy as np

from benchmarks import cbfpy_quad
from benchmarks.timing import Row, beside_cbfpy, first_step, interleave, process
from benchmarks.workloads import flight


def _backends() -> list[str]:
    """qpax is cbfpy's default. Its README recommends the optional ElastiQP for speed."""
    if not importlib.util.find_spec("elastiqp"):
        print("Skipped cbfpy on ElastiQP: elastiqp is not installed.", file=sys.stderr)
        return ["qpax"]
    return ["qpax", "elastiqp"]


def _tuning() -> dict[str, float]:
    return dict(gym.make("safeshield:SafeObsQuad-v0").unwrapped.tuning_for("zonotope"))


def latency() -> Iterator[Row]:
    """Every call is timed on its own, on the same flight. Both observers have the zonotope's barriers."""
    flights = {  # cbfpy's floor barrier has no `floor_tip`.
        name: flight("ShieldedQuad-v0", observer=name, tuning=_tuning() | extra)
        for name, extra in (("zonotope", {}), ("membership", {"floor_tip": 1e-12}))
    }

    for backend in _backends():
        cbf = cbfpy_quad.make_filter(backend, _tuning())

        for observer, (shield, steps) in flights.items():
            np.testing.assert_allclose(cbf.h(steps[-1][0]), shield.barrier_values(steps[-1][0]), atol=1e-9)
            mine, peer = beside_cbfpy(shield, steps, cbf)
            for k, figure in enumerate(("median", "99th percentile")):
                measure = f"`observe` + `filter`, {observer}, {figure}"
                yield Row(measure, f"cbfpy on {backend}", "µs", mine[:, k], peer[:, k])


def start_up() -> Iterator[Row]:
    """A new process, up to its first filtered step."""
    backends = _backends()
    peers = [process(cbfpy_quad.__file__, backend, json.dumps(_tuning())) for backend in backends]
    ours, *theirs = interleave([process(*first_step("ShieldedQuad-v1")), *peers], 3)
    for backend, seconds in zip(backends, theirs, strict=True):
        yield Row("New process to first step, warm cache", f"cbfpy on {backend}", "s", ours, seconds)
