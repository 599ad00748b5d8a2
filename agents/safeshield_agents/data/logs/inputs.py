"""The inputs of a log as a function of time: each is held until its next row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safeshield_agents.data.logs.table import Stream

_SHORT_GAP = 0.25  # of a period
_MOST_SPOILED = 0.25  # of the periods


class HeldInputs(NamedTuple):
    """`values[k]`, of shape (inputs,), holds from `edges[k]` to the next edge. NaN is unknown."""

    edges: np.ndarray
    """The first is minus infinity."""
    values: np.ndarray

    @classmethod
    def of(cls, sources: Sequence[Stream | float], grid: np.ndarray, dt: float) -> HeldInputs:
        """From each input's rows, or its constant value."""
        each = [
            _held(source, grid, dt)
            if isinstance(source, Stream)
            else cls(np.array([-np.inf]), np.array([source]))
            for source in sources
        ]
        edges = np.unique(np.concatenate([one.edges for one in each]))
        values = np.column_stack([one.at(edges) for one in each])
        same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
        changes = np.append(True, ~same.all(axis=1))
        return cls(edges[changes], values[changes])

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.edges, times, side="right") - 1]

    def delayed(self, delay: float, waiting: np.ndarray, grid: np.ndarray, dt: float) -> HeldInputs:
        """What reaches the plant: `waiting` from the log's first input until that one arrives."""
        if not delay or len(self.edges) == 1:
            return self
        edges = onto(grid, np.insert(self.edges + delay, 1, self.edges[1]), dt)
        return HeldInputs(edges, np.insert(self.values, 1, waiting, axis=0))

    def pieces(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`ends` with the edges between them added, and the place of each of `ends` among those times."""
        times = np.union1d(ends, self.edges[(self.edges > ends[0]) & (self.edges < ends[-1])])
        return times, np.searchsorted(times, ends)

    def means(self, ends: np.ndarray) -> np.ndarray:
        """The mean between each of `ends` and the next. NaN if any of that time is unknown."""
        times, firsts = self.pieces(ends)
        shares = np.diff(times) / np.repeat(np.diff(ends), np.diff(firsts))
        return np.add.reduceat(self.at(times[:-1]) * shares[:, None], firsts[:-1])


def nearest(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each of `wanted`, the index of the nearest of the sorted `times`."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def onto(grid: np.ndarray, times: np.ndarray, dt: float) -> np.ndarray:
    """`times`, with those that differ from a time of the grid by rounding alone made equal to it."""
    closest = grid[nearest(grid, times)]
    return np.where(np.abs(times - closest) < 1e-6 * dt, closest, times)


def _held(stream: Stream, grid: np.ndarray, dt: float) -> HeldInputs:
    """One input. It is unknown where rows are lost, unless the gap is short and the same on both sides.

    If short gaps would spoil many periods, each is filled with the mean of its two sides.
    """
    usual = np.nan_to_num(stream.interval, nan=dt)
    values = stream.values[:, 0]
    lengths = np.append(np.diff(stream.time), np.inf)
    gaps = np.flatnonzero(~(lengths <= stream.longest_interval))
    before, after = values[gaps], np.append(values, np.nan)[gaps + 1]
    short = lengths[gaps] - usual <= _SHORT_GAP * dt
    spoiled = np.count_nonzero(short & (before != after)) / max(np.ptp(stream.time) / dt, 1)
    filled = np.where(short & ((before == after) | (spoiled > _MOST_SPOILED)), (before + after) / 2, np.nan)
    edges = onto(grid, np.insert(stream.time, gaps + 1, stream.time[gaps] + usual), dt)
    return HeldInputs(np.append(-np.inf, edges), np.append(np.nan, np.insert(values, gaps + 1, filled)))
