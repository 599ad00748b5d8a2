"""Scripted policies by name."""

from __future__ import annotations

from safeshield_agents.evaluation.catalogue import Scenario, match_name
from safeshield_envs.episodes import Policy
from safeshield_envs.policies import POLICIES, named_policy

__all__ = ["POLICIES", "make_policy"]


def make_policy(name: str, scenario: Scenario) -> Policy:
    """The scripted policy of that name. Call its `reset(seeds)`, then give it one observation a seed.

    >>> import numpy as np
    >>> policy = make_policy("bang-bang", Scenario.named("double-integrator"))
    >>> policy.reset([0, 1, 2])
    >>> np.abs(policy(np.zeros((3, 4)))).tolist()
    [[1.0], [1.0], [1.0]]
    """
    return named_policy(match_name("policy", name, POLICIES), scenario.layout())
