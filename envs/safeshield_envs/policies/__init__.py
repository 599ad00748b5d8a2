"""Scripted policies. They see the wrapped observation and what the env declares, never the state."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from safeshield_envs.policies.hostile import BangBang, Presser, Rammer, Random
from safeshield_envs.policies.layout import Layout
from safeshield_envs.policies.pilot import BarrierPilot, Pilot
from safeshield_envs.policies.seekers import GoalSeeker, WaypointSeeker
from safeshield_envs.policies.vehicles import PILOTS, VehiclePilot, limit_norm

__all__ = ["HOSTILE", "POLICIES", "Layout", "Pilot", "Presser", "VehiclePilot", "limit_norm", "make_pilot"]

HOSTILE: dict[str, Callable[[Any], Any]] = {"random": Random, "bang-bang": BangBang, "rammer": Rammer}
"""Each takes any pilot."""

POLICIES = {**HOSTILE, "goal": GoalSeeker, "waypoint": WaypointSeeker}
"""The last two take a `VehiclePilot`."""


def make_pilot(layout: Layout) -> Pilot:
    """A built-in vehicle's own pilot, or else one that is derived from the model and the barriers."""
    return PILOTS.get(layout.vehicle, BarrierPilot)(layout)
