"""From flight logs to a bound on what the Crazyflie's reduced model leaves out."""

from safeshield_agents.data.calibration.stress import log_worst_flights

__all__ = ["log_worst_flights"]
