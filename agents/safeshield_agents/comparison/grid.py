"""The cells of a comparison, and running them."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from safeshield_agents.evaluation.batches import worker_pool
from safeshield_agents.evaluation.catalogue import Approach, Scenario
from safeshield_agents.evaluation.episodes import Episodes, Summary
from safeshield_agents.evaluation.rollouts import Evaluation, Policy, evaluate

NOISES = ("uniform", "switching", "adversarial")

_PATHS_KEPT = 4


class Cell(NamedTuple):
    """One combination. `noise` and `scale` apply to the measurement noise and the disturbance alike."""

    approach: Approach
    policy: str
    noise: str
    scale: float


Results = dict[Cell, Evaluation]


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
        varied = {
            "approach": cell.approach,
            "noise": cell.noise,
            "disturbance": cell.noise,
            "noise_scale": cell.scale,
            "disturbance_scale": cell.scale,
        }
        return Scenario(self.scenario.env, {**varied, **self.scenario.options})

    def check(self) -> None:
        """Make each kind of env once, so that a bad option fails now and not after minutes of work."""
        for cell in {cell._replace(policy="", scale=self.scales[0]) for cell in self.cells()}:
            self.scenario_of(cell).make().close()

    def run(self, workers: int | None = None, advance: Callable[[int], None] | None = None) -> Results:
        """Evaluate every cell."""
        with worker_pool(self.scenario, workers) as pool:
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
    cell = min(results, key=lambda cell: results[cell].episodes.least_clearance.min())
    return cell, results[cell].trajectories[0].seed
