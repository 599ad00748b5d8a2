"""The true state between a log's rows, by the model's own equations.

A straight line from row to row would miss the motion's curvature, and that would be measured as disturbance.
Instead each state follows ẋᵢ = fᵢ(x, u(t)) + wᵢ, where the rate of error wᵢ is constant from one of its rows
to the next, and is such that it passes through both. So data that obey the model are reproduced exactly, and
a steady disturbance keeps its size. Each state may have rows of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safeshield_agents.data.logs.inputs import HeldInputs
from safeshield_agents.data.logs.table import GAP, Stream
from safeshield_agents.data.model import Model

_SWEEPS = 40
_SETTLED = 1e-11  # of a state's largest size


class Trajectory(NamedTuple):
    """The states at some times."""

    times: np.ndarray
    states: np.ndarray
    """NaN where a state's rows are too far apart."""
    misfit: np.ndarray
    """For each state, the mean size of wᵢ."""

    def at(self, times: np.ndarray) -> np.ndarray:
        """The states at some of `self.times`."""
        return self.states[np.searchsorted(self.times, times)]


def straight(stream: Stream | None, times: np.ndarray, dt: float) -> np.ndarray:
    """A column by straight lines between its rows. NaN where rows are lost, or it has none."""
    if stream is None:
        return np.full(len(times), np.nan)
    edges = np.concatenate([[-np.inf], stream.time, [np.inf]])
    before = edges[np.searchsorted(edges, times, side="right") - 1]
    after = edges[np.searchsorted(edges, times)]
    bridged = after - before <= np.fmin(np.fmax(stream.longest_interval, dt), 2 * GAP * dt)
    return np.where(bridged, np.interp(times, stream.time, stream.values[:, 0]), np.nan)


def follow(model: Model, streams: Sequence[Stream], inputs: HeldInputs, wanted: np.ndarray) -> Trajectory:
    """The trajectory through the rows of `streams`, one for each state, at times that include `wanted`.

    Each sweep integrates every short piece of time at once, from the last sweep's states, and then spreads
    what is missed at each row over the time since the row before. It is a Picard iteration.
    """
    dt = model.system.dt
    times, _ = inputs.pieces(np.unique(np.concatenate([wanted, *(stream.time for stream in streams)])))
    held, lengths = inputs.at(times[:-1]), np.diff(times)
    lines = np.column_stack([straight(stream, times, dt) for stream in streams])
    middles = np.column_stack([straight(stream, times[:-1] + lengths / 2, dt) for stream in streams])
    active = np.flatnonzero(~np.isnan(np.hstack([middles, held])).any(axis=1))
    rows = [np.searchsorted(times, stream.time) for stream in streams]
    tolerance = _SETTLED * np.fmax.reduce(np.abs(lines), initial=1e-3)

    states, rates, changes = lines.copy(), np.zeros_like(middles), np.zeros_like(middles)
    moved = first_moved = np.zeros_like(lines)
    for sweep in range(_SWEEPS if len(active) else 0):
        before = states[active]
        changes[active] = model.flow(before, held[active], lengths[active], rates[active]) - before
        changes[~np.isfinite(changes)] = 0
        previous = states.copy()
        for i, (stream, own) in enumerate(zip(streams, rows, strict=True)):
            path = np.append(0, np.cumsum(changes[:, i]))
            missed = np.interp(times, stream.time, stream.values[:, 0] - path[own])
            rates[:, i] += np.diff(missed) / np.maximum(lengths, 1e-9 * dt)
            states[:, i] = path + missed
            states[own, i] = stream.values[:, 0]
        states[np.isnan(lines)] = np.nan
        moved = np.abs(states - previous)
        first_moved = moved if sweep == 0 else first_moved
        if sweep >= len(streams) and not (moved > tolerance).any():
            break
    diverged = moved > np.fmax.reduce(first_moved) + tolerance
    states[diverged] = lines[diverged]
    unknown = np.append(0, np.cumsum(np.isnan(held).any(axis=1)))  # pieces with no input, so far
    for i, own in enumerate(rows):
        spoiled = np.repeat(np.diff(unknown[own]) > 0, np.diff(own))
        spoiled[own[:-1] - own[0]] = False  # The rows themselves stand.
        states[own[0] : own[-1]][spoiled, i] = np.nan
    misfit = lengths[active] @ np.abs(rates[active]) / max(lengths[active].sum(), dt)
    return Trajectory(times, states, misfit)


def input_effects(model: Model, states: np.ndarray, inputs: HeldInputs, grid: np.ndarray) -> np.ndarray:
    """For each period, how far the inputs as they changed take the state beyond where their mean would.

    `states` has a row for each time of `grid`. The result has one row fewer.
    """
    times, firsts = inputs.pieces(grid)
    counts = np.diff(firsts)
    periods = np.flatnonzero(counts > 1)
    effects = np.zeros_like(states[:-1])
    if len(periods):
        moved = states[periods]
        for piece in range(counts.max()):
            some = counts[periods] > piece
            k = firsts[periods[some]] + piece
            moved[some] = model.flow(moved[some], inputs.at(times[k]), times[k + 1] - times[k])
        steady = model.flow(states[periods], inputs.means(grid)[periods], np.diff(grid)[periods])
        effects[periods] = moved - steady
    return effects
