"""What the two flying examples share: the LQR behind the baseline and Approach 2, observer by observer."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from safeshield_agents.evaluation.catalogue import Approach, Scenario
from safeshield_agents.evaluation.compare.grid import NOISES, Grid, Results, closest_call, records
from safeshield_agents.evaluation.compare.tables import tabulate
from safeshield_agents.evaluation.rollouts import Moment, follow
from safeshield_agents.policies import make_policy
from safeshield_agents.report import Table
from safeshield_envs.episodes import Policy

APPROACHES: tuple[Approach, ...] = ("baseline", 2)
CELLS = len(APPROACHES) * len(NOISES)

_POLICY = "goal"
_BY = ("approach", "noise")
_COLUMNS = (
    "Violations",
    "Violation rate",
    "Least clearance",
    "Success",
    "Infeasible steps",
    "Uncertified steps",
)


class Setup(NamedTuple):
    """An env with one observer. A built-in env's policy is its own LQR."""

    title: str
    scenario: Scenario
    make_policy: Callable[[], Policy] | None = None


class Trial(NamedTuple):
    """One setup's episodes."""

    title: str
    grid: Grid
    results: Results

    def fly_again(self, approach: Approach) -> Iterator[Moment]:
        """Fly behind `approach` in the baseline's worst seed, under the mildest noise that makes it crash."""
        baseline = {cell: result for cell, result in self.results.items() if cell.approach == "baseline"}
        crashes = ({cell: result} for cell, result in baseline.items() if result.episodes.violated.any())
        cell, seed = closest_call(next(crashes, baseline))
        scenario = self.grid.scenario_of(cell._replace(approach=approach))
        return follow(scenario, self.grid.policies[_POLICY], seed)


def run_trials(
    setups: Mapping[str, Setup], seeds: range, workers: int | None, advance: Callable[[int], None]
) -> dict[str, Trial]:
    """A trial for each setup."""
    trials = {}
    for name, (title, scenario, own_policy) in setups.items():
        policy = own_policy() if own_policy else make_policy(_POLICY, scenario)
        grid = Grid(scenario, APPROACHES, {_POLICY: policy}, NOISES, [1.0], seeds)
        trials[name] = Trial(title, grid, grid.run(workers, advance))
    return trials


def tabulate_trials(trials: Mapping[str, Trial]) -> Table:
    """A row for each setup, approach and noise."""
    rows: list[list[object]] = []
    alerts: set[int] = set()
    for trial in trials.values():
        table = tabulate(trial.results, _BY, _COLUMNS)
        alerts |= {len(rows) + row for row in table.alerts}
        rows += [[trial.title, *row] for row in table.rows]
    return Table(["Observer", *table.header], rows, 1 + table.labels, alerts)


def trial_records(trials: Mapping[str, Trial]) -> list[dict[str, object]]:
    """The same rows in full, for summary.json."""
    return [{"setup": name, **row} for name, trial in trials.items() for row in records(trial.results, _BY)]
