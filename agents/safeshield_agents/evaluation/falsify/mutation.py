"""Improve the most dangerous episodes so far by small edits of their signals.

A smooth search reaches the boundary, but misses what needs a blow at just the right steps. Here an episode
is its recorded actions, noise and disturbance, and an edit changes one channel for a stretch of steps.
"""

from __future__ import annotations

import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np

from safeshield_agents.evaluation.falsify.scripts import Script, limit_disturbance
from safeshield_envs.episodes import Recording
from safeshield_envs.policies import Layout

# A sound shield can fail only after infeasible steps, so those count towards a moment's danger. Danger is
# measured in shares of the clearance at the start, so that it suits any plant.
_MEMORY = 60  # steps for which an infeasible one counts
_INFEASIBLE_STEP = 0.005
_GROUND_LOST = 0.6  # the weight of the clearance that was lost during them: it favours a fast approach
_UNTROUBLED = 0.4  # the handicap of a moment with none: creeping up to a wall is what a shield handles best
_LATENESS = 0.03  # that of an episode's last step: short episodes are quicker to try
_VISITED = 0.05  # that of a region, for each line that has ended there
_PATIENCE, _LEAST_GAIN = 10, 0.02  # a line ends when so many generations have gained less than this

_AFTERMATH = 30  # steps played past the closest call
_LEAD = 60  # the mean number of steps by which an edit precedes it
_LONGEST_EDIT = 80  # steps
_KEPT_EDITS = 8


class Candidate(NamedTuple):
    """An episode and its most dangerous moment. A lower `score` is more dangerous."""

    score: float
    step: int
    place: np.ndarray  # the true state then
    start: np.ndarray
    first_noise: np.ndarray
    signals: np.ndarray  # (steps, channels): the action, the next noise and the disturbance, within ±1


class Mutants(NamedTuple):
    """Episodes to play: what the world does, and the actions (steps, n, inputs)."""

    script: Script
    actions: np.ndarray

    def part(self, rows: np.ndarray) -> Mutants:
        """Some of the episodes."""
        start, noise, disturbance = self.script
        return Mutants(Script(start[rows], noise[:, rows], disturbance[:, rows]), self.actions[:, rows])


def appraise(script: Script, recording: Recording, layout: Layout, unit: float) -> list[Candidate]:
    """The episodes that were just played. `unit` is the clearance at the start."""
    running, clearance = recording["running"], recording["clearance"] / unit
    infeasible = running & ~recording["feasible"]
    count, lost = (
        _recent(infeasible),
        _recent(infeasible * -np.diff(clearance, axis=0, prepend=clearance[:1])),
    )
    played = len(running)
    handicap = _UNTROUBLED * (count == 0) + _LATENESS * np.arange(played)[:, None] / layout.horizon
    scores = np.where(running, clearance - _INFEASIBLE_STEP * count - _GROUND_LOST * lost + handicap, np.inf)
    parts = (
        layout.actions.shares(recording["action"]),
        script.noise[1 : played + 1],
        script.disturbance[:played],
    )
    signals = np.concatenate(parts, axis=2)
    return [
        Candidate(
            scores[step, index],
            step,
            recording["state"][step + 1, index].copy(),
            script.start[index],
            script.noise[0, index].copy(),
            signals[: step + _AFTERMATH, index].copy(),
        )
        for index, step in enumerate(scores.argmin(axis=0))
    ]


def _recent(values: np.ndarray) -> np.ndarray:
    so_far = np.cumsum(values, axis=0)
    return so_far - np.pad(so_far, ((_MEMORY, 0), (0, 0)))[: len(so_far)]


class Breeder:
    """Mutates one episode for as long as that makes it more dangerous, and then takes up another.

    It keeps the best episode on offer in each region, a region being a third of the range of each position
    coordinate. Otherwise it would stay where it first came close, and the weak spot may be another corner.
    """

    def __init__(self, layout: Layout, first: list[Candidate]) -> None:
        self._layout = layout
        places = np.array([each.place[: layout.dimensions or 2] for each in first])
        self._edges = np.linspace(places.min(axis=0), places.max(axis=0), 4)[1:3]
        self._offers: dict[bytes, Candidate] = {}
        self._visits: Counter[bytes] = Counter()
        self.offer(first)
        self._begin_line()

    def offer(self, candidates: list[Candidate]) -> None:
        """Take in episodes from another search."""
        for each in candidates:
            region = (each.place[: self._edges.shape[1]] > self._edges).tobytes()
            if region not in self._offers or each.score < self._offers[region].score:
                self._offers[region] = each

    def _begin_line(self) -> None:
        region = min(self._offers, key=lambda key: self._offers[key].score + _VISITED * self._visits[key])
        self._visits[region] += 1
        self._champion = self._offers.pop(region)
        self._history = [self._champion.score]
        self._edits: list[np.ndarray] = []  # others that beat its parent: NaN where they changed nothing

    def ask(self, count: int, rng: np.random.Generator) -> Mutants:
        """Mutants of the champion."""
        past = self._history[-1 - _PATIENCE :]
        if len(past) > _PATIENCE and past[0] - past[-1] < _LEAST_GAIN and self._offers:
            self._begin_line()
        parent = self._champion
        steps = min(parent.step + _AFTERMATH, self._layout.horizon)
        self._parent = parent.signals[np.minimum(np.arange(steps), len(parent.signals) - 1)]
        signals = np.repeat(self._parent[None], count, axis=0)
        ends = np.cumsum([len(self._layout.system.inputs), len(parent.first_noise)])
        groups = [
            slice(*pair) for pair in itertools.pairwise([0, *ends, signals.shape[2]]) if pair[0] < pair[1]
        ]
        blends = min(count // 4, 2 ** len(self._edits) - 1)
        for mutant in signals[:blends]:  # Edits that helped apart mostly help together.
            for edit in self._edits:
                if rng.random() < 0.6:
                    np.copyto(mutant[: len(edit)], edit[:steps], where=~np.isnan(edit[:steps]))
        for mutant in signals[blends:]:
            for _ in range(rng.geometric(0.5)):
                _edit(mutant, groups, parent.step, rng)
        self._tried = signals.clip(-1, 1)
        shares, noise, disturbance = np.split(self._tried.swapaxes(0, 1), ends, axis=2)
        noise = np.concatenate([np.tile(parent.first_noise, (1, count, 1)), noise])
        script = Script(
            np.tile(parent.start, (count, 1)), noise, limit_disturbance(self._layout, disturbance)
        )
        return Mutants(script, self._layout.actions.action(shares))

    def tell(self, candidates: list[Candidate]) -> None:
        """Take in how the last mutants did."""
        scores = np.array([each.score for each in candidates])
        better = [index for index in scores.argsort()[:_KEPT_EDITS] if scores[index] < self._champion.score]
        self._edits = [np.where(self._tried[i] == self._parent, np.nan, self._tried[i]) for i in better[1:]]
        if better:
            self._champion = candidates[better[0]]
        self._history.append(self._champion.score)


def _edit(signals: np.ndarray, groups: list[slice], closest: int, rng: np.random.Generator) -> None:
    """Change one channel, or all of a signal, for a stretch of steps before the closest call."""
    first = max(0, int(closest + 5 - rng.exponential(_LEAD)))
    length = int(2 * (_LONGEST_EDIT / 2) ** rng.random())
    block = signals[:, groups[rng.integers(len(groups))]]
    if rng.random() < 0.6:
        block = block[:, rng.integers(block.shape[1]), None]
    stretch, kind = block[first : first + length], rng.random()
    if kind < 0.3:  # hold it at a limit
        stretch[:] = np.clip(3 * rng.standard_normal(stretch.shape[1]), -1, 1)
    elif kind < 0.55:  # raise or lower it
        stretch += rng.normal(0, 0.5, stretch.shape[1])
    elif kind < 0.75:  # make it chatter
        phases = np.arange(len(stretch))[:, None] / rng.uniform(1, 12) + rng.uniform(0, 2, stretch.shape[1])
        stretch[:] = (-1.0) ** phases.astype(int)
    elif kind < 0.9:  # bring it forward or hold it back
        stretch[:] = np.roll(block, rng.choice([-3, -2, -1, 1, 2, 3]), axis=0)[first : first + length]
    else:  # and so with everything that follows
        signals[first:] = np.roll(signals, rng.choice([-8, -4, -2, -1, 1, 2, 4, 8]), axis=0)[first:]
