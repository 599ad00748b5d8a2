"""Where the manual of release 0.2.0 showed `over_splits`. Its home is `safeshield_agents.data`."""

from safeshield_agents.data.bounds.risk import cover, over_splits

__all__ = ["cover", "over_splits"]
