"""Interleaved measurement, and how a result is printed."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    """Our samples beside the peer's, from the same rounds. Lower is better in both."""

    measure: str
    peer: str
    unit: str
    ours: np.ndarray
    theirs: np.ndarray
    target: float
    """The least acceptable value of the peer's sample over ours."""

    def line(self) -> str:
        """A row of a Markdown table: medians over the rounds, with the least and greatest."""
        ratio = self.theirs / self.ours
        verdict = "met" if np.median(ratio) >= self.target else "missed"
        cells = _spread(self.ours, self.unit), self.peer, _spread(self.theirs, self.unit), _spread(ratio, "×")
        return f"| {self.measure} | {' | '.join(cells)} | {self.target:.3g} ×, {verdict} |"


HEADER = "| Measure | Ours | Peer | Peer's | Peer's ÷ ours | Target |\n|---|---|---|---|---|---|"


def _spread(samples: np.ndarray, unit: str) -> str:
    return f"{np.median(samples):.3g} {unit} ({samples.min():.3g}–{samples.max():.3g})"


def interleave(contestants: Sequence[Callable[[], object]], rounds: int) -> np.ndarray:
    """Each contestant's results, one row each. They take turns, after a round that warms them up."""
    return np.array([[run() for run in contestants] for _ in range(rounds + 1)][1:]).swapaxes(0, 1)


def timed(work: Callable[[], object], count: float = 1e6) -> Callable[[], float]:
    """A contestant that gives microseconds for each of `count` things that `work` does, or else seconds."""

    def run() -> float:
        start = time.perf_counter()
        work()
        return (time.perf_counter() - start) * 1e6 / count

    return run
