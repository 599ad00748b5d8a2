"""Scripted policies for the built-in envs. They see the wrapped observation and what the env declares."""

from __future__ import annotations

from collections.abc import Callable

from safeshield_agents.evaluation.catalogue import Scenario, match_name
from safeshield_agents.evaluation.rollouts import Policy
from safeshield_agents.policies.hostile import BangBang, Rammer, Random
from safeshield_agents.policies.pilots import Pilot, make_pilot
from safeshield_agents.policies.seekers import GoalSeeker, WaypointSeeker

__all__ = ["POLICIES", "make_policy"]

POLICIES: dict[str, Callable[[Pilot], Policy]] = {
    "random": Random,
    "bang-bang": BangBang,
    "rammer": Rammer,
    "goal": GoalSeeker,
    "waypoint": WaypointSeeker,
}


def make_policy(name: str, scenario: Scenario) -> Policy:
    """The scripted policy of that name. Call its `reset(seeds)`, then give it one observation a seed."""
    return POLICIES[match_name("policy", name, POLICIES)](make_pilot(scenario))
