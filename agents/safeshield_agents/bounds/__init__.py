"""Noise and disturbance bounds from recorded episodes, and a replay that tests them. See docs/bounds.md."""

from safeshield_agents.bounds.measured import MeasuredBounds, measure_bounds
from safeshield_agents.bounds.recording import record_episodes
from safeshield_agents.bounds.replaying import Replay, replay
from safeshield_agents.bounds.stored import load_bounds

__all__ = ["MeasuredBounds", "Replay", "load_bounds", "measure_bounds", "record_episodes", "replay"]
