"""The paper's second example: a planar quadrotor whose hover LQR would fly it through an obstacle."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from safeshield_agents.evaluation.catalogue import APPROACH_TITLES, QUAD, Approach, Layout, Scenario
from safeshield_agents.paper.example import Example
from safeshield_agents.paper.flights import (
    APPROACHES,
    Setup,
    Trial,
    run_trials,
    tabulate_trials,
    trial_records,
)
from safeshield_agents.report import Picture, Table, new_figure
from safeshield_agents.report.paths import CRASHED, SAFE, draw_room

SETUPS = {
    "zonotope": Setup("Zonotope", Scenario(QUAD)),
    "dekf": Setup("DEKF", Scenario(QUAD, {"observer": "dekf"})),
}

_STATES = ("x (m)", "z (m)", "pitch (rad)", "vx (m/s)", "vz (m/s)", "rate (rad/s)")
_ICON_STEPS = 10  # 0.2 s, as in the paper
_ARM = 0.25  # m, as drawn


class _Flight(NamedTuple):
    states: np.ndarray
    error_sets: list[Any]
    clearance: np.ndarray

    @classmethod
    def of(cls, trial: Trial, approach: Approach) -> _Flight:
        steps = [(step.state, step.shield.error_set, step.clearance) for step in trial.fly_again(approach)]
        states, error_sets, clearance = zip(*steps, strict=True)
        return cls(np.array(states), list(error_sets), np.array(clearance))

    def error_set_figures(self) -> dict[str, Any]:
        inside = [
            error_set.contains(state) for state, error_set in zip(self.states, self.error_sets, strict=True)
        ]
        return {
            "median_half_widths": np.median([error_set.half_widths for error_set in self.error_sets], axis=0),
            "steps": len(inside),
            "steps_inside": sum(inside),
        }


def reproduce(seeds: range, workers: int | None, advance: Callable[[int], None]) -> Example:
    """The baseline and Approach 2, with the paper's DEKF and with the default observer."""
    trials = run_trials(SETUPS, seeds, workers, advance)
    flights = {
        (name, approach): _Flight.of(trials[name], approach) for name in trials for approach in APPROACHES
    }
    error_sets = {name: flights[name, 2].error_set_figures() for name in trials}
    widths = [
        [
            SETUPS[name].title,
            *(f"{width:.2f}" for width in figures["median_half_widths"]),
            f"{figures['steps_inside']}/{figures['steps']}",
        ]
        for name, figures in error_sets.items()
    ]
    return Example(
        "Planar quadrotor",
        "The hover LQR heads straight for a goal behind the obstacle, at the paper's noise and disturbance "
        "bounds. The DEKF's set leaves out the linearisation remainder, so it never certifies. It is "
        "also so wide that most steps are infeasible, and the fallback flies. The second "
        "table has the error set's median half-widths in the pictured flights under Approach 2.",
        [tabulate_trials(trials), Table(["Observer", *_STATES, "Steps with the truth inside"], widths)],
        _draw(flights, Scenario(QUAD).layout()),
        {"results": trial_records(trials), "error_sets": error_sets},
    )


def _draw(flights: dict[tuple[str, Approach], _Flight], layout: Layout) -> Picture:
    figure, axes = new_figure(len(SETUPS), len(APPROACHES), panel=(4.2, 3.2), sharex=True, sharey=True)
    for panel, ((name, approach), flight) in zip(axes.flat, flights.items(), strict=True):
        draw_room(panel, layout)
        _draw_flight(panel, flight)
        panel.set_title(f"{APPROACH_TITLES[approach]}, {SETUPS[name].title}")
        panel.label_outer()
    return Picture(
        figure,
        "The baseline's worst episode, and Approach 2 in the same seed and noise. Blue is the estimate. "
        "Every 0.2 s, grey is the error set and black the true vehicle, which is orange where it violates.",
    )


def _draw_flight(axes: Axes, flight: _Flight) -> None:
    axes.plot(*np.array([error_set.center[:2] for error_set in flight.error_sets]).T, color=SAFE, linewidth=1)
    last = len(flight.states) - 1
    for step in (*range(0, last, _ICON_STEPS), last):
        position, pitch = flight.states[step, :2], flight.states[step, 2]
        arm = _ARM * np.array([np.cos(pitch), -np.sin(pitch)])
        axes.fill(*flight.error_sets[step].outline().T, fill=False, edgecolor="#888888", linewidth=0.6)
        color, width = (CRASHED, 3) if flight.clearance[step] < 0 else ("black", 1)
        axes.plot(*np.array([position - arm, position + arm]).T, color=color, linewidth=width)
