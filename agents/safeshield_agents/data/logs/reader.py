"""Turn CSV logs into episodes of a system, sampled at its period."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from safeshield import System
from safeshield_agents.data.episodes import check_episode
from safeshield_agents.data.evidence import listed
from safeshield_agents.data.logs.columns import ANY_UNITS, Column, Columns
from safeshield_agents.data.logs.flights import Flight, Request, TimeRange, read_flights, require_rate
from safeshield_agents.data.logs.table import GAP, Stream
from safeshield_agents.evaluation.catalogue import match_name
from safeshield_envs.crazyflie.log import TIME

_JITTER, _DRIFT = 0.1, 0.005  # of an interval; a clock within these counts as regular
_LEAST_KNOWN = 0.75  # of a period, for its mean input


class LogReader:
    """Reads the episodes of one system.

    Args:
        pairs: The values of `--column`.
        constants: The values of `--constant`.
        needs_states: If false, the states that a log lacks are NaN.
    """

    def __init__(
        self,
        system: System,
        pairs: Iterable[str],
        constants: Iterable[str],
        time_range: TimeRange,
        needs_states: bool,
    ) -> None:
        self._system, self._time_range, self._needs_states = system, time_range, needs_states
        self._states, self._inputs = [str(s) for s in system.states], [str(u) for u in system.inputs]
        channels = list(system.measurement)
        self._readings = [
            f"measured_{channel}"
            if channel in system.states and channels.count(channel) == 1
            else f"measurement_{j}"
            for j, channel in enumerate(channels)
        ]
        self._constants = dict(map(self._constant, constants))
        wanted = {
            name: Column(ANY_UNITS, (f"{kind}_{i}", f"{kind}s_{i}"), None, (kind, i), kind == "measurement")
            for kind, names in (
                ("state", self._states),
                ("input", self._inputs),
                ("measurement", self._readings),
            )
            for i, name in enumerate(names)
        }
        self._request = Request(Columns(wanted, pairs, flights=("episode",)), self._choose, self._advice)
        self.notes: list[str] = []

    def _constant(self, pair: str) -> tuple[str, float]:
        name, _, text = (part.strip() for part in pair.partition("="))
        try:
            value = float(text)
        except ValueError:
            value = np.nan
        if not np.isfinite(value):
            raise ValueError(f'--constant takes INPUT=NUMBER, such as {self._inputs[0]}=0; got "{pair}".')
        return name if name in self._inputs else match_name("input", name, self._inputs), value

    def _choose(self, offered: Collection[str]) -> list[str]:
        required = len(self._states) - self._system.internal_states if self._needs_states else 0
        optional = [name for name in (TIME, *self._states[required:]) if name in offered]
        inputs = [name for name in self._inputs if name not in self._constants]
        return [*optional, *self._states[:required], *inputs, *self._readings]

    def _advice(self, missing: str) -> str:
        if missing in self._inputs:
            return f"If it was not logged, --constant {missing}=0 counts its effect as disturbance."
        if missing in self._states:
            return (
                "Bounds need every true state. Without them, `safeshield replay` can still test for alarms."
            )
        return ""

    def read(self, files: Sequence[Path], advance: Callable[[int], None]) -> list[dict[str, Any]]:
        """The distinct episodes in the files, each with its "name", "lines" and "time"."""
        episodes: dict[bytes, dict[str, Any]] = {}
        short, copies, resampled = [], [], []
        for flights in read_flights(files, self._request, self.notes):
            for number, flight in enumerate(flights, start=1):
                name = flight.name if len(flights) == 1 else f"{flight.name} (episode {number})"
                episode, regular = self._sample(flight)
                if episode is None:
                    short.append(name)
                elif (
                    episodes.setdefault(check_episode(self._system, episode, name).digest(), episode)
                    is episode
                ):
                    episode["name"] = name
                    resampled += [] if regular else [name]
                else:
                    copies.append(name)
            advance(len(flights[0].tables))
        if not episodes:
            raise ValueError(
                f"{listed(short)}: there are no two samples {self._system.dt:g} s apart. Check --start, "
                "--end and the unit of time."
            )
        for names, text in (
            (short, "have no two samples in the time range, and were left out"),
            (copies, "repeat earlier ones, and were left out"),
            (resampled, "have rows that are not whole periods apart, so any states were interpolated"),
        ):
            if names:
                self.notes.append(f"{len(names)} of the episodes {text}: {listed(names)}.")
        return list(episodes.values())

    def _sample(self, flight: Flight) -> tuple[dict[str, Any] | None, bool]:
        dt = self._system.dt
        if not flight.has(TIME):  # A row is a period.
            table = flight.tables[0]
            clock = np.arange(len(table.lines)) * dt
            flight = Flight(flight.name, [table._replace(columns=table.columns | {TIME: clock})], clock[-1])
        names = [name for name in (*self._states, *self._readings, *self._inputs) if flight.has(name)]
        streams = {name: flight.table_of([name]).stream([name]) for name in names}
        streams = {name: stream for name, stream in streams.items() if len(stream.time)}
        timed = [
            stream for name, stream in streams.items() if len(stream.time) > 1 and name not in self._inputs
        ]
        if not timed:
            return None, True
        lead = next(
            stream
            for stream in timed
            if stream.interval <= 1.25 * min(s.interval for s in timed) or stream.interval <= 1.25 * dt
        )
        require_rate(lead, 1.25 * dt, f"the system's dt is {dt:g} s")
        grid, regular = _grid(lead, dt, *self._time_range.within(flight.duration))
        if len(grid) < 2:
            return None, True

        def sampled(
            names: list[str], method: Callable[[Stream, np.ndarray, float], np.ndarray]
        ) -> np.ndarray:
            return np.column_stack(
                [
                    method(streams[name], grid, dt)
                    if name in streams
                    else np.full(len(grid), self._constants.get(name, np.nan))
                    for name in names
                ]
            )

        for name in map(str, self._system.angles):
            if name in streams:
                streams[name] = streams[name]._replace(values=np.unwrap(streams[name].values, axis=0))
        episode = {
            "states": sampled(self._states, _interpolated),
            "inputs": sampled(self._inputs, _period_means),
            "measurements": sampled(self._readings, _nearest_readings),
            "lines": lead.lines[_nearest(lead.time, grid)],
            "time": grid,
        }
        return episode, regular


def _grid(stream: Stream, dt: float, start: float, end: float) -> tuple[np.ndarray, bool]:
    """The times to sample at, and whether they are the log's own rows."""
    time = stream.time[(stream.time >= start - 1e-6 * dt) & (stream.time <= end + 1e-6 * dt)]
    if len(time) < 2:
        return time, True
    rows_a_period = max(round(dt / stream.interval), 1)
    ticks = np.diff(time) / dt * rows_a_period
    whole = np.maximum(np.round(ticks), 1)
    if np.abs(ticks - whole).max() <= _JITTER and abs(ticks.sum() / whole.sum() - 1) <= _DRIFT:
        counts = np.append(0, np.cumsum(whole))
        return np.interp(np.arange(0, counts[-1] + 1, rows_a_period), counts, time), True
    return np.arange(time[0], time[-1], dt), False


def _nearest(times: np.ndarray, grid: np.ndarray) -> np.ndarray:
    return np.searchsorted((times[1:] + times[:-1]) / 2, grid)


def _nearest_readings(stream: Stream, grid: np.ndarray, dt: float) -> np.ndarray:
    """Readings are never interpolated, for that would average their noise away."""
    rows = _nearest(stream.time, grid)
    return np.where(np.abs(stream.time[rows] - grid) <= dt / 2, stream.values[rows, 0], np.nan)


def _interpolated(stream: Stream, grid: np.ndarray, dt: float) -> np.ndarray:
    edges = np.concatenate([[-np.inf], stream.time, [np.inf]])
    before, after = edges[np.searchsorted(edges, grid, side="right") - 1], edges[np.searchsorted(edges, grid)]
    bridged = after - before <= np.fmin(np.fmax(GAP * stream.interval, dt), GAP * dt)
    return np.where(bridged, np.interp(grid, stream.time, stream.values[:, 0]), np.nan)


def _period_means(stream: Stream, grid: np.ndarray, dt: float) -> np.ndarray:
    """The mean of the held input over each period; NaN if much of that is in a gap."""
    usual = np.nan_to_num(stream.interval, nan=dt)
    lengths = np.append(np.diff(stream.time), np.inf)
    gaps = np.flatnonzero(lengths > GAP * usual)
    edges = np.insert(stream.time, gaps + 1, stream.time[gaps] + usual)
    values = np.insert(stream.values[:, 0], gaps + 1, np.nan)[:-1]
    ends = np.append(grid, grid[-1] + dt)

    def integrals(heights: np.ndarray) -> np.ndarray:
        return np.diff(np.interp(ends, edges, np.append(0, np.cumsum(heights * np.diff(edges)))))

    known = integrals(~np.isnan(values))
    return integrals(np.nan_to_num(values)) / np.where(known > _LEAST_KNOWN * np.diff(ends), known, np.nan)
