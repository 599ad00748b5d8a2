"""The cells of a comparison, and running them."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from safeshield_agents.evaluation.batches import worker_pool
from safeshield_agents.evaluation.catalogue import Approach, Layout, Scenario
from safeshield_agents.evaluation.resting import resting_distances
from safeshield_agents.evaluation.rollouts import Evaluation, evaluate
from safeshield_envs.episodes import Episodes, Policy, Summary

NOISES = ("uniform", "switching", "adversarial")
OWN_NOISE = "own"  # whatever a user's env applies when it is given no option

_DISTURBANCES = {"gaussian": "uniform"}  # where it is not of the noise's kind: a disturbance has a bound
_PATHS_KEPT = 4
_RESTING_EPISODES, _SERIAL_RESTING_EPISODES = 10, 2  # a surface


class Cell(NamedTuple):
    """One combination. `noise` and `scale` apply to the measurement noise and the disturbance alike."""

    approach: Approach
    policy: str
    noise: str
    scale: float


Results = dict[Cell, Evaluation]
Rests = dict[Approach, dict[str, float]]


class Grid(NamedTuple):
    """Every combination of these is run on every seed. The scenario's own options win over a cell's."""

    scenario: Scenario
    approaches: Sequence[Approach]
    policies: Mapping[str, Policy]
    noises: Sequence[str]
    scales: Sequence[float]
    seeds: range

    def cells(self) -> list[Cell]:
        """All the combinations."""
        axes = (self.approaches, self.policies, self.noises, self.scales)
        return list(itertools.starmap(Cell, itertools.product(*axes)))

    def scenario_of(self, cell: Cell) -> Scenario:
        """The env that a cell runs in."""
        varied: dict[str, Any] = {"approach": cell.approach}
        if cell.noise != OWN_NOISE:
            varied |= {"noise": cell.noise, "disturbance": _DISTURBANCES.get(cell.noise, cell.noise)}
        if not self.scenario.env.own or list(self.scales) != [1]:
            varied |= {"noise_scale": cell.scale, "disturbance_scale": cell.scale}
        return Scenario(self.scenario.env, {**varied, **self.scenario.options})

    @property
    def native(self) -> bool:
        """Whether the cells run in a compiled batch."""
        return self.scenario_of(Cell(self.approaches[-1], "", self.noises[0], self.scales[0])).native

    def layout(self) -> Layout:
        """What the env declares."""
        return self.scenario_of(Cell(self.approaches[-1], "", self.noises[0], self.scales[0])).layout()

    def check(self) -> None:
        """Make each kind of env once, so that a bad option fails now and not after minutes of work."""
        for approach, noise in itertools.product(self.approaches, self.noises):
            with self.scenario_of(Cell(approach, "", noise, self.scales[0])).make() as env:
                if self.scenario.env.own:  # for its `info`
                    env.reset(seed=0)
                    env.step(env.action_space.sample())

    def rests(self, workers: int | None = None) -> Rests:
        """Each shield's resting distances, under uniform noise within the bounds, or a user's env's own."""
        noise = OWN_NOISE if OWN_NOISE in self.noises else "uniform"
        within = self._replace(scales=[1])
        with worker_pool(self.scenario_of(self.cells()[0]), workers) as pool:
            episodes = min(len(self.seeds), _RESTING_EPISODES if self.native else _SERIAL_RESTING_EPISODES)
            return {
                approach: resting_distances(
                    within.scenario_of(Cell(approach, "", noise, 1.0)), episodes, self.seeds.start, pool
                )
                for approach in self.approaches
                if approach != "none"
            }

    def run(self, workers: int | None = None, advance: Callable[[int], None] | None = None) -> Results:
        """Evaluate every cell."""
        with worker_pool(self.scenario_of(self.cells()[0]), workers) as pool:
            return {
                cell: evaluate(
                    self.scenario_of(cell),
                    self.policies[cell.policy],
                    self.seeds,
                    keep=_PATHS_KEPT,
                    pool=pool,
                    advance=advance,
                )
                for cell in self.cells()
            }


def summarise(results: Results, by: Sequence[str]) -> dict[tuple[Any, ...], Summary]:
    """A summary for each value of the fields `by`, pooling the cells that differ in the other fields."""
    groups = defaultdict(list)
    for cell, evaluation in results.items():
        groups[tuple(getattr(cell, field) for field in by)].append(evaluation.episodes)
    return {key: Episodes.join(parts).summary() for key, parts in groups.items()}


def records(results: Results, by: Sequence[str]) -> list[dict[str, object]]:
    """The same summaries as dictionaries that begin with those fields."""
    summaries = summarise(results, by).items()
    return [{**dict(zip(by, key, strict=True)), **summary._asdict()} for key, summary in summaries]


def closest_call(results: Results) -> tuple[Cell, int]:
    """The cell and the seed of the episode with the least clearance."""
    cell = min(results, key=lambda cell: results[cell].trajectories[0].rank)
    return cell, results[cell].trajectories[0].seed
