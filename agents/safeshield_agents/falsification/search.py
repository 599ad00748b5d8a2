"""An import path of earlier releases."""

from safeshield_agents.evaluation.falsify.search import Finding, search, understate

__all__ = ["Finding", "search", "understate"]
