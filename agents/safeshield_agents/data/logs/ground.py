"""When a vehicle is on the ground, or about to touch it. No model of flight holds there."""

from __future__ import annotations

import numpy as np

GROUND_MARGIN = 3.0
"""Seconds. A touchdown comes before an autopilot reports it, and the motors start before a lift-off."""
PX4_LANDED = 100.0  # m/s², the vertical command that PX4 writes while it is on the ground
_SHORTEST_STAY = 0.2  # s; a shorter one in mid-flight is a glitch


def stays(times: np.ndarray, landed: np.ndarray) -> np.ndarray:
    """The first and last time of each run of `landed` rows, of shape (runs, 2)."""
    rows = np.flatnonzero(np.diff(landed, prepend=False, append=False)).reshape(-1, 2)
    rows[:, 1] -= 1
    lasting = np.diff(times[rows])[:, 0] >= _SHORTEST_STAY
    return times[rows[lasting | (rows[:, 0] == 0) | (rows[:, 1] == len(times) - 1)]]


def near(times: np.ndarray, spans: np.ndarray, margin: float) -> np.ndarray:
    """Which `times` are within `margin` seconds of one of the `spans` that `stays` gave."""
    begun = np.searchsorted(spans[:, 0] - margin, times, side="right")
    return begun > np.searchsorted(spans[:, 1] + margin, times)
