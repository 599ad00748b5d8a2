"""Interleaved measurement, and how a result is printed."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.workloads import Contestant, timed

HEADER = "| Measure | Ours | Peer | Peer's | Ours ÷ peer's |\n|---|---|---|---|---|"


class Row(NamedTuple):
    """Our samples beside the peer's, from the same rounds. Lower is better in both."""

    measure: str
    peer: str
    unit: str
    ours: np.ndarray
    theirs: np.ndarray

    def line(self) -> str:
        """A row of a Markdown table: the medians, their ratio, and the range of the rounds' own ratios."""
        ours, theirs = (f"{np.median(samples):.3g} {self.unit}" for samples in (self.ours, self.theirs))
        ratio, ratios = np.median(self.ours) / np.median(self.theirs), self.ours / self.theirs
        spread = f" ({ratios.min():.2g}–{ratios.max():.3g})" if len(ratios) > 1 else ""
        return f"| {self.measure} | {ours} | {self.peer} | {theirs} | {ratio:.3g}{spread} |"


def interleave(contestants: Sequence[Callable[[], object]], rounds: int, warm: bool = True) -> np.ndarray:
    """Each contestant's results, one row each. They take turns, after a round that warms them up."""
    return np.array([[run() for run in contestants] for _ in range(rounds + warm)][warm:]).swapaxes(0, 1)


def process(*arguments: str, folder: str | None = None, **variables: str) -> Contestant:
    """The seconds that a new Python takes."""
    command, environment = [sys.executable, *arguments], os.environ | variables
    return timed(
        partial(subprocess.run, command, cwd=folder, env=environment, check=True, capture_output=True)
    )


def first_step(name: str) -> tuple[str, str]:
    """Python's arguments for making an env and stepping it once."""
    making = f"import gymnasium as gym; env = gym.make('safeshield:{name}')"
    return "-c", f"{making}; env.reset(seed=0); env.step(env.action_space.sample())"


def beside_cbfpy(shield, steps: list, cbf):
    """The median and 99th percentile of a call, in µs, for each round on a flight: ours, and the peer's."""

    def ours(state: np.ndarray, reading: np.ndarray, desired: np.ndarray) -> None:
        shield.observe(reading)
        shield.filter(desired)

    def theirs(state: np.ndarray, reading: np.ndarray, desired: np.ndarray) -> None:
        cbf.safety_filter(state, desired).block_until_ready()

    def percentiles(call: Callable[..., object]) -> np.ndarray:
        shield.reset()
        times = []
        for step in steps:
            start = time.perf_counter_ns()
            call(*step)
            times.append(time.perf_counter_ns() - start)
        return np.percentile(times, [50, 99]) / 1e3

    return interleave([partial(percentiles, call) for call in (ours, theirs)], 7)
