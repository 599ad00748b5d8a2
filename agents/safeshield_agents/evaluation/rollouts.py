"""Run a batched policy on given seeds, and judge each episode on the true state."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from safeshield import Shield
from safeshield_agents.evaluation.batches import SerialBatch, make_batch, map_jobs, split_into_batches
from safeshield_agents.evaluation.catalogue import Scenario
from safeshield_envs.episodes import Episodes, Policy, Rollout, Trajectory, play, quiet_alarms


class Evaluation(NamedTuple):
    """Every episode's figures, and the trajectories that were asked for."""

    episodes: Episodes
    trajectories: list[Trajectory]


class Moment(NamedTuple):
    """A single env just after a step. `env` and `shield` are live: the next step changes them."""

    env: Any
    shield: Shield
    state: np.ndarray
    clearance: float
    ended: bool


def follow(scenario: Scenario, policy: Policy, seed: int) -> Iterator[Moment]:
    """Play one seed in a single env, to draw it."""
    with closing(SerialBatch([scenario.make])) as batch:
        (env,) = batch.envs
        shield = env.get_wrapper_attr("shield")
        steps = iter(Rollout(batch, policy, [seed]))
        ended = False
        while not ended:
            with quiet_alarms():  # Not round the yield, where it would silence the caller too.
                step = next(steps)
            ended = bool(step.ended[0])
            yield Moment(env, shield, batch.states[0], step.info["clearance"][0], ended)


def evaluate(
    scenario: Scenario,
    policy: Policy,
    seeds: Iterable[int],
    *,
    keep: int = 0,
    pool: Executor | None = None,
    advance: Callable[[int], None] | None = None,
) -> Evaluation:
    """One episode a seed. Equal seeds give equal starts and noise, whatever the policy or approach.

    Args:
        keep: how many trajectories to return: those with the least clearance, the closest first.
        pool: from `batches.worker_pool`. The policy must then pickle.
        advance: called with the number of episodes that have just finished.
    """
    seeds = [int(seed) for seed in seeds]
    if not seeds:
        raise ValueError("there are no seeds to evaluate: ask for at least one episode")
    chunks = split_into_batches(scenario, seeds)
    parts: list[Episodes] = []
    kept: list[Trajectory] = []
    for part in map_jobs(partial(_evaluate_chunk, scenario, policy, keep), chunks, pool):
        parts.append(part.episodes)
        kept = sorted(kept + part.trajectories, key=lambda path: path.rank)[:keep]
        if advance is not None:
            advance(len(part.episodes.seed))
    return Evaluation(Episodes.join(parts), kept)


def _evaluate_chunk(scenario: Scenario, policy: Policy, keep: int, seeds: list[int]) -> Evaluation:
    with closing(make_batch(scenario, len(seeds))) as batch:
        recording = play(batch, policy, seeds)
    episodes = recording.episodes()
    closest = np.lexsort((episodes.first_violation, episodes.least_clearance, ~episodes.violated))[:keep]
    return Evaluation(episodes, [recording.trajectory(index) for index in closest])
