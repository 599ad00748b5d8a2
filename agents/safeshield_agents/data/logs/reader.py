"""Turn CSV logs into episodes of a system, sampled at its period."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from safeshield import System
from safeshield_agents.data.episodes import check_episode
from safeshield_agents.data.evidence import listed
from safeshield_agents.data.logs import ground
from safeshield_agents.data.logs.columns import Column, Columns
from safeshield_agents.data.logs.flights import Flight, Request, TimeRange, read_flights, require_rate
from safeshield_agents.data.logs.resampling import Sampled, Signals, resample
from safeshield_agents.data.logs.table import Stream
from safeshield_agents.data.logs.units import ANY_UNITS
from safeshield_agents.data.model import Model
from safeshield_agents.evaluation.catalogue import match_name
from safeshield_envs.crazyflie.log import TIME

_SLOWEST = 1.25  # periods between rows


class LogReader:
    """Reads the episodes of one system.

    Args:
        pairs: The values of `--column`.
        headers: The values of `--header`.
        constants: The values of `--constant`.
        needs_states: If false, the states that a log lacks are NaN.
    """

    def __init__(
        self,
        system: System,
        pairs: Iterable[str],
        headers: Iterable[str],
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
        columns = Columns(wanted, pairs, headers, flights=("episode",))
        self._request = Request(columns, self._choose, self._advice, system.dt)
        self._model = Model(system)
        self.unsteady_inputs = False
        """Whether an input changed within a period, in any episode read so far."""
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
                if not (sampled := self._sample(flight)):
                    short.append(name)
                elif (digest := check_episode(self._system, sampled.episode, name).digest()) in episodes:
                    copies.append(name)
                else:
                    episodes[digest] = sampled.episode | {"name": name}
                    resampled += [name] * sampled.between_rows
                    self.unsteady_inputs |= sampled.unsteady_inputs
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

    def _sample(self, flight: Flight) -> Sampled | None:
        dt = self._system.dt
        if not flight.has(TIME):  # A row is a period.
            table = flight.tables[0]
            clock = np.arange(len(table.lines)) * dt
            flight = Flight(flight.name, [table._replace(columns=table.columns | {TIME: clock})], clock[-1])
        self._note_shared_columns(flight)
        names = [name for name in (*self._states, *self._readings, *self._inputs) if flight.has(name)]
        streams = {name: flight.table_of([name]).stream([name]) for name in names}
        stays = self._stays_on_ground(flight, streams)
        streams = {name: _airborne(stream, stays) for name, stream in streams.items()}
        streams = {name: stream for name, stream in streams.items() if len(stream.time)}
        timed = [s for name, s in streams.items() if len(s.time) > 1 and name not in self._inputs]
        if not timed:
            return None
        fast_enough = _SLOWEST * max(min(stream.interval for stream in timed), dt)
        lead = next(stream for stream in timed if stream.interval <= fast_enough)
        alternative = " If each row is a period whatever the clock says, give --column time=none"
        require_rate(lead, _SLOWEST * dt, f"the system's dt is {dt:g} s", alternative)
        for name in map(str, self._system.angles):
            if name in streams:
                streams[name] = streams[name]._replace(values=np.unwrap(streams[name].values, axis=0))
        signals = Signals(
            lead,
            states=[streams.get(name) for name in self._states],
            readings=[streams.get(name) for name in self._readings],
            inputs=[streams.get(name) or self._constants.get(name, np.nan) for name in self._inputs],
        )
        return resample(self._model, signals, *self._time_range.within(flight.duration))

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def _note_shared_columns(self, flight: Flight) -> None:
        for table, state, reading in itertools.product(flight.tables, self._states, self._readings):
            if state in table.places and table.places[state] == table.places.get(reading):
                heading = table.places[state].heading
                self._note(
                    f'"{heading}" serves as both {state} and {reading}, so that reading shows no noise. If '
                    f"two files have this heading, name each, as in --column {reading}={heading}@FILE"
                )

    def _stays_on_ground(self, flight: Flight, streams: dict[str, Stream]) -> np.ndarray:
        """When an input that is PX4's vertical command says that the vehicle has landed."""
        for name in self._inputs:
            if name in streams and flight.table_of([name]).places[name].heading == "acceleration[2]":
                stays = ground.stays(
                    streams[name].time, np.abs(streams[name].values[:, 0]) == ground.PX4_LANDED
                )
                if len(stays):
                    self._note(
                        f"{name} is {ground.PX4_LANDED:g} where PX4 has landed. That time, and "
                        f"{ground.GROUND_MARGIN:g} s to each side of it, was left out."
                    )
                    return stays
        return np.empty((0, 2))


def _airborne(stream: Stream, stays: np.ndarray) -> Stream:
    kept = ~ground.near(stream.time, stays, ground.GROUND_MARGIN)
    return stream._replace(lines=stream.lines[kept], time=stream.time[kept], values=stream.values[kept])
