"""Minimise the true clearance over whole episodes: by CMA-ES, and by mutating the worst that it finds."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from typing import Any, NamedTuple

import cma
import numpy as np

from safeshield.declaration import checks
from safeshield_agents.evaluation.batches import map_jobs, split_into_batches, worker_pool
from safeshield_agents.evaluation.catalogue import CRAZYFLIE, Scenario
from safeshield_agents.evaluation.falsify.attacks import AttackSpace
from safeshield_agents.evaluation.falsify.mutation import Breeder, Candidate, Mutants, appraise
from safeshield_agents.evaluation.falsify.saved import SavedEpisode
from safeshield_agents.evaluation.falsify.scripts import dictated_batch, perform
from safeshield_envs.episodes import Episodes
from safeshield_envs.policies import make_pilot

_GENERATIONS = 40  # of CMA-ES, before a restart
_INFEASIBILITY_REWARDS = (0.004, 0.0)  # an infeasible step's worth in starting clearances, restart by restart


class _Sizes(NamedTuple):
    population: int  # of CMA-ES
    broods: int  # generations of mutants after each of its own
    brood: int


_NATIVE, _SERIAL = _Sizes(250, 8, 64), _Sizes(20, 2, 10)


class Finding(NamedTuple):
    """All the episodes tried, in order, and the one with the least clearance."""

    episodes: Episodes
    worst: SavedEpisode


def understate(scenario: Scenario, share: float) -> Scenario:
    """The same world, with a shield that is told only `share` of the noise and disturbance bounds."""
    if not 0 < share <= 1:
        raise ValueError(f"--told is a share of the true bounds, above 0 and at most 1; got {share:g}.")
    if scenario.env.own:
        raise ValueError(
            "--told is for the built-in envs. For yours, apply more than the declared bounds: "
            f"-o noise_scale={1 / share:g} -o disturbance_scale={1 / share:g}"
        )
    with scenario.make() as env:
        system = env.get_wrapper_attr("system")
        noise_bound = getattr(env.unwrapped, "noise_bound", system.noise_bound)
    disturbance_bound = (share * np.asarray(system.disturbance_bound)).tolist()
    options = {
        "noise_bound": (share * np.asarray(noise_bound)).tolist(),
        "noise_scale": scenario.options.get("noise_scale", 1.0) / share,
    }
    if scenario.env.name == CRAZYFLIE.name:  # its shield's bound is measured, and separate from the wind's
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
    """Try `budget` episodes, or stop after the first generation that holds a violation.

    >>> finding = search(Scenario.named("quad", approach="none"), budget=10)
    >>> bool(finding.episodes.violated.any())
    True
    """
    budget = checks.count("budget", budget)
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
    """Each generation of CMA-ES offers its episodes to the breeder, which then has some generations.

    Clearance alone favours creeping up to a wall, which a shield handles best. A sound shield can only
    fail after an infeasible step, so every other restart of CMA-ES is also rewarded for those.
    """
    sizes, breeder = _NATIVE if arena.scenario.native else _SERIAL, None
    settings = {
        "popsize": sizes.population,
        "CMA_diagonal": True,
        "randn": lambda *shape: rng.standard_normal(shape),
        "seed": np.nan,  # leave NumPy's global generator alone
        "verbose": -9,
    }

    def play(part: Callable[[np.ndarray], Any], count: int) -> tuple[Finding, list[Candidate]]:
        nonlocal budget
        rows = split_into_batches(arena.scenario, np.arange(min(count, budget)))
        budget -= count
        findings, candidates = zip(*map_jobs(arena, map(part, rows), pool), strict=True)
        worst = min(findings, key=lambda each: each.episodes.least_clearance.min()).worst
        return Finding(Episodes.join([each.episodes for each in findings]), worst), list(
            itertools.chain(*candidates)
        )

    for reward in itertools.cycle(_INFEASIBILITY_REWARDS):
        strategy = cma.CMAEvolutionStrategy(np.zeros(arena.space.size), 1.0, settings)
        for _ in range(_GENERATIONS):
            genes = strategy.ask()
            finding, candidates = play(np.array(genes).__getitem__, len(genes))
            yield finding
            if budget <= 0:
                return
            episodes = finding.episodes
            scores = episodes.least_clearance / arena.unit - reward * episodes.infeasible_steps
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "elements of z2")  # One gene keeps drifting one way.
                strategy.tell(genes, scores.tolist())
            breeder = breeder or Breeder(arena.layout, candidates)
            breeder.offer(candidates)
            for _ in range(sizes.broods):
                finding, candidates = play(breeder.ask(sizes.brood, rng).part, sizes.brood)
                yield finding
                if budget <= 0:
                    return
                breeder.tell(candidates)


class _Arena:
    """Plays genes or mutants. It keeps its batches from call to call; a copy in a worker makes its own."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.layout = scenario, scenario.layout()
        self._batches: dict[int, Any] = {}
        pilot = make_pilot(self.layout)
        self._view = pilot.view
        with scenario.make() as env:
            self.space = AttackSpace(pilot, self._batch(1), env.get_wrapper_attr("constraints"))
        script, act = self.space.decode(np.zeros((1, self.space.size)))
        one_step = script._replace(disturbance=script.disturbance[:1])
        self.unit = abs(float(perform(self._batch(1), one_step, act, self._view)["clearance"][0, 0])) or 1.0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_batches": {}}

    def _batch(self, size: int) -> Any:
        if size not in self._batches:
            self._batches[size] = dictated_batch(self.scenario, size)
        return self._batches[size]

    def __call__(self, job: np.ndarray | Mutants) -> tuple[Finding, list[Candidate]]:
        if isinstance(job, Mutants):
            script, act = job.script, lambda step, _: job.actions[step]
        else:
            script, act = self.space.decode(job)
        recording = perform(self._batch(len(script.start)), script, act, self._view)
        episodes = recording.episodes()
        worst = SavedEpisode.cut(self.scenario, script, recording, int(episodes.least_clearance.argmin()))
        return Finding(episodes, worst), appraise(script, recording, self.layout, self.unit)

    def close(self) -> None:
        for batch in self._batches.values():
            batch.close()
