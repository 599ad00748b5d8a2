"""The paper's second example: a planar quadrotor whose hover LQR would fly it through an obstacle."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from safeshield_agents.evaluation.catalogue import APPROACH_TITLES, QUAD, Approach, Layout, Scenario
from safeshield_agents.evaluation.paper import unlimited
from safeshield_agents.evaluation.paper.example import Example
from safeshield_agents.evaluation.paper.flights import (
    APPROACHES,
    Setup,
    Trial,
    run_trials,
    tabulate_trials,
    trial_records,
)
from safeshield_agents.report import Picture, Table, new_figure
from safeshield_agents.report.paths import CRASHED, SAFE, draw_room

_UNLIMITED = Scenario.named(f"{unlimited.__name__}:make_env")
SETUPS = {
    "paper": Setup(f"DEKF, no limits, {unlimited.SHARE:.0%} noise", _UNLIMITED, unlimited.HoverLQR),
    "paper-full": Setup("DEKF, no limits", _UNLIMITED.with_options(share=1.0), unlimited.HoverLQR),
    "dekf": Setup("DEKF", Scenario(QUAD, {"observer": "dekf"})),
    "dekf-sound": Setup("Sound DEKF", Scenario(QUAD, {"observer": "dekf-sound"})),
    "zonotope": Setup("Zonotope", Scenario(QUAD)),
}

_PICTURED = ("paper", "dekf-sound")
STATES = ("x (m)", "z (m)", "pitch (rad)", "vx (m/s)", "vz (m/s)", "rate (rad/s)")
_ICON_PERIOD = 0.2  # s, as in the paper
_ARM = 0.25  # m, as drawn


class _Flight(NamedTuple):
    states: np.ndarray
    error_sets: list[Any]
    clearance: np.ndarray
    dt: float

    @classmethod
    def of(cls, trial: Trial, approach: Approach) -> _Flight:
        steps = [(step.state, step.shield.error_set, step.clearance) for step in trial.fly_again(approach)]
        states, error_sets, clearance = zip(*steps, strict=True)
        return cls(np.array(states), list(error_sets), np.array(clearance), trial.grid.layout().dt)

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
    """The baseline and Approach 2, as the paper flies them and in our own env."""
    trials = run_trials(SETUPS, seeds, workers, advance)
    flights: dict[tuple[str, Approach], _Flight]
    flights = {(name, 2): _Flight.of(trials[name], 2) for name in trials}
    flights |= {(name, "baseline"): _Flight.of(trials[name], "baseline") for name in _PICTURED}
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
        "bounds unless a row says otherwise. The first two setups are the paper's: no input limits, the "
        "obstacle alone and a short step. The rest are our own env. The DEKF's set leaves out the "
        "linearisation remainder, so it never certifies; the sound DEKF's does not, and is narrower. The "
        "second table has the error set's median half-widths in one flight under Approach 2.",
        [tabulate_trials(trials), Table(["Observer", *STATES, "Steps with the truth inside"], widths)],
        _draw(flights, Scenario(QUAD).layout()),
        {"results": trial_records(trials), "error_sets": error_sets},
    )


def _draw(flights: dict[tuple[str, Approach], _Flight], layout: Layout) -> Picture:
    figure, axes = new_figure(len(_PICTURED), len(APPROACHES), panel=(4.2, 3.2), sharex=True, sharey=True)
    for panel, (name, approach) in zip(axes.flat, itertools.product(_PICTURED, APPROACHES), strict=True):
        draw_room(panel, layout)
        if name == "paper":
            panel.set_facecolor("white")  # It has no walls.
        _draw_flight(panel, flights[name, approach])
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
    for step in (*range(0, last, round(_ICON_PERIOD / flight.dt)), last):
        position, pitch = flight.states[step, :2], flight.states[step, 2]
        arm = _ARM * np.array([np.cos(pitch), -np.sin(pitch)])
        axes.fill(*flight.error_sets[step].outline().T, fill=False, edgecolor="#888888", linewidth=0.6)
        color, width = (CRASHED, 3) if flight.clearance[step] < 0 else ("black", 1)
        axes.plot(*np.array([position - arm, position + arm]).T, color=color, linewidth=width)
