"""Inputs against a system's `input_choices`, `input_rate_limits` and `input_constraints`.

A drive does not follow a command that breaks these. If such a command is taken for the plant's input, the
difference shows as disturbance.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from safeshield import System
from safeshield.stages.actuator import input_scale
from safeshield_agents.data.episodes import Episode

_SPARE = 0.999  # of the way to a limit, so that an input still meets it in single precision
_SLACK = 0.01  # of an input's range: what rounding and resampling a log may add
_MOSTLY = 0.6  # of the rows must be choices. Resampling blends those next to a switch.
_RARE = 0.01  # of the rows


def step_towards(system: System, previous: np.ndarray, target: np.ndarray) -> np.ndarray:
    """An input that the drive can give after `previous`: `target`, or one on the way to it."""
    most = system.input_rate_limits * system.dt
    normals, bounds = system.input_rows
    if (choices := system.input_choices) is not None:
        possible = (np.abs(choices - previous) <= most).all(axis=1) & (choices @ normals.T <= bounds).all(
            axis=1
        )
        distances = np.square((choices - target) / input_scale(system)).sum(axis=1)
        return choices[np.where(possible, distances, np.inf).argmin()]
    change = np.clip(target - previous, -_SPARE * most, _SPARE * most)
    room = np.maximum(bounds - normals @ previous, 0)
    used = normals @ change
    share = np.min(_SPARE * room[used > room] / used[used > room], initial=1.0)
    return previous + share * change


def impossible_inputs(system: System, episodes: Sequence[Episode]) -> list[str]:
    """A warning for each declaration that the recorded inputs often break."""
    inputs = np.vstack([episode.inputs for episode in episodes])
    inputs = inputs[~np.isnan(inputs).any(axis=1)]
    changes = np.vstack([np.abs(np.diff(episode.inputs, axis=0)) for episode in episodes])
    slack = _SLACK * input_scale(system)
    normals, bounds = system.input_rows
    breaches = {
        "input_rate_limits": (changes > system.input_rate_limits * system.dt + slack).any(axis=1),
        "input_constraints": (inputs @ normals.T > bounds + np.abs(normals) @ slack).any(axis=1),
    }
    found = [
        f"{flags.mean():.0%} of the recorded inputs break the system's {name}. If they are commands that the "
        f"drive cut down, the difference counts as disturbance: record behind the shield, or log what the "
        f"drive gave. If it did follow them, widen {name}."
        for name, flags in breaches.items()
        if flags.sum() > _RARE * len(flags)
    ]
    if system.input_choices is not None and len(inputs):
        chosen = np.zeros(len(inputs), bool)
        for choice in system.input_choices:
            chosen |= (np.abs(inputs - choice) <= slack).all(axis=1)
        if chosen.mean() < _MOSTLY:
            found.append(
                f"{1 - chosen.mean():.0%} of the recorded inputs are none of the system's input_choices. If "
                "they are the actions' numbers, give the inputs that those stand for."
            )
    return found
