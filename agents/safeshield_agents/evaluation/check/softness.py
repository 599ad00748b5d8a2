"""Find braking barriers whose `softness` is out of scale with the plant.

A braking barrier allows the speed sqrt(2aρ + c²) − c at the clearance ρ, where the plant could stop from
sqrt(2aρ). If the softness c exceeds that even at a typical episode's greatest clearance, the plant gets
under 42% of the speed that it could have. Such a shield may be safe, and then no count of failures shows it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from safeshield import Barrier, Shield
from safeshield_agents.evaluation.check.flights import Flight
from safeshield_envs.policies import plain_constraints
from safeshield_envs.policies.levers import numeric

_SHARES = (1 / 16, 1 / 4, 1 / 2)  # of the stopping speed: the values to try, the boldest first


class Oversized(NamedTuple):
    """A barrier whose softness exceeds the speed from which it could stop in all the room that it had."""

    position: int  # among the shield's barriers
    name: str
    softness: float
    stopping_speed: float


def oversized(shield: Shield, flights: Sequence[Flight]) -> list[Oversized]:
    """Those of the shield's barriers."""
    found = []
    for index, barrier in enumerate(shield.barriers):
        if {"softness", "deceleration"} <= barrier.values.keys():
            greatest = [np.nanmax(_clearances(shield, barrier, each), axis=0, initial=0) for each in flights]
            room = np.median(np.concatenate(greatest))  # Where a side is open, some episodes run far off.
            speed = float(np.sqrt(2 * barrier.values["deceleration"] * room))
            if barrier.values["softness"] > speed > 0:
                found.append(Oversized(index, barrier.name, barrier.values["softness"], speed))
    return found


def smaller_values(shield: Shield, found: Sequence[Oversized]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Changes to try, the boldest first: a label for each, and the arguments of `Shield` that it replaces."""
    for share in _SHARES if found else ():
        values = {each.position: float(f"{share * each.stopping_speed:.2g}") for each in found}
        barriers = [
            barrier.with_values(softness=values[index]) if index in values else barrier
            for index, barrier in enumerate(shield.barriers)
        ]
        listed = ", ".join(f'{values[each.position]:g} in "{each.name}"' for each in found)
        yield f"Set softness to {listed}", {"barriers": barriers}


def fastest_approach(shield: Shield, flights: Sequence[Flight], found: Sequence[Oversized]) -> float:
    """The highest rate at which the true state closed on any of these barriers' constraints."""
    falls = (
        -np.diff(_clearances(shield, shield.barriers[each.position], flight), axis=0)
        for each in found
        for flight in flights
    )
    return max(np.nanmax(fall, initial=0) for fall in falls) / shield.system.dt


def _clearances(shield: Shield, barrier: Barrier, flight: Flight) -> np.ndarray:
    """The barrier's constraint at each sample (steps + 1, envs); NaN after an episode's end."""
    states, running = flight.recording["state"], flight.recording["running"]
    constraint = numeric(shield.system, barrier, plain_constraints(shield.system, barrier)[:1])
    values = [flight.scene.parameters.get(symbol, value) for symbol, value in barrier.parameters.items()]
    levels = constraint(states.reshape(-1, states.shape[-1]), np.array([values])).reshape(states.shape[:2])
    return np.where(np.vstack([running[:1], running]), levels, np.nan)
