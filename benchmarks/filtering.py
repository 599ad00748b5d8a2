"""The shield alone, against cbfpy."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial

import gymnasium as gym
import numpy as np

import safeshield
from benchmarks.timing import Row, interleave, timed
from safeshield_envs.quad.model import Tuning

_FIRST_STEP = (
    "import gymnasium as gym, safeshield; env = gym.make('ShieldedQuad-v0'); "
    "env.reset(seed=0); env.step(env.action_space.sample())"
)


def _backends() -> list[str]:
    """qpax is cbfpy's default. Its README recommends the optional ElastiQP for speed."""
    if not importlib.util.find_spec("elastiqp"):
        print("Skipped cbfpy on ElastiQP: elastiqp is not installed.", file=sys.stderr)
        return ["qpax"]
    return ["qpax", "elastiqp"]


def _flight(seed: int) -> tuple[safeshield.Shield, list[tuple[np.ndarray, ...]]]:
    """A shield, and the true state, reading and desired input at each step of a random policy behind it."""
    env, random = gym.make("SafeObsQuad-v0").unwrapped, np.random.default_rng(seed)
    shield = safeshield.Shield(env.system, env.barriers)
    knots = np.column_stack([env.system.input_limits[0], env.neutral_input, env.system.input_limits[1]])
    reading, steps = env.reset(seed=seed)[0], []
    for _ in range(2000):
        steps.append((env.state, reading, random.uniform(*env.system.input_limits)))
        shield.observe(reading)
        applied = shield.filter(steps[-1][2]).input
        reading = env.step([np.interp(u, k, (-1, 0, 1)) for u, k in zip(applied, knots, strict=True)])[0]
    return shield, steps


def latency() -> Iterator[Row]:
    """Every call is timed on its own, on the same flight."""
    from benchmarks.cbfpy_quad import make_filter

    shield, steps = _flight(0)

    def percentiles(call: Callable[..., object]) -> np.ndarray:
        shield.reset()
        times = []
        for step in steps:
            start = time.perf_counter_ns()
            call(*step)
            times.append(time.perf_counter_ns() - start)
        return np.percentile(times, [50, 99]) / 1e3

    def ours(state: np.ndarray, reading: np.ndarray, desired: np.ndarray) -> None:
        shield.observe(reading)
        shield.filter(desired)

    for backend in _backends():
        cbf = make_filter(backend, Tuning()._asdict())
        np.testing.assert_allclose(cbf.h(steps[-1][0]), shield.barrier_values(steps[-1][0]), atol=1e-9)

        def theirs(state: np.ndarray, reading: np.ndarray, desired: np.ndarray, cbf=cbf) -> None:
            cbf.safety_filter(state, desired).block_until_ready()

        mine, peer = interleave([partial(percentiles, ours), partial(percentiles, theirs)], 7)
        name = f"cbfpy on {backend}, median"
        yield Row("`observe` + `filter`, median", name, "µs", mine[:, 0], peer[:, 0], 10)
        yield Row("`observe` + `filter`, 99th percentile", name, "µs", mine[:, 1], peer[:, 0], 1)


def _process(*arguments: str, **variables: str) -> Callable[[], float]:
    command, environment = [sys.executable, *arguments], os.environ | variables
    return timed(partial(subprocess.run, command, env=environment, check=True, capture_output=True))


def start_up() -> Iterator[Row]:
    """A new process, up to its first filtered step."""
    from benchmarks import cbfpy_quad

    backends = _backends()
    peers = [_process(cbfpy_quad.__file__, backend, json.dumps(Tuning()._asdict())) for backend in backends]
    ours, *theirs = interleave([_process("-c", _FIRST_STEP), *peers], 3)
    for backend, seconds in zip(backends, theirs, strict=True):
        yield Row("New process to first step, warm cache", f"cbfpy on {backend}", "s", ours, seconds, 1)


def first_compile() -> Iterator[Row]:
    """The same with an empty cache."""
    with tempfile.TemporaryDirectory() as empty:
        seconds = _process("-c", _FIRST_STEP, SAFESHIELD_CACHE=empty)()
    yield Row(
        "New process to first step, empty cache", "a minute", "s", np.array([seconds]), np.array([60]), 1
    )
