"""Bring a log's rows onto the system's period, without adding noise or disturbance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from safeshield_agents.data.episodes import arriving, shifted
from safeshield_agents.data.logs.inputs import HeldInputs, nearest, onto
from safeshield_agents.data.logs.table import MOST_ROWS, Stream
from safeshield_agents.data.logs.trajectory import follow, input_effects, straight
from safeshield_agents.data.model import Model

_JITTER, _DRIFT = 0.1, 0.005  # of an interval; a clock within these is presumed to be regular
_ROUNDING = 1e-4  # of an interval
_TRIAL_ROWS = 1000
_CLEARLY = 0.1  # the share by which a clock must fit better, to overturn that presumption
_PARAMETER_PASSES = 3
_Source = TypeVar("_Source", bound=Stream | float | None)


class Signals(NamedTuple):
    """The columns of one flight, in the system's order."""

    lead: Stream
    """The one whose rows set the times to sample at."""
    states: Sequence[Stream | None]
    readings: Sequence[Stream | None]
    inputs: Sequence[Stream | float]

    def changed(self, change: Callable[[Stream], Stream]) -> Signals:
        """With `change` made to every stream."""

        def each(sources: Sequence[_Source]) -> list[Any]:
            return [change(source) if isinstance(source, Stream) else source for source in sources]

        return Signals(change(self.lead), each(self.states), each(self.readings), each(self.inputs))


class Sampled(NamedTuple):
    """An episode, and what it took to make it."""

    episode: dict[str, Any]
    between_rows: bool
    """Whether some samples are not the log's own rows."""
    unsteady_inputs: bool
    """Whether an input changes within a period."""


def resample(model: Model, signals: Signals, start: float, end: float) -> Sampled | None:
    """The episode between two times, or None if that has no two samples."""
    dt, stamps = model.system.dt, signals.lead.time
    stamps = stamps[(stamps >= start - 1e-6 * dt) & (stamps <= end + 1e-6 * dt)]
    if len(stamps) < 2:
        return None
    if (stamps[-1] - stamps[0]) / dt > MOST_ROWS:
        line = signals.lead.lines[np.diff(signals.lead.time).argmax() + 1]
        raise ValueError(
            f"{signals.lead.path} lasts over {MOST_ROWS:,} periods, and its clock jumps most at line {line}. "
            "Choose a stretch with --start and --end."
        )
    with np.errstate(all="ignore"):
        times = _true_times(model, signals, stamps)
        grid = times[0] + dt * np.arange((times[-1] - times[0]) // dt + 2)
        grid = grid[grid <= times[-1] + 1e-6 * dt]
        if len(grid) < 2:
            return None
        sampled = _sample(model, _retimed(signals, stamps, times, grid, dt), grid)
    sampled.episode["time"] = np.interp(grid, times, stamps)
    return sampled


def _true_times(model: Model, signals: Signals, stamps: np.ndarray) -> np.ndarray:
    """When the rows were really taken: at their stamps, or at an even rate that the stamps jitter about.

    Where both could be, the one under which the true states follow the model more closely is taken.
    """
    dt = model.system.dt
    tick = dt / max(round(dt / signals.lead.interval), 1)
    ticks = np.diff(stamps) / tick
    whole = np.maximum(np.round(ticks), 1)  # More than 1 is a lost row.
    jitter = np.abs(ticks - whole).max()
    regular = jitter <= _JITTER and abs(ticks.sum() / whole.sum() - 1) <= _DRIFT
    if not regular:
        if abs(ticks.sum() - len(ticks)) > 1:
            return stamps
        whole[:] = 1
    even = stamps[0] + tick * np.append(0, np.cumsum(whole))
    if (regular and jitter < _ROUNDING) or model.system.integrator != "continuous":
        return even
    presumed, other = (even, stamps) if regular else (stamps, even)
    misfits = []
    for times in (presumed, other):
        trial = times[:_TRIAL_ROWS]
        retimed = _retimed(signals, stamps, times, trial, dt)
        inputs = _plant_inputs(model, HeldInputs.of(retimed.inputs, trial, dt), trial)
        if not (states := _all_states(model, retimed, np.arange(trial[0], trial[-1] + dt, dt))):
            return presumed
        misfits.append(follow(model, states, inputs, trial).misfit)
    gain = (misfits[0] - misfits[1]) / (misfits[0] + misfits[1] + 1e-6)
    return other if gain.sum() > _CLEARLY else presumed


def _retimed(signals: Signals, stamps: np.ndarray, times: np.ndarray, grid: np.ndarray, dt: float) -> Signals:
    """The rows around the grid, on a clock that reads `times` at `stamps`."""

    def retime(stream: Stream) -> Stream:
        time = onto(grid, stream.time + np.interp(stream.time, stamps, times - stamps), dt)
        interval = float(np.median(np.diff(time))) if len(time) > 1 else stream.interval
        return stream._replace(time=time, interval=interval)

    def crop(stream: Stream) -> Stream:
        first, last = np.searchsorted(stream.time, [grid[0] - dt, grid[-1] + dt])
        rows = slice(max(first - 1, 0), last + 1)
        return stream._replace(lines=stream.lines[rows], time=stream.time[rows], values=stream.values[rows])

    moved = signals.changed(retime)
    return moved.changed(crop)._replace(inputs=moved.inputs)  # Earlier inputs may still be on their way.


def _plant_inputs(model: Model, sent: HeldInputs, grid: np.ndarray) -> HeldInputs:
    system = model.system
    return sent.delayed(system.delay * system.dt, system.reference_input, grid, system.dt)


def _all_states(model: Model, signals: Signals, grid: np.ndarray) -> list[Stream]:
    """A stream for every state, with internal ones from the model; or none, if the log lacks a state."""
    system, dt = model.system, model.system.dt
    logged = [stream for stream in signals.states if stream is not None]
    if not all(signals.states[: len(system.states) - system.internal_states]):
        return []
    states = np.column_stack([straight(stream, grid, dt) for stream in signals.states])
    inputs = arriving(system, HeldInputs.of(signals.inputs, grid, dt).means(np.append(grid, grid[-1] + dt)))
    model.reset_parameters()
    model.choose_steps(states, inputs)
    if len(logged) == len(system.states):
        return logged
    states = model.with_internal_states(states, inputs)
    return [
        stream or signals.lead._replace(time=grid, values=states[:, i : i + 1], interval=dt)
        for i, stream in enumerate(signals.states)
    ]


def _sample(model: Model, signals: Signals, grid: np.ndarray) -> Sampled:
    system, dt = model.system, model.system.dt
    sent = HeldInputs.of(signals.inputs, grid, dt)
    plant = _plant_inputs(model, sent, grid)
    inputs = sent.means(np.append(grid, grid[-1] + dt))
    sensors = [  # at the times of the states that they read
        stream and stream._replace(time=onto(grid, stream.time - late * dt, dt))
        for stream, late in zip(signals.readings, system.sensor_delay, strict=True)
    ]
    read_at = [grid if s is None else s.time[nearest(s.time, grid)] for s in sensors]
    read_at = [np.where(np.abs(times - grid) <= dt / 2, times, grid) for times in read_at]
    wanted = np.unique(np.concatenate([grid, *read_at]))
    truth = np.column_stack([straight(stream, wanted, dt) for stream in signals.states])
    samples = np.searchsorted(wanted, grid)
    logged = np.array([stream is not None for stream in signals.states])
    between_rows = len(wanted) > len(grid) or any(
        (~np.isnan(column) & ~np.isin(grid, stream.time)).any()
        for stream, column in zip(signals.states, truth[samples].T, strict=True)
        if stream
    )
    _, firsts = plant.pieces(grid)
    known = ~np.isnan(plant.means(grid)).any(axis=1)
    unsteady = bool((np.diff(firsts)[known] > 1).any())

    def readings() -> np.ndarray:
        pairs = enumerate(zip(sensors, read_at, strict=True))
        return np.column_stack([_reading(model, j, *pair, grid, wanted, truth) for j, pair in pairs])

    episode = {"inputs": inputs, "lines": signals.lead.lines[nearest(signals.lead.time, grid)]}
    if (between_rows or unsteady or system.delay) and (streams := _all_states(model, signals, grid)):
        assumed = arriving(system, inputs)[:-1]
        for remaining in reversed(range(_PARAMETER_PASSES if model.has_ranges else 1)):
            if between_rows or not logged.all():
                truth = follow(model, streams, plant, wanted).at(wanted)
            states = truth[samples]
            effects = input_effects(model, states, plant, grid)
            early = slice(system.delay)  # An episode's first inputs are taken to be the reference input.
            before = states[:-1][early]
            effects[early] += model.advance(before, plant.means(grid)[early]) - model.advance(
                before, assumed[early]
            )
            if remaining:
                model.fit_parameters(states, assumed, readings(), effects)
        if np.nan_to_num(effects).any():
            episode["input_effects"] = np.where(logged, effects, 0)
    episode["states"] = np.where(logged, truth[samples], np.nan)
    episode["measurements"] = shifted(readings(), system.sensor_delay)
    return Sampled(episode, between_rows, unsteady)


def _reading(
    model: Model,
    channel: int,
    stream: Stream | None,
    read_at: np.ndarray,
    grid: np.ndarray,
    times: np.ndarray,
    truth: np.ndarray,
) -> np.ndarray:
    """One channel on the grid: the nearest row's reading, moved by as much as its true value moves.

    So its noise stays as it was. Only without the `truth` (at `times`) is it interpolated.
    """
    if stream is None:
        return np.full(len(grid), np.nan)
    rows = nearest(stream.time, grid)
    values = np.where(stream.time[rows] == read_at, stream.values[rows, 0], np.nan)
    exact = model.measurement(truth)[:, channel]
    now, then = exact[np.searchsorted(times, grid)], exact[np.searchsorted(times, read_at)]
    if channel in model.system.angle_channels:
        stream = stream._replace(values=np.unwrap(stream.values, axis=0))
    shift = straight(stream, grid, model.system.dt) - stream.values[rows, 0]
    shift = np.where(np.isnan(now), np.nan_to_num(shift), now - then)
    return np.where(read_at == grid, values, values + shift)
