"""The paper's first example: a double integrator, a wall, and a Luenberger observer that starts out wrong."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import sympy

from safeshield import Barrier, Shield, System, observers, sets
from safeshield_agents.evaluation.catalogue import APPROACH_TITLES, Approach
from safeshield_agents.evaluation.paper.example import Example
from safeshield_agents.report import COLORS, Picture, Table, new_figure
from safeshield_agents.report.paths import SOLID

WALL = 3.0  # m, the paper's x_max
SLOPE = 1.0  # 1/s, its α₀
ALPHA = 2.0  # 1/s
START_ERROR = 0.5  # m/s, its δ: the first measurement is exact, so only the velocity is unknown

_RATE = 0.5  # 1/s, its θ
_DT, _DURATION = 0.005, 15.0  # s
_TARGET = 4.0  # m, beyond the wall
_GAINS = np.array([1.0, 2.0])  # 1/s², 1/s
_APPROACHES: tuple[Approach, ...] = ("baseline", 1, 2)


class Run(NamedTuple):
    """A closed-loop run, one row a step."""

    states: np.ndarray
    estimates: np.ndarray
    half_widths: np.ndarray
    certified: np.ndarray
    least_clearance: float


def make_shield(approach: Approach, rate: float, dt: float, wall: float = WALL) -> Shield:
    """The paper's system, barrier and observer: no noise, no disturbance, no input limits."""
    x, v, u, x_max = sympy.symbols("x v u x_max")
    start = sets.Box([0, 0], [0, START_ERROR])
    system = System([x, v], [u], [v, u], [x], dt=dt, start=start, precision="double")
    barrier = Barrier(-v + SLOPE * (x_max - x), name="wall", alpha=ALPHA, parameters={x_max: wall})
    return Shield(system, barrier, approach=approach, observer=observers.Luenberger(rate))


def _advance(state: np.ndarray, acceleration: float, duration: float) -> np.ndarray:
    """The exact state after holding an acceleration."""
    position, velocity = state
    return np.array(
        [position + duration * (velocity + duration * acceleration / 2), velocity + duration * acceleration]
    )


def simulate(approach: Approach) -> Run:
    """Drive at a target beyond the wall, from a true velocity that the estimate misses by δ."""
    shield, state = make_shield(approach, _RATE, _DT), np.array([0.0, START_ERROR])
    rows, farthest = [], 0.0
    for _ in range(round(_DURATION / _DT)):
        estimate = shield.observe(state[:1])
        decision = shield.filter([_GAINS @ ([_TARGET, 0] - estimate)])
        rows.append((state, estimate, shield.error_set.half_widths, decision.certified))
        (acceleration,) = decision.input
        turn = np.clip(-state[1] / acceleration, 0, _DT) if acceleration < 0 else _DT
        farthest = max(farthest, _advance(state, acceleration, turn)[0])
        state = _advance(state, acceleration, _DT)
    states, estimates, half_widths, certified = map(np.array, zip(*rows, strict=True))
    return Run(states, estimates, half_widths, certified, WALL - farthest)


def reproduce() -> Example:
    """The baseline and both approaches, from the same start and with the same observer."""
    runs = {approach: simulate(approach) for approach in _APPROACHES}
    results = [
        {
            "approach": approach,
            "violated": run.least_clearance < 0,
            "least_clearance": run.least_clearance,
            "certified_throughout": run.certified.all(),
        }
        for approach, run in runs.items()
    ]
    rows = [
        [
            APPROACH_TITLES[approach],
            f"{run.least_clearance:.4f} m",
            f"{run.certified.sum()}/{len(run.certified)}",
        ]
        for approach, run in runs.items()
    ]
    alerts = {row for row, result in enumerate(results) if result["violated"]}
    return Example(
        "Double integrator",
        f"No noise, no input limits, and a wall at {WALL:g} m. The estimate starts at rest while the vehicle "
        f"moves at {START_ERROR:g} m/s. All three controllers have the same start and observer.",
        [Table(["Approach", "Least clearance", "Certified steps"], rows, alerts=alerts)],
        _draw(runs),
        {"results": results},
    )


def _draw(runs: dict[Approach, Run]) -> Picture:
    figure, axes = new_figure(1, len(runs), panel=(3.6, 3.2), sharey=True)
    for panel, (approach, run) in zip(axes.flat, runs.items(), strict=True):
        times = _DT * np.arange(len(run.states))
        estimate, width = run.estimates[:, 0], run.half_widths[:, 0]
        panel.axhspan(WALL, _TARGET, color=SOLID)
        panel.fill_between(
            times, estimate - width, estimate + width, alpha=0.2, linewidth=0, label="error set"
        )
        panel.plot(times, estimate, "--", color=COLORS[0], label="estimate")
        panel.plot(times, run.states[:, 0], color="black", label="truth")
        panel.set(title=APPROACH_TITLES[approach], xlabel="time (s)", xlim=(0, _DURATION), ylim=(0, _TARGET))
    axes[0, 0].set_ylabel("position (m)")
    axes[0, 0].legend(loc="lower right", frameon=False)
    return Picture(figure, "Position against time. The wall is grey.")
