"""What a search leaves in its folder."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from safeshield_agents.evaluation.catalogue import APPROACH_TITLES
from safeshield_agents.falsification.search import Finding
from safeshield_agents.report import new_figure, save_figure
from safeshield_agents.report.paths import CRASHED, draw_paths, draw_room
from safeshield_agents.storage.files import write_json

FILES = ("episode.json", "summary.json", "episode.png")
_FORMAT_VERSION = 1


def write_finding(folder: Path, finding: Finding, seed: int) -> None:
    """Write the worst episode, a picture of it, and the search's figures.

    The episodes of a search are not a random sample, so their counts get no intervals.
    """
    episodes, scenario = finding.episodes, finding.worst.scenario
    finding.worst.save(folder / "episode.json")
    summary = {
        "env": scenario.env.shielded_id,
        "options": scenario.options,
        "seed": seed,
        "episodes": len(episodes.seed),
        "violations": episodes.violated.sum(),
        "certified_violations": episodes.certified_violations.sum(),
        "least_clearance": episodes.least_clearance.min(),
        "alarms": episodes.alarmed.sum(),
        "most_infeasible_steps": episodes.infeasible_steps.max(),
    }
    write_json(folder / "summary.json", summary, _FORMAT_VERSION)
    save_figure(folder / "episode.png", _plot(finding))


def _plot(finding: Finding) -> Figure:
    scenario = finding.worst.scenario
    layout, trajectory = scenario.layout(), finding.worst.replay().trajectory(0)
    figure, ((path, clearance, history),) = new_figure(1, 3, panel=(4.0, 3.4))
    figure.suptitle(f"{scenario.env.title}, {APPROACH_TITLES[scenario.options.get('approach', 2)]}")
    draw_room(path, layout)
    draw_paths(path, layout, [trajectory], linewidth=1.5, alpha=1)
    path.set_title("The worst episode")

    times = layout.dt * np.arange(1, len(trajectory.clearance) + 1)
    clearance.plot(times, trajectory.clearance)
    shading = {"transform": clearance.get_xaxis_transform(), "color": CRASHED, "alpha": 0.2, "linewidth": 0}
    clearance.fill_between(times, 0, 1, where=~trajectory.certified, step="pre", **shading)
    clearance.set(title="Its clearance (shaded: not certified)", xlabel="time (s)", ylabel="clearance (m)")

    tried = finding.episodes.least_clearance
    history.plot(np.arange(1, len(tried) + 1), tried, ".", markersize=1, alpha=0.3)
    history.plot(np.arange(1, len(tried) + 1), np.minimum.accumulate(tried))
    history.set(title="The search", xlabel="episode", ylabel="least clearance (m)")
    for panel in (clearance, history):
        panel.axhline(0, color="black", linewidth=0.6)
    return figure
