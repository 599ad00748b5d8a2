"""A comparison's figures as tables, for the terminal and the report."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from safeshield_agents.comparison.grid import Results, summarise
from safeshield_agents.evaluation.catalogue import APPROACH_TITLES
from safeshield_agents.evaluation.episodes import Summary
from safeshield_agents.evaluation.statistics import percent
from safeshield_agents.report import Table

_LABELS: dict[str, Callable[..., str]] = {
    "approach": APPROACH_TITLES.__getitem__,
    "policy": str,
    "noise": str,
    "scale": "{:g}".format,
}
_COLUMNS: dict[str, Callable[[Summary], str]] = {
    "Violations": lambda summary: f"{summary.violations}/{summary.episodes}",
    "Violation rate": lambda summary: summary.violation_rate.as_percent(),
    "Least clearance": lambda summary: f"{summary.least_clearance:.4f} m",
    "Success": lambda summary: summary.success_rate.as_percent(),
    "Mean return": lambda summary: f"{summary.mean_return:.1f}",
    "Intervened steps": lambda summary: percent(summary.intervention_rate),
    "Infeasible steps": lambda summary: percent(summary.infeasible_rate),
    "Uncertified steps": lambda summary: percent(summary.uncertified_rate),
    "Certified throughout": lambda summary: summary.certified_episode_rate.as_percent(),
    "Alarm raised": lambda summary: summary.alarm_rate.as_percent(),
    "Unwarned violation": lambda summary: summary.unwarned_violation_rate.as_percent(),
}
_SAFETY = ("Violations", "Violation rate", "Least clearance")
BRIEF = (*_SAFETY, "Success", "Intervened steps", "Uncertified steps")
FULL = (*_SAFETY, "Success", "Mean return", "Intervened steps", "Uncertified steps", "Certified throughout")
DETECTION = (*_SAFETY, "Alarm raised", "Unwarned violation")


def tabulate(results: Results, by: Sequence[str], columns: Sequence[str]) -> Table:
    """A row for each value of the cell fields `by`. Rows with a violation are marked."""
    summaries = summarise(results, by)
    rows = [
        [_LABELS[field](value) for field, value in zip(by, key, strict=True)]
        + [_COLUMNS[name](summary) for name in columns]
        for key, summary in summaries.items()
    ]
    alerts = {row for row, summary in enumerate(summaries.values()) if summary.violations}
    return Table([*(field.capitalize() for field in by), *columns], rows, len(by), alerts)
