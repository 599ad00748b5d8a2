"""Check a recorded episode, and put it in one form."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from safeshield import System
from safeshield.declaration import checks


class Episode(NamedTuple):
    """Arrays with a row a sample. What was not recorded is NaN."""

    name: str
    states: np.ndarray
    inputs: np.ndarray
    """What was sent after each sample."""
    measurements: np.ndarray
    lines: np.ndarray | None
    """Each row's line in a file, if it came from one."""
    input_effects: np.ndarray
    """For each period, the change of state that comes from logged inputs which `inputs` only average."""
    interval: float
    """The mean step of its "time", which is NaN if it has none."""

    def where(self, row: int) -> str:
        return f"{self.name}, row {row}" if self.lines is None else f"{self.name}, line {self.lines[row]}"

    def plant_inputs(self, system: System) -> np.ndarray:
        """What reached the plant after each sample."""
        return arriving(system, self.inputs)

    def readings_of_states(self, system: System) -> np.ndarray:
        """The measurements, each moved back by its `sensor_delay` to the row of the state that it is of."""
        return shifted(self.measurements, -system.sensor_delay)

    def digest(self) -> bytes:
        """Equal for copies of one recording."""
        return hashlib.sha256(np.hstack([self.states, self.inputs, self.measurements]).tobytes()).digest()


def shifted(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each column moved down by its number of `rows`, or up if that is negative. NaN fills the rest."""
    sources = np.arange(len(values))[:, None] - rows
    inside = (sources >= 0) & (sources < len(values))
    return np.where(inside, np.take_along_axis(values, sources * inside, axis=0), np.nan)


def arriving(system: System, sent: np.ndarray) -> np.ndarray:
    """What reaches the plant in each period. Until the first input does, that is the reference input."""
    waiting = np.tile(system.reference_input, (system.delay, 1))
    return np.vstack([waiting, sent])[: len(sent)]


def check_episode(system: System, given: Any, name: str, needs_states: bool = True) -> Episode:
    """The episode that the dict `given` holds. `name` serves in messages, unless it has a "name"."""
    if not isinstance(given, Mapping):
        raise ValueError(
            f'{name} must be a dict of "states", "inputs" and "measurements", not a {type(given).__name__}.'
        )
    name = str(given.get("name", name))
    size = len(system.states)
    measurements = _array(given, name, "measurements", [len(system.measurement)])
    inputs = _array(given, name, "inputs", [len(system.inputs)])
    states = np.full((len(measurements), size), np.nan)
    if needs_states or "states" in given:
        states = _array(given, name, "states", [size, size - system.internal_states])
    if not len(states) or len(states) != len(measurements) or len(states) - len(inputs) not in (0, 1):
        raise ValueError(
            f"{name} has {len(states)} rows of states, {len(measurements)} of measurements and {len(inputs)} "
            "of inputs. Each needs a row for every sample, though the last input may be left out."
        )
    states = np.pad(states, ((0, 0), (0, size - states.shape[1])), constant_values=np.nan)
    inputs = np.pad(inputs, ((0, len(states) - len(inputs)), (0, 0)), constant_values=np.nan)
    effects = given.get("input_effects", np.zeros((len(states) - 1, size)))
    return Episode(name, states, inputs, measurements, given.get("lines"), effects, _interval(given))


def _interval(given: Mapping[str, Any]) -> float:
    time = np.ravel(next((given[key] for key in ("time", "times", "t") if key in given), []))
    return float(np.diff(time).mean()) if len(time) > 1 and time.dtype.kind in "fiu" else np.nan


def _array(given: Mapping[str, Any], name: str, key: str, widths: list[int]) -> np.ndarray:
    if key not in given:
        raise ValueError(f'{name} has no "{key}", only {", ".join(map(repr, given))}.')
    values = checks.array(f'"{key}" of {name}', given[key])
    if values.ndim == 1 and (1 in widths or not len(values)):
        values = values.reshape(-1, 1 if len(values) else widths[0])
    if values.ndim != 2 or values.shape[1] not in widths:
        raise ValueError(
            f'"{key}" of {name} must have a row a sample and {widths[0]} columns, not shape {values.shape}.'
        )
    if (infinite := np.isinf(values).any(axis=1)).any():
        raise ValueError(f'"{key}" of {name} is infinite in row {infinite.argmax()}. NaN marks a lost value.')
    return values
