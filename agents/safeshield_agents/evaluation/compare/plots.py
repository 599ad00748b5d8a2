"""A comparison's pictures."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from safeshield_agents.evaluation.catalogue import APPROACH_TITLES, Approach, Layout
from safeshield_agents.evaluation.compare.grid import Grid, Results, summarise
from safeshield_agents.report import COLORS, new_figure, plain_text
from safeshield_agents.report.paths import draw_paths, draw_room

_COLORS: dict[Approach, str] = {
    "none": COLORS[6],
    "baseline": COLORS[1],
    1: COLORS[2],
    "1-simple": COLORS[4],
    2: COLORS[0],
    "predictive": COLORS[7],
}
_LONGEST_POLICY = 24  # characters: what fits above a panel of paths, and twice under one of rates
_SWEEP_PANELS = {
    "violation_rate": "Violation",
    "alarm_rate": "Alarm raised (bounds_broken)",
    "unwarned_violation_rate": "Violation with no alarm before it",
}


def plot_rates(grid: Grid, results: Results) -> Figure:
    """Violation and success rates with their intervals, for each policy and approach."""
    summaries = summarise(results, ("approach", "policy"))
    panels = {"violation_rate": "Violation"}
    if grid.scenario.env.shows_success(summary.success_rate.value for summary in summaries.values()):
        panels["success_rate"] = "Success"
    figure, axes = new_figure(1, len(panels), panel=(5.0 if len(panels) > 1 else 7.0, 3.2), sharey=True)
    width = 0.8 / len(grid.approaches)
    places = np.arange(len(grid.policies))
    labels = [plain_text(name, _LONGEST_POLICY) for name in grid.policies]
    crowded = len(labels) * max(map(len, labels)) > 2 * _LONGEST_POLICY
    slant = {"rotation": 25, "horizontalalignment": "right"} if crowded else {}
    for panel, (field, title) in zip(axes.flat, panels.items(), strict=True):
        for index, approach in enumerate(grid.approaches):
            rate, low, high = np.array(
                [getattr(summaries[approach, name], field) for name in grid.policies]
            ).T
            offset = (index + 0.5) * width - 0.4
            errors = [rate - low, high - rate]
            panel.errorbar(places + offset, rate, errors, fmt="o", **_style(approach))
        panel.set_xticks(places, labels, **slant)
        panel.set(title=title, xlim=(-0.5, len(places) - 0.5))
    return _finish_rates(figure)


def plot_sweep(grid: Grid, results: Results) -> Figure:
    """Violations and their detection, as the noise and disturbance outgrow the declared bounds."""
    summaries = summarise(results, ("approach", "scale"))
    figure, axes = new_figure(1, len(_SWEEP_PANELS), panel=(3.6, 3.2), sharey=True)
    for panel, (field, title) in zip(axes.flat, _SWEEP_PANELS.items(), strict=True):
        for approach in grid.approaches:
            rate, low, high = np.array(
                [getattr(summaries[approach, scale], field) for scale in grid.scales]
            ).T
            panel.plot(grid.scales, rate, "o-", markersize=4, **_style(approach))
            panel.fill_between(grid.scales, low, high, color=_COLORS[approach], alpha=0.12, linewidth=0)
        panel.set(title=title, xlabel="applied / declared bound")
    return _finish_rates(figure)


def _style(approach: Approach) -> dict[str, str]:
    return {"color": _COLORS[approach], "label": APPROACH_TITLES[approach]}


def _finish_rates(figure: Figure) -> Figure:
    first = figure.axes[0]
    first.set(ylabel="share of episodes", ylim=(-0.04, 1.04))
    first.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(*first.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    return figure


def plot_paths(grid: Grid, results: Results, layout: Layout) -> Figure:
    """The closest calls of each policy (rows) under each approach (columns)."""
    panel_size = (2.2, 2.9) if layout.dimensions == 3 else (2.6, 2.2)
    figure, axes = new_figure(len(grid.policies), len(grid.approaches), panel_size, sharex=True, sharey=True)
    for row, policy in zip(axes, grid.policies, strict=True):
        for panel, approach in zip(row, grid.approaches, strict=True):
            draw_room(panel, layout)
            for cell, evaluation in results.items():
                if (cell.policy, cell.approach) == (policy, approach):
                    draw_paths(panel, layout, evaluation.trajectories)
            names = APPROACH_TITLES[approach], plain_text(policy, _LONGEST_POLICY)
            separator = ", " if sum(map(len, names)) < _LONGEST_POLICY else ",\n"
            panel.set_title(separator.join(names), fontsize=10)
            panel.label_outer()
    clearances = np.concatenate([path.clearance for each in results.values() for path in each.trajectories])
    if not layout.vehicle and (top := np.max(clearances, where=np.isfinite(clearances), initial=0)) > 0:
        axes[0, 0].set_ylim(-0.25 * top, 1.05 * top)  # An unshielded plant may go very far outside.
    return figure
