"""Run a batched policy on given seeds, and judge each episode on the true state."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from safeshield import BoundsWarning, Shield, Status
from safeshield_agents.evaluation.batches import make_batch, map_jobs, split_into_batches
from safeshield_agents.evaluation.catalogue import Scenario
from safeshield_agents.evaluation.episodes import NEVER, Episodes, Trajectory

Policy = Callable[[np.ndarray], np.ndarray]
"""Wrapped observations (n, size) to actions (n, inputs).

A policy with memory or randomness also has `reset(seeds)`, called before each batch of episodes. One
with a function `view` is given `view(env)` in place of the observations.
"""

_INFO_KEYS = (
    "cost",
    "clearance",
    "is_success",
    "intervened",
    "correction",
    "feasible",
    "certified",
    "bounds_broken",
    "assured",
    "status",
)


class Evaluation(NamedTuple):
    """Every episode's figures, and the trajectories that were asked for."""

    episodes: Episodes
    trajectories: list[Trajectory]


class Recording:
    """Everything that happened in one batch of episodes, as arrays indexed by step and then by env."""

    def __init__(self, seeds: Sequence[int], columns: dict[str, list[np.ndarray]]) -> None:
        self.seeds = seeds
        self._columns = {name: np.array(column) for name, column in columns.items()}

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns[name]

    def episodes(self) -> Episodes:
        """Each env's first episode. What an env did after that is left out."""
        running = self["running"]
        steps = running.sum(axis=0)
        unsafe, certified = running & (self["cost"] > 0), running & self["certified"]
        return Episodes(
            seed=np.array(self.seeds),
            steps=steps,
            total_reward=_total(self["reward"] * running),
            success=self["is_success"][steps - 1, np.arange(len(steps))],
            least_clearance=self["clearance"].min(axis=0, where=running, initial=np.inf),
            first_violation=_first(unsafe),
            first_alarm=_first(running & self["bounds_broken"]),
            certified_violations=(unsafe & self["certified"]).sum(axis=0),
            intervened_steps=(running & self["intervened"]).sum(axis=0),
            uncertified_steps=(running & ~self["certified"]).sum(axis=0),
            infeasible_steps=(running & ~self["feasible"]).sum(axis=0),
            total_correction=_total(self["correction"] * running),
            assured_steps=(running & self["assured"]).sum(axis=0),
            claims=~(running & (self["status"] == Status.NO_CLAIM)).any(axis=0) | certified.any(axis=0),
        )

    def trajectory(self, index: int) -> Trajectory:
        """The first episode of env `index`."""
        steps = self["running"][:, index].sum()
        states, observations = (self[name][: steps + 1, index].copy() for name in ("state", "observation"))
        actions, clearance, intervened, certified = (
            self[name][:steps, index].copy() for name in ("action", "clearance", "intervened", "certified")
        )
        unsafe = self["cost"][:steps, index] > 0
        return Trajectory(
            self.seeds[index], states, observations, actions, clearance, intervened, certified, unsafe
        )


def _total(values: np.ndarray) -> np.ndarray:
    return values.cumsum(axis=0)[-1]  # The rounding of `sum` would depend on the size of the batch.


def _first(flags: np.ndarray) -> np.ndarray:
    return np.where(flags.any(axis=0), flags.argmax(axis=0), NEVER)


@contextmanager
def _quiet_alarms() -> Iterator[None]:
    """`bounds_broken` is counted here, so the shield need not warn of it."""
    with warnings.catch_warnings(action="ignore", category=BoundsWarning):
        yield


@_quiet_alarms()
def play(
    batch: Any,
    policy: Policy,
    seeds: Sequence[int],
    options: dict[str, Any] | None = None,
    most_steps: float = np.inf,
    keys: Sequence[str] = (),
) -> Recording:
    """One episode in each env of `batch`, reset with these `options`. It records `keys` too."""
    _reset(policy, seeds)
    observation, _ = batch.reset(seed=list(seeds), options=options)
    columns = defaultdict(list, state=[batch.states.copy()], observation=[observation.copy()])
    view = getattr(policy, "view", None)
    running, blank = np.ones(len(seeds), bool), np.zeros(len(seeds), bool)
    while running.any() and len(columns["running"]) < most_steps:
        action = policy(view(batch) if view else observation)
        observation, reward, terminated, truncated, info = batch.step(action)
        step = {key: info.get(key, blank) for key in (*_INFO_KEYS, *keys)}
        step.update(
            state=batch.states, observation=observation, action=action, reward=reward, running=running
        )
        for name, values in step.items():
            columns[name].append(np.array(values))
        running = running & ~(terminated | truncated)
    return Recording(seeds, columns)


def _reset(policy: Policy, seeds: Sequence[int]) -> None:
    if hasattr(policy, "reset"):
        policy.reset(seeds)


class Moment(NamedTuple):
    """A single env just after a step. `env` and `shield` are live: the next step changes them."""

    env: Any
    shield: Shield
    state: np.ndarray
    clearance: float
    ended: bool


def follow(scenario: Scenario, policy: Policy, seed: int) -> Iterator[Moment]:
    """Play one seed in a single env, to draw it."""
    _reset(policy, [seed])
    with scenario.make() as env:
        observation, _ = env.reset(seed=seed)
        shield, ended = env.get_wrapper_attr("shield"), False
        view = getattr(policy, "view", None)
        while not ended:
            seen = view(env) if view else observation[None]
            with _quiet_alarms():
                observation, _, terminated, truncated, info = env.step(policy(seen)[0])
            ended = terminated or truncated
            yield Moment(env, shield, np.array(env.get_wrapper_attr("state")), info["clearance"], ended)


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
