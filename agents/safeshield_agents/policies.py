"""Scripted policies by name."""

from __future__ import annotations

from safeshield_agents.evaluation.catalogue import Scenario, match_name
from safeshield_agents.evaluation.rollouts import Policy
from safeshield_envs.policies import HOSTILE, POLICIES, make_pilot

__all__ = ["POLICIES", "make_policy"]


def make_policy(name: str, scenario: Scenario) -> Policy:
    """The scripted policy of that name. Call its `reset(seeds)`, then give it one observation a seed."""
    name, layout = match_name("policy", name, POLICIES), scenario.layout()
    if name not in HOSTILE and not layout.vehicle:
        raise ValueError(
            f'the policy "{name}" knows the task of the built-in envs only. Choose from: '
            f"{', '.join(HOSTILE)}, a trained run, or a module:function of your own."
        )
    return POLICIES[name](make_pilot(layout))
