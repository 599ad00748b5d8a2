"""Where the manuals of earlier releases showed this name. Its home is `safeshield_agents.data`."""

from safeshield_agents.data.calibration.stress import log_worst_flights

__all__ = ["log_worst_flights"]
