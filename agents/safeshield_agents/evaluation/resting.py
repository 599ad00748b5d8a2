"""Where a policy that presses against a surface comes to rest: the room that a shield costs.

The least clearance hides this, since it is the luckiest moment of the worst episode.
"""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np

from safeshield_agents.evaluation.catalogue import Scenario
from safeshield_agents.evaluation.rollouts import evaluate
from safeshield_envs.episodes import Trajectory
from safeshield_envs.policies import Presser, VehiclePilot, make_pilot

_SETTLED = 0.3  # the last share of an episode


def resting_distances(
    scenario: Scenario, episodes: int = 10, seed: int = 0, pool: Executor | None = None
) -> dict[str, float]:
    """How far from each surface the true state rests, by the surface's name: negative if beyond it.

    It is the median over the last 30% of the steps, and then over `episodes` for each surface. A built-in
    vehicle is flown by its LQR to a point 1 m past a wall, or to an obstacle's centre, under uniform noise
    unless the scenario says otherwise. Any other plant is pushed down each barrier,
    and the distance is its `info["clearance"]`.

    >>> rests = resting_distances(Scenario.named("double-integrator", approach=2), episodes=2)
    >>> 0 < rests["right"] < 0.2
    True
    """
    if not scenario.env.own:
        scenario = scenario.with_options(terminate_on_violation=False)
    pilot = make_pilot(scenario.layout())
    names = list(pilot.surfaces())
    seeds = range(seed * len(names), (seed + episodes) * len(names))
    paths = evaluate(scenario, Presser(pilot), seeds, keep=len(seeds), pool=pool).trajectories

    def rest(path: Trajectory, surface: int) -> float:
        if len(path.clearance) < pilot.layout.horizon and path.unsafe[-1]:
            return path.clearance[-1]
        tail = max(1, round(_SETTLED * len(path.clearance)))
        if not isinstance(pilot, VehiclePilot):
            return float(np.median(path.clearance[-tail:]))
        return float(np.median(pilot.distance(path.states[-tail:], surface)))

    return {
        name: float(np.median([rest(path, surface) for path in paths if path.seed % len(names) == surface]))
        for surface, name in enumerate(names)
    }
