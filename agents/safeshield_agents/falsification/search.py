"""CMA-ES with restarts over whole episodes, minimising the true clearance."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from typing import Any, NamedTuple

import cma
import numpy as np

from safeshield_agents.evaluation.batches import map_jobs, split_into_batches, worker_pool
from safeshield_agents.evaluation.catalogue import CRAZYFLIE, Scenario
from safeshield_agents.evaluation.episodes import Episodes
from safeshield_agents.falsification.attacks import AttackSpace
from safeshield_agents.falsification.saved import SavedEpisode
from safeshield_agents.falsification.scripts import dictated_batch, perform
from safeshield_agents.policies.pilots import make_pilot

_GENERATIONS = 40  # before a restart
_POPULATION, _SERIAL_POPULATION = 250, 20
_INFEASIBILITY_REWARDS = (0.0, 0.01)  # m of clearance that an infeasible step is worth, restart by restart


class Finding(NamedTuple):
    """All the episodes tried, in order, and the one with the least clearance."""

    episodes: Episodes
    worst: SavedEpisode


def understate(scenario: Scenario, share: float) -> Scenario:
    """The same world, with a shield that is told only `share` of the noise and disturbance bounds."""
    with scenario.make() as env:
        system = env.get_wrapper_attr("system")
        noise_bound = getattr(env.unwrapped, "noise_bound", system.noise_bound)
    disturbance_bound = (share * np.asarray(system.disturbance_bound)).tolist()
    options = {
        "noise_bound": (share * np.asarray(noise_bound)).tolist(),
        "noise_scale": scenario.options.get("noise_scale", 1.0) / share,
    }
    if scenario.env == CRAZYFLIE:  # its shield's bound is measured, and separate from the wind's
        return scenario.with_options(**options, bounds=disturbance_bound)
    disturbance_scale = scenario.options.get("disturbance_scale", 1.0) / share
    return scenario.with_options(
        **options, disturbance_bound=disturbance_bound, disturbance_scale=disturbance_scale
    )


def search(
    scenario: Scenario,
    budget: int,
    seed: int = 0,
    workers: int | None = None,
    advance: Callable[[int], None] | None = None,
) -> Finding:
    """Try `budget` episodes, or stop after the first generation that holds a violation."""
    findings: list[Episodes] = []
    worst, least = None, np.inf
    with worker_pool(scenario, workers) as pool, closing(_Arena(scenario)) as arena:
        for finding in _generations(arena, budget, np.random.default_rng(seed), pool):
            findings.append(finding.episodes)
            if finding.episodes.least_clearance.min() < least:
                worst, least = finding.worst, finding.episodes.least_clearance.min()
            if advance is not None:
                advance(len(finding.episodes.seed))
            if least < 0:
                break
    assert worst is not None
    return Finding(Episodes.join(findings), worst)


def _generations(
    arena: _Arena, budget: int, rng: np.random.Generator, pool: Executor | None
) -> Iterator[Finding]:
    """Clearance alone favours creeping up to a wall, which a shield handles best. A sound shield can only
    fail after an infeasible step, so every other restart is also rewarded for those."""
    settings = {
        "popsize": _POPULATION if arena.scenario.env.native else _SERIAL_POPULATION,
        "CMA_diagonal": True,
        "randn": lambda *shape: rng.standard_normal(shape),
        "seed": np.nan,  # leave NumPy's global generator alone
        "verbose": -9,
    }
    for reward in itertools.cycle(_INFEASIBILITY_REWARDS):
        strategy = cma.CMAEvolutionStrategy(np.zeros(arena.space.size), 1.0, settings)
        for _ in range(_GENERATIONS):
            candidates = strategy.ask()
            batches = split_into_batches(arena.scenario, np.array(candidates[:budget]))
            parts = list(map_jobs(arena, batches, pool))
            episodes = Episodes.join([part.episodes for part in parts])
            yield Finding(episodes, min(parts, key=lambda part: part.episodes.least_clearance.min()).worst)
            budget -= len(candidates)
            if budget <= 0:
                return
            scores = episodes.least_clearance - reward * episodes.infeasible_steps
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "elements of z2")  # One gene keeps drifting one way.
                strategy.tell(candidates, scores.tolist())


class _Arena:
    """Plays candidates. It keeps its batch from one call to the next; a copy in a worker makes its own."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._batch = dictated_batch(scenario, 1)
        self.space = AttackSpace(make_pilot(scenario), self._batch)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_batch": None}

    def __call__(self, genes: np.ndarray) -> Finding:
        if self._batch is None or self._batch.num_envs != len(genes):
            self.close()
            self._batch = dictated_batch(self.scenario, len(genes))
        script, act = self.space.decode(genes)
        recording = perform(self._batch, script, act)
        episodes = recording.episodes()
        closest = int(episodes.least_clearance.argmin())
        return Finding(episodes, SavedEpisode.cut(self.scenario, script, recording, closest))

    def close(self) -> None:
        if self._batch is not None:
            self._batch.close()
