"""What a search leaves in its folder."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from safeshield_agents.evaluation.catalogue import APPROACH_TITLES
from safeshield_agents.evaluation.falsify.search import Finding
from safeshield_agents.report import new_figure, plain_text, save_figure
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
        "assured_rate": episodes.assured_steps.sum() / episodes.steps.sum(),
    }
    write_json(folder / "summary.json", summary, _FORMAT_VERSION)
    save_figure(folder / "episode.png", _plot(finding))


def _plot(finding: Finding) -> Figure:
    scenario = finding.worst.scenario
    layout, trajectory = scenario.layout(), finding.worst.replay().trajectory(0)
    figure, ((*paths, clearance, history),) = new_figure(1, 3 if layout.vehicle else 2, panel=(4.0, 3.4))
    figure.suptitle(
        f"{plain_text(scenario.env.title)}, {APPROACH_TITLES[scenario.options.get('approach', 2)]}"
    )
    for path in paths:
        draw_room(path, layout)
        draw_paths(path, layout, [trajectory], linewidth=1.5, alpha=1)
        path.set_title("The worst episode")

    unit = " (m)" if layout.vehicle else ""
    times = layout.dt * np.arange(1, len(trajectory.clearance) + 1)
    clearance.plot(times, trajectory.clearance)
    shading = {"transform": clearance.get_xaxis_transform(), "color": CRASHED, "alpha": 0.2, "linewidth": 0}
    claims = finding.episodes.claims.all()
    clearance.fill_between(times, 0, 1, where=claims & ~trajectory.certified, step="pre", **shading)
    note = "shaded: not certified" if claims else "no claim"
    clearance.set(title=f"Worst episode's clearance ({note})", xlabel="time (s)", ylabel=f"clearance{unit}")

    tried = finding.episodes.least_clearance
    history.plot(np.arange(1, len(tried) + 1), tried, ".", markersize=1, alpha=0.3)
    history.plot(np.arange(1, len(tried) + 1), np.minimum.accumulate(tried))
    history.set(title="The search", xlabel="episode", ylabel=f"least clearance{unit}")
    for panel in (clearance, history):
        panel.axhline(0, color="black", linewidth=0.6)
    return figure
