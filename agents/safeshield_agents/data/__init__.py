"""Recorded data, and what is learned from it. See docs/bounds.md and docs/logs.md.

`recording` and `logs` give episodes. `bounds` measures a system's noise and disturbance from them, and
`replaying` tries those on a shield. `calibration` measures the Crazyflie's bound, which needs no true state.
"""

from safeshield_agents.data.bounds.measured import MeasuredBounds, measure_bounds
from safeshield_agents.data.bounds.stored import load_bounds
from safeshield_agents.data.recording import record_episodes
from safeshield_agents.data.replaying.watching import Replay, replay

__all__ = ["MeasuredBounds", "Replay", "load_bounds", "measure_bounds", "record_episodes", "replay"]
