"""Scripted policies. They see the wrapped observation and what the env declares, never the state."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from safeshield.declaration import checks
from safeshield_envs.policies.actions import ActionRange, action_map
from safeshield_envs.policies.hostile import BangBang, Presser, Rammer, Random
from safeshield_envs.policies.layout import USUAL_STEPS, Layout, stated_steps
from safeshield_envs.policies.levers import plain_constraints
from safeshield_envs.policies.pilot import BarrierPilot, Pilot
from safeshield_envs.policies.seekers import GoalSeeker, WaypointSeeker
from safeshield_envs.policies.starts import SafeStarts
from safeshield_envs.policies.vehicles import PILOTS, VehiclePilot, limit_norm

__all__ = [
    "HOSTILE",
    "POLICIES",
    "USUAL_STEPS",
    "ActionRange",
    "Layout",
    "Pilot",
    "Presser",
    "SafeStarts",
    "VehiclePilot",
    "action_map",
    "limit_norm",
    "make_pilot",
    "named_policy",
    "plain_constraints",
    "stated_steps",
]

HOSTILE: dict[str, Callable[[Any], Any]] = {"random": Random, "bang-bang": BangBang, "rammer": Rammer}
"""Each takes any pilot."""

POLICIES = {**HOSTILE, "goal": GoalSeeker, "waypoint": WaypointSeeker}
"""The last two take a `VehiclePilot`."""


def make_pilot(layout: Layout) -> Pilot:
    """A built-in vehicle's own pilot, or else one that is derived from the model and the barriers."""
    return PILOTS.get(layout.vehicle, BarrierPilot)(layout)


def named_policy(name: str, layout: Layout) -> Any:
    """The scripted policy of that name. Call its `reset(seeds)`, then give it a batch of observations.

    If its `view` is not None, give it `view(env)` instead.
    """
    if checks.choice("A policy's name", name, POLICIES) not in HOSTILE and not layout.vehicle:
        raise ValueError(
            f'the policy "{name}" knows the task of the built-in envs only. Choose from '
            f"{', '.join(HOSTILE)}, or give a policy of your own."
        )
    return POLICIES[name](make_pilot(layout))
