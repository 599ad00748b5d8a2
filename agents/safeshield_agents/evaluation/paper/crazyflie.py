"""The paper's experiment, in PyBullet: a Crazyflie on a figure of eight that crosses a wall."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from safeshield_agents.evaluation.catalogue import APPROACH_TITLES, CRAZYFLIE, Approach, Layout, Scenario
from safeshield_agents.evaluation.paper.example import Example
from safeshield_agents.evaluation.paper.flights import (
    APPROACHES,
    Setup,
    Trial,
    run_trials,
    tabulate_trials,
    trial_records,
)
from safeshield_agents.report import Picture, new_figure
from safeshield_agents.report.paths import CRASHED, SAFE, TASK, draw_room

SETUPS = {
    "ekf": Setup("EKF, 99.8%", Scenario(CRAZYFLIE, {"observer": "ekf"})),
    "zonotope": Setup("Zonotope", Scenario(CRAZYFLIE)),
}

_BORDER = 0.25  # m, shown round the reference


def reproduce(seeds: range, workers: int | None, advance: Callable[[int], None]) -> Example:
    """The baseline and Approach 2, with the paper's EKF and with the default observer."""
    layout = Scenario(CRAZYFLIE).layout()
    trials = run_trials(SETUPS, seeds, workers, advance)
    figure, axes = new_figure(len(trials), 3, panel=(3.8, 3.0))
    for (path, *curves), trial in zip(axes, trials.values(), strict=True):
        _draw_reference(path, trial, layout)
        for approach in APPROACHES:
            _draw_flight(path, curves, trial, approach, layout)
        path.set_title(trial.title)
        for panel, label in zip(curves, ("least h (m/s)", "clearance (m)"), strict=True):
            panel.axhline(0, color="black", linewidth=0.6)
            panel.set(xlabel="time (s)", ylabel=label)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return Example(
        "Crazyflie",
        f"An LQR tracks a figure of eight that crosses the wall at x = {layout.room.high[0]:g} m. The EKF's "
        "set is only probable, so it never certifies. The disturbance bound here is measured, not derived.",
        [tabulate_trials(trials)],
        Picture(
            figure,
            "The baseline's worst episode, and Approach 2 in the same seed and noise: the true path from "
            "above, h at the true state, and the airframe's clearance. A cross marks a crash.",
        ),
        {"results": trial_records(trials)},
    )


def _draw_reference(axes: Axes, trial: Trial, layout: Layout) -> None:
    """The reference follows the estimate and the half-widths in an observation."""
    longest = max((result.trajectories[0].observations for result in trial.results.values()), key=len)
    points = longest[:, 2 * len(layout.system.states) :][:, :2]
    draw_room(axes, layout)
    axes.plot(*points.T, ":", color=TASK, linewidth=1, label="reference")
    x_limits, y_limits = np.column_stack([points.min(axis=0) - _BORDER, points.max(axis=0) + _BORDER])
    axes.set(xlim=x_limits, ylim=y_limits)


def _draw_flight(path: Axes, curves: list[Axes], trial: Trial, approach: Approach, layout: Layout) -> None:
    """The command filter's states are the controller's own, so their estimates are exact."""
    shared = len(layout.system.states) - layout.system.internal_states
    rows = []
    for step in trial.fly_again(approach):
        values = step.shield.barrier_values([*step.state[:shared], *step.shield.estimate[shared:]])
        rows.append((*step.state[:2], values.min(), step.clearance))
    x, y, h, clearance = np.transpose(rows)
    times, color = layout.dt * np.arange(1, len(rows) + 1), SAFE if approach == 2 else CRASHED
    for panel, points in zip((path, *curves), ((x, y), (times, h), (times, clearance)), strict=True):
        panel.plot(*points, color=color, linewidth=1.3, label=APPROACH_TITLES[approach])
        if clearance[-1] < 0:
            panel.plot(points[0][-1], points[1][-1], "x", color="black", zorder=6)
