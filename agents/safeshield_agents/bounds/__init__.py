"""Where programs written for release 0.2.0 find these names. Their home is `safeshield_agents.data`."""

from safeshield_agents.bounds import risk
from safeshield_agents.data import (
    MeasuredBounds,
    Replay,
    load_bounds,
    measure_bounds,
    record_episodes,
    replay,
)

__all__ = ["MeasuredBounds", "Replay", "load_bounds", "measure_bounds", "record_episodes", "replay", "risk"]
