"""The quantities that get a bound each, and the system that has those bounds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import sympy as sp

from safeshield import System


class Bounds(NamedTuple):
    """Numbers for the declared noise and disturbance, and for the error that neither explains."""

    noise: np.ndarray
    disturbance: np.ndarray
    """One for each entry, or one for the norm."""
    reading_rest: np.ndarray
    """For each measurement channel."""
    state_rest: np.ndarray
    """For each state's rate."""

    @classmethod
    def split(cls, system: System, values: np.ndarray) -> Bounds:
        """From one vector, in the order of `channel_names`."""
        sizes = [system.noise_gain.cols, 1 if in_ball(system) else system.disturbance_gain.cols]
        return cls(*np.split(values, np.cumsum([*sizes, len(system.measurement)])))

    def applied_to(self, system: System) -> System:
        """A copy with these bounds. Each error that its gains cannot explain gets a column of its own."""
        changes: dict[str, object] = {"noise_bound": self.noise, "disturbance_bound": self.disturbance}
        if np.ndim(system.disturbance_bound) == 0 and len(self.disturbance) == 1:
            changes["disturbance_bound"] = self.disturbance[0]
        for name, gain, bound, rest in (
            ("noise", system.noise_gain, self.noise, self.reading_rest),
            ("disturbance", system.disturbance_gain, self.disturbance, self.state_rest),
        ):
            if added := np.flatnonzero(rest).tolist():
                kept = [] if gain.is_zero_matrix else list(range(gain.cols))
                changes[f"{name}_gain"] = sp.Matrix.hstack(gain[:, kept], sp.eye(gain.rows)[:, added])
                changes[f"{name}_bound"] = np.append(np.broadcast_to(bound, gain.cols)[kept], rest[added])
        return system.replace(**changes)


def in_ball(system: System) -> bool:
    """Whether the disturbance was declared with one bound, above 0, on the norm of several entries."""
    bound = system.disturbance_bound
    return system.disturbance_gain.cols > 1 and isinstance(bound, float) and bound > 0


def channel_names(system: System) -> list[str]:
    """A name for each quantity."""

    def entries(kind: str, gain: sp.Matrix, rows: list[object]) -> list[str]:
        moved = [
            [str(row) for row, entry in zip(rows, gain[:, j], strict=True) if not entry.is_zero]
            for j in range(gain.cols)
        ]
        names = [f"{kind} on {', '.join(some) or 'nothing'}" for some in moved]
        return [f"{name} (entry {j})" if names.count(name) > 1 else name for j, name in enumerate(names)]

    channels = list(system.measurement)
    readings = [f"{c} (channel {j})" if channels.count(c) > 1 else c for j, c in enumerate(channels)]
    disturbances = entries("disturbance", system.disturbance_gain, list(system.states))
    return [
        *entries("noise", system.noise_gain, readings),
        *(["disturbance"] if in_ball(system) else disturbances),
        *(f"unexplained reading of {reading}" for reading in readings),
        *(f"unexplained rate of {state}" for state in system.states),
    ]
