"""Search for the values of barriers' free parameters. `safeshield_agents` exports `tune` and `Tuned`."""

from safeshield_envs.tuning.result import MOST_UNCERTIFIED, Tuned
from safeshield_envs.tuning.search import tune
from safeshield_envs.tuning.vehicles import retune

__all__ = ["MOST_UNCERTIFIED", "Tuned", "retune", "tune"]
