"""Replay a log's commands through the reduced model, and find the acceleration that it misses."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from safeshield_agents.calibration.reading import Log, Stretch
from safeshield_envs.crazyflie.airframe import GRAVITY
from safeshield_envs.crazyflie.inner_loop import filter_command

SETTLING = 5  # time constants; until then the filter's unknown start still shows


class Residuals(NamedTuple):
    """One row a usable sample, one column an axis."""

    lines: np.ndarray
    durations: np.ndarray  # s
    commands: np.ndarray  # m/s², u
    filtered: np.ndarray  # m/s², a
    errors: np.ndarray  # m/s², d = v' − a


def residuals(log: Log, command_lag: float, window: float) -> Residuals:
    """The model error throughout `log`. From positions it is a mean over `window` seconds."""
    settling = SETTLING * command_lag
    parts = [
        _replay(stretch, command_lag, window if log.has_positions else None)
        for stretch in log.stretches
        if stretch.time[-1] - stretch.time[0] > settling
    ]
    if not any(len(part.lines) for part in parts):
        gaps = f" The first gap is at {log.gaps[0]}." if log.gaps else ""
        raise ValueError(
            f"{log.path} has no stretch of unbroken flight that is long enough: the command filter takes "
            f"{settling:.3g} s to settle. Record a longer log, and check the unit of time.{gaps}"
        )
    found = Residuals(*map(np.concatenate, zip(*parts, strict=True)))
    offset = np.median(found.errors[:, 2])
    if abs(abs(offset) - GRAVITY) < GRAVITY / 4:
        raise ValueError(
            f"{log.path}, line {found.lines[0]} onward: the vertical acceleration is {offset:+.1f} m/s² off "
            "its command, which looks like gravity. Both must be world-frame values that are 0 at hover."
        )
    return found


def _replay(stretch: Stretch, command_lag: float, window: float | None) -> Residuals:
    time = stretch.time - stretch.time[0]
    durations, commands = np.diff(time), stretch.commands[:-1]
    expected = np.column_stack([_filter(axis, durations, command_lag) for axis in commands.T])
    if window is None:
        rows, errors = np.arange(len(durations)), stretch.measured[:-1] - expected
    else:
        velocity = np.cumsum(np.vstack([np.zeros(3), expected * durations[:, None]]), axis=0)
        drift = stretch.measured - cumulative_trapezoid(velocity, time, axis=0, initial=0)
        rows, errors = _second_derivative(time, drift, max(1, round(window / 2 / np.median(durations))))
    settled = time[rows] >= SETTLING * command_lag
    rows = rows[settled]
    return Residuals(stretch.lines[rows], durations[rows], commands[rows], expected[rows], errors[settled])


def _filter(commands: np.ndarray, durations: np.ndarray, lag: float) -> list[float]:
    """The mean of the filtered command over each interval."""
    filtered, means = 0.0, []
    for command, duration in zip(commands.tolist(), durations.tolist(), strict=True):
        filtered, mean = filter_command(filtered, command, duration, lag)
        means.append(mean)
    return means


def _second_derivative(time: np.ndarray, values: np.ndarray, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a neighbour `stride` away on each side, and the divided difference at each."""
    spans = (time[stride:] - time[:-stride])[:, None]
    slopes = (values[stride:] - values[:-stride]) / spans
    curvature = 2 * (slopes[stride:] - slopes[:-stride]) / (spans[stride:] + spans[:-stride])
    return stride + np.arange(len(curvature)), curvature
