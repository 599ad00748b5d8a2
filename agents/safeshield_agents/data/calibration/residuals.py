"""Find the acceleration that the reduced model misses in a log."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safeshield_agents.data.calibration.reduced_model import ReducedModel, far_beyond
from safeshield_agents.data.logs import ground
from safeshield_agents.data.logs.flights import Flight, TimeRange, require_rate
from safeshield_agents.data.logs.table import GAP, Stream
from safeshield_envs.crazyflie.log import ACCELERATIONS, COMMANDS, POSITIONS

SETTLING = 5  # time constants; until then the filter's unknown start still shows
_MOST_UNCERTAINTY = 0.025  # of the limit, for a row to be used
_NEGLIGIBLE = 0.01  # of the limit; more uncertainty than this is added to the error
_LONGEST_INTERVAL = 0.125  # s: 10 Hz, with jitter
_EDGE = 2.0  # s
_STILL = 1e-4  # of the limit; commands that vary less are no commands


class Settings(NamedTuple):
    """What the residuals depend on, beside the log."""

    command_lag: float
    acceleration_limit: float
    window: float
    time_range: TimeRange
    ground_margin: float
    hover: bool


class Residuals(NamedTuple):
    """One row a usable sample, one column an axis."""

    lines: np.ndarray
    times: np.ndarray  # s into its flight
    durations: np.ndarray  # s
    at_edge: np.ndarray  # whether it is near the ground, or the start or the end of its flight
    commands: np.ndarray  # m/s², u
    filtered: np.ndarray  # m/s², a
    errors: np.ndarray  # m/s², d = v' − a
    allowance: np.ndarray  # m/s², by which |d| may be larger, since commands were lost


class Examined(NamedTuple):
    """One flight, and what it showed."""

    commands: Stream
    measured: Stream
    residuals: Residuals
    recorded: float
    """The seconds within the time range."""
    expected: float
    """Those of them that a log with no gaps would make usable."""
    beyond_limit: np.ndarray
    """The rows of `commands`, within the time range, that exceed the limit."""
    uncommanded: bool
    """Whether the commands in flight never change."""
    near_ground: np.ndarray
    """The errors that were left out for being within the margin of a stay on the ground."""


def examine(flight: Flight, settings: Settings) -> Examined | None:
    """The model error throughout a flight, or None if it lacks two complete rows.

    From positions it is a mean over the window.
    """
    lag, limit = settings.command_lag, settings.acceleration_limit
    names = ACCELERATIONS if flight.has(ACCELERATIONS[0]) else POSITIONS
    commands, measured = (flight.table_of(triple).stream(triple) for triple in (COMMANDS, names))
    if min(len(commands.time), len(measured.time)) < 2:
        return None
    for stream in (commands, measured):
        require_rate(stream, _LONGEST_INTERVAL, "a log needs 10 Hz or more")
    model, time = ReducedModel(commands, lag, limit), measured.time
    intervals = np.diff(time)
    durations = np.where(intervals > GAP * measured.interval, measured.interval, intervals)
    now, then = model.at(time[:-1]), model.at(time[:-1] + durations)
    filtered = (then.velocity - now.velocity) / durations[:, None]
    uncertainty = np.maximum(now.uncertainty, then.uncertainty)
    if names == ACCELERATIONS:
        errors = measured.values[:-1] - filtered
    else:
        errors, before, after = _second_derivative(
            measured, measured.values[:-1] - now.position, settings.window
        )
        uncertainty = np.maximum.reduce([uncertainty, uncertainty[before], uncertainty[after]])

    start, end = settings.time_range.within(flight.duration)
    settled = commands.time[0] + SETTLING * lag
    unreal = far_beyond(commands.values, limit)
    stays = ground.stays(commands.time, unreal)
    usable = (
        (time[:-1] >= max(start, settled))
        & (time[:-1] <= end)
        & ~unreal[np.searchsorted(commands.time, time[:-1] + durations / 2, side="right") - 1]
        & (uncertainty.max(axis=1) <= _MOST_UNCERTAINTY * limit)
        & ~np.isnan(errors[:, 0])
    )
    grounded = ground.near(time[:-1], stays, settings.ground_margin)
    rows = np.flatnonzero(usable & ~grounded)
    used = time[rows]
    changes = commands.time[1:][np.diff(commands.values, axis=0).any(axis=1)]
    ends = np.sort(np.concatenate([used[:1], used[-1:], _idle_ends(changes, commands.time)]))
    at_edge = ground.near(used, np.column_stack([ends, ends]), _EDGE)
    found = Residuals(
        lines=measured.lines[rows],
        times=used,
        durations=durations[rows],
        at_edge=at_edge | ground.near(used, stays, settings.ground_margin + _EDGE),
        commands=now.command[rows],
        filtered=filtered[rows],
        errors=errors[rows],
        allowance=np.maximum(uncertainty[rows] - _NEGLIGIBLE * limit, 0),
    )
    asked = (commands.time >= start) & (commands.time <= end)
    left_out = unreal | ground.near(commands.time, stays, settings.ground_margin)
    landed = np.count_nonzero(left_out & asked & (commands.time >= settled)) * commands.interval
    beyond = np.flatnonzero(asked & (np.abs(commands.values) > limit * 1.001).any(axis=1))
    expected = max(end - max(start, SETTLING * lag) - landed, 0)
    flown = commands.values[asked & ~left_out]
    uncommanded = len(rows) > 0 and len(flown) > 0 and bool(np.ptp(flown, axis=0).max() < _STILL * limit)
    recorded = max(end - start, 0)
    return Examined(
        commands, measured, found, recorded, expected, beyond, uncommanded, errors[usable & grounded]
    )


def _idle_ends(changes: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The first and last of the commands' `changes`, if the log runs long beyond: maybe on the ground."""
    if not len(changes):
        return changes
    return changes[[0, -1]][np.abs(changes[[0, -1]] - times[[0, -1]]) > _EDGE]


def _second_derivative(
    measured: Stream, values: np.ndarray, window: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The divided difference over the rows half a window to each side, and those rows. NaN if they lack."""
    time, usual = measured.time[:-1], measured.interval
    reach = (max(1, round(window / 2 / usual)) - 0.5) * usual
    before = np.maximum(np.searchsorted(time, time - reach, side="right") - 1, 0)
    after = np.minimum(np.searchsorted(time, time + reach), len(time) - 1)
    spans = np.stack([time - time[before], time[after] - time])[..., None]
    spans[(spans < reach) | (spans > max(2 * reach, reach + 2 * usual))] = np.nan
    slopes = np.stack([values - values[before], values[after] - values]) / spans
    return 2 * (slopes[1] - slopes[0]) / spans.sum(axis=0), before, after
