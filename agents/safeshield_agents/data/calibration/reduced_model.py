"""Run logged commands through the reduced model's command filter, allowing for those that were lost."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from safeshield_agents.data.logs.table import GAP, Stream

FAR_BEYOND = 3
"""A command over this many times the limit is no acceleration: PX4 writes 100 m/s² while landed."""
_LONGEST_BRIDGE = 8  # rows; over a longer gap, the commands on either side say nothing


class Response(NamedTuple):
    """The model's motion. Each array has a row for each time asked for, and a column an axis."""

    command: np.ndarray
    velocity: np.ndarray
    position: np.ndarray
    uncertainty: np.ndarray
    """The most by which the filtered command may be off, in m/s², since some commands are unknown."""


class ReducedModel:
    """p' = v, v' = a, a' = (u − a)/τ, from rest at the first command.

    An unknown command is an interval. Its middle drives the model. Its radius, through the same filter,
    bounds the error in a, as the filter's impulse response is never negative.
    """

    def __init__(self, commands: Stream, lag: float, limit: float) -> None:
        self._lag = lag
        self._time, self._command, self._radius = _intervals(commands, limit)
        durations = np.diff(self._time)
        decays = np.exp(-durations / lag).tolist()
        self._filtered = _filter(self._command, decays, 0.0)
        self._uncertainty = _filter(self._radius, decays, limit)
        steps, rest = durations[:, None], np.zeros((1, 3))
        self._once = np.cumsum(np.vstack([rest, self._command[:-1] * steps]), axis=0)  # ∫u
        areas = (self._once[:-1] + self._once[1:]) / 2 * steps
        self._twice = np.cumsum(np.vstack([rest, areas]), axis=0)  # ∬u

    def at(self, times: np.ndarray) -> Response:
        """The motion at `times`. Before the first command it means nothing."""
        rows = np.maximum(np.searchsorted(self._time, times, side="right") - 1, 0)
        elapsed = np.maximum(times - self._time[rows], 0)[:, None]
        decay, command, radius = np.exp(-elapsed / self._lag), self._command[rows], self._radius[rows]
        filtered = command + (self._filtered[rows] - command) * decay
        velocity = self._once[rows] + command * elapsed - self._lag * filtered  # as a = u − τ·a'
        twice = self._twice[rows] + self._once[rows] * elapsed + command * elapsed**2 / 2
        uncertainty = radius + (self._uncertainty[rows] - radius) * decay
        return Response(command, velocity, twice - self._lag * velocity, uncertainty)


def far_beyond(commands: np.ndarray, limit: float) -> np.ndarray:
    """Which rows hold no real command."""
    return (np.abs(commands) > FAR_BEYOND * limit).any(axis=1)


def _intervals(commands: Stream, limit: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times at which the command changes, and the middle and radius of what it may be from each."""
    time, usual = commands.time, commands.interval
    unreal = far_beyond(commands.values, limit)[:, None]
    middle, radius = np.where(unreal, 0.0, commands.values), np.where(unreal, limit, np.zeros(3))
    intervals = np.append(np.diff(time), math.inf)  # Nothing is known after the last row.
    gaps = np.flatnonzero(intervals > GAP * usual)
    lost = np.round(intervals[gaps] / usual) - 1
    extreme = np.maximum(np.abs(middle).max(axis=0), limit)
    low, high = (np.tile(end, (len(gaps), 1)) for end in (-extreme, extreme))
    for count in range(1, min(_LONGEST_BRIDGE, len(time) - 2) + 1):
        if (bridged := lost == count).any():
            sides = np.stack([gaps[bridged], gaps[bridged] + 1])
            excursion = _excursion(middle, count)
            low[bridged] = np.maximum((middle - radius)[sides].min(axis=0) - excursion, -extreme)
            high[bridged] = np.minimum((middle + radius)[sides].max(axis=0) + excursion, extreme)
    return (
        np.insert(time, gaps + 1, time[gaps] + usual),
        np.insert(middle, gaps + 1, (high + low) / 2, axis=0),
        np.insert(radius, gaps + 1, (high - low) / 2, axis=0),
    )


def _excursion(commands: np.ndarray, count: int) -> np.ndarray:
    """How far `count` commands in a row stray beyond the two around them, in 99% of this log."""
    runs = np.lib.stride_tricks.sliding_window_view(commands, count + 2, axis=0)
    ends = runs[..., :: count + 1]
    beyond = np.maximum(runs.max(axis=2) - ends.max(axis=2), ends.min(axis=2) - runs.min(axis=2))
    return np.quantile(beyond, 0.99, axis=0)


def _filter(inputs: np.ndarray, decays: list[float], first: float) -> np.ndarray:
    """The filter's output as each input begins."""
    outputs = np.empty_like(inputs)
    for axis in range(inputs.shape[1]):
        values = [first]
        for value, decay in zip(inputs[:-1, axis].tolist(), decays, strict=True):
            values.append(value + (values[-1] - value) * decay)
        outputs[:, axis] = values
    return outputs
