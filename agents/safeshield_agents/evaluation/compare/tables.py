"""A comparison's figures as tables, for the terminal and the report."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from safeshield_agents.evaluation.catalogue import APPROACH_TITLES, QUAD, Entry
from safeshield_agents.evaluation.compare.grid import Rests, Results, summarise
from safeshield_agents.evaluation.statistics import NO_CLAIM, percent
from safeshield_agents.report import Table
from safeshield_envs.episodes import Summary

_LABELS: dict[str, Callable[..., str]] = {
    "approach": APPROACH_TITLES.__getitem__,
    "policy": str,
    "noise": str,
    "scale": "{:g}".format,
}
_KEPT = "Kept plan (longest run)"
_COLUMNS: dict[str, Callable[[Summary], str]] = {
    "Violations": lambda summary: f"{summary.violations}/{summary.episodes}",
    "Violation rate": lambda summary: summary.violation_rate.as_percent(),
    "Success": lambda summary: summary.success_rate.as_percent(),
    "Mean return": lambda summary: f"{summary.mean_return:.1f}",
    "Intervened steps": lambda summary: percent(summary.intervention_rate),
    "Infeasible steps": lambda summary: percent(summary.infeasible_rate),
    "Uncertified steps": lambda summary: percent(summary.uncertified_rate),
    "Assured steps": lambda summary: percent(summary.assured_rate),
    "Decay gave way": lambda summary: f"{summary.decay_gave_way_steps:,}",
    _KEPT: lambda summary: f"{percent(summary.kept_plan_rate)} ({summary.longest_kept_plan:,})",
    "Certified throughout": lambda summary: summary.certified_episode_rate.as_percent(),
    "Alarm raised": lambda summary: summary.alarm_rate.as_percent(),
    "Unwarned violation": lambda summary: summary.unwarned_violation_rate.as_percent(),
}
_SAFETY = ("Violations", "Violation rate", "Least clearance")
_CLAIMS = ("Uncertified steps", "Certified throughout", "Assured steps")
_WITH_DECAY = (1, "1-simple", 2)
_NOT_APPLICABLE = "-"
BRIEF = (*_SAFETY, "Success", "Uncertified steps", "Assured steps", "Decay gave way", _KEPT)
BY_POLICY = ("Violations", "Least clearance", "Success", "Intervened steps", "Uncertified steps", _KEPT)
FULL = (*_SAFETY, "Success", "Mean return", "Intervened steps", *_CLAIMS, "Decay gave way", _KEPT)
DETECTION = (*_SAFETY, "Alarm raised", "Unwarned violation")


def tabulate(results: Results, by: Sequence[str], columns: Sequence[str], env: Entry = QUAD) -> Table:
    """A row for each value of the cell fields `by`. Rows with a violation are marked.

    `env` gives the unit of clearance. The columns on plans are left out unless the predictive approach is
    there, and that on the decay unless Approach 1 or 2 is.
    """
    summaries = summarise(results, by)
    if all(cell.approach != "predictive" for cell in results):
        columns = [name for name in columns if name not in ("Assured steps", _KEPT)]
    if not any(cell.approach in _WITH_DECAY for cell in results):
        columns = [name for name in columns if name != "Decay gave way"]

    if not env.shows_success(result.episodes.success.mean() for result in results.values()):
        columns = list(dict.fromkeys("Mean return" if name == "Success" else name for name in columns))

    def figure(name: str, summary: Summary, approach: object) -> str:
        if name in _CLAIMS and not (summary.claims and (name != "Assured steps" or approach == "predictive")):
            return NO_CLAIM
        if (name == _KEPT and approach != "predictive") or (
            name == "Decay gave way" and approach not in _WITH_DECAY
        ):
            return _NOT_APPLICABLE
        return env.length(summary.least_clearance) if name == "Least clearance" else _COLUMNS[name](summary)

    rows = []
    for key, summary in summaries.items():
        fields = dict(zip(by, key, strict=True))
        labels = [_LABELS[field](value) for field, value in fields.items()]
        rows.append(labels + [figure(name, summary, fields.get("approach")) for name in columns])
    alerts = {row for row, summary in enumerate(summaries.values()) if summary.violations}
    return Table([*(field.capitalize() for field in by), *columns], rows, len(by), alerts)


def tabulate_rests(rests: Rests, env: Entry) -> Table | None:
    """A row a surface and a column a shield, if there is a shield and the env gives its clearance."""
    surfaces = dict.fromkeys(
        name for each in rests.values() for name, gap in each.items() if not math.isnan(gap)
    )
    rows = [
        [name, *(env.length(each.get(name, math.nan), 3) for each in rests.values())] for name in surfaces
    ]
    return Table(["Resting distance from", *map(APPROACH_TITLES.__getitem__, rests)], rows) if rows else None
