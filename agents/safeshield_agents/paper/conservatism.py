"""When Approach 1 is less conservative than Approach 2 on the double integrator. docs/paper.md derives it."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import IntEnum

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from scipy import optimize

from safeshield import Shield
from safeshield_agents.paper.double_integrator import ALPHA, SLOPE, START_ERROR, advance, make_shield
from safeshield_agents.paper.example import Example
from safeshield_agents.report import Picture, Table, new_figure

RATES = np.geomspace(0.2, 2.0, 24)  # 1/s
_SHARES = np.linspace(0.05, 0.95, 10)  # the true initial error, over δ
_FAR_WALL = 10.0  # m: room for the slowest observer's first margin
_STEPS = 1000
_PHASE = 2 * math.pi  # θ·t at the end of a run: one period of the estimation error


class Winner(IntEnum):
    """Which approach permits the larger acceleration towards the wall."""

    APPROACH_2 = 0
    ALTERNATING = 1
    APPROACH_1 = 2


_LEGEND = {
    Winner.APPROACH_2: ("Approach 2 throughout", "#9ecae1"),
    Winner.ALTERNATING: ("they take turns", "#f0f0f0"),
    Winner.APPROACH_1: ("Approach 1 throughout", "#fdd0a2"),
}


def advantage(rate: float) -> float:
    """(K₂ − K₁) / (2(α₀ + θ)): Approach 1's mean lead, over the swing that an initial error of δ causes."""
    p = np.array([[2 * rate**2, -rate], [-rate, 1]]) / (4 * rate**3)
    least, most = np.linalg.eigvalsh(p)
    w = np.array([ALPHA * SLOPE, ALPHA + SLOPE])
    k1 = (ALPHA - rate) * math.hypot(SLOPE, 1) * math.sqrt(most / least)
    k2 = math.sqrt(most * w @ np.linalg.solve(p, w))
    return (k2 - k1) / (2 * (SLOPE + rate))


def predict(rate: float, share: float) -> Winner:
    """The derived answer, for an observer of rate θ and a true initial error of `share`·δ."""
    return _winner(advantage(rate) - abs(share), advantage(rate) + abs(share))


def measure(rate: float, shares: np.ndarray) -> list[Winner]:
    """The answers that the two real shields give, with no use of the derivation."""
    shields = [make_shield(approach, rate, _PHASE / rate / _STEPS, _FAR_WALL) for approach in (1, 2)]
    leads = (_leads(shields, share * START_ERROR) for share in shares)
    return [_winner(lead.min(), lead.max()) for lead in leads]


def _winner(least_lead: float, most_lead: float) -> Winner:
    if least_lead > 0:
        return Winner.APPROACH_1
    return Winner.APPROACH_2 if most_lead < 0 else Winner.ALTERNATING


def _leads(shields: list[Shield], error: float) -> np.ndarray:
    """Approach 1's ceiling on the input less Approach 2's, as both watch one run that obeys the lower."""
    state, leads = np.array([0.0, error]), []
    for shield in shields:
        shield.reset()
    for _ in range(_STEPS):
        for shield in shields:
            shield.observe(state[:1])
        first, second = (shield.filter([2 * ALPHA * SLOPE * _FAR_WALL]).input[0] for shield in shields)
        leads.append(first - second)
        for shield in shields:
            shield.filter([min(first, second)])
        state = advance(state, min(first, second), shield.system.dt)
    return np.array(leads)


def reproduce(report_progress: Callable[[int], None]) -> Example:
    """The measured map over observer rate and initial error, under the derived boundaries."""
    measured = np.empty((len(RATES), len(_SHARES)), dtype=int)
    for row, rate in zip(measured, RATES, strict=True):
        row[:] = measure(rate, _SHARES)
        report_progress(1)
    predicted = np.array([[predict(rate, share) for share in _SHARES] for rate in RATES])
    agreeing = int((measured == predicted).sum())
    crossover = optimize.brentq(advantage, RATES[0], RATES[-1])
    rows = [
        [label, (predicted == winner).sum(), (measured == winner).sum()]
        for winner, (label, _) in _LEGEND.items()
    ]
    figures = {
        "cells": measured.size,
        "agreeing_cells": agreeing,
        "crossover_rate": crossover,
        "rates": RATES,
        "error_shares": _SHARES,
        "measured": [[Winner(cell).name.lower() for cell in row] for row in measured],
    }
    return Example(
        "Which approach is less conservative?",
        f"On the same double integrator, Approach 2 permits more with a slow observer and Approach 1 with a "
        f"fast one. The crossover is at θ = {crossover:.3f} /s. Measurement and derivation agree in {agreeing} "
        f"of {measured.size} cells.",
        [Table(["Less conservative", "Cells, derived", "Cells, measured"], rows)],
        _draw(measured),
        figures,
    )


def _draw(measured: np.ndarray) -> Picture:
    figure, ((axes,),) = new_figure(panel=(7.0, 4.2))
    colors = ListedColormap([color for _, color in _LEGEND.values()])
    axes.pcolormesh(
        RATES, _SHARES, measured.T, cmap=colors, vmin=-0.5, vmax=2.5, edgecolor="white", linewidth=0.5
    )
    rates = np.geomspace(RATES[0], RATES[-1], 1000)
    boundary = axes.plot(
        rates, [abs(advantage(rate)) for rate in rates], color="black", label="derived boundary"
    )
    axes.set(xscale="log", ylim=(0, 1), xlabel="observer rate θ (1/s)", ylabel="true initial error / δ")
    ticks = (0.2, 0.3, 0.5, 0.7, 1.0, 1.5, 2.0)
    axes.set_xticks(ticks, map(str, ticks))
    axes.minorticks_off()
    regions = [Patch(color=color, label=label) for label, color in _LEGEND.values()]
    figure.legend(handles=regions + boundary, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return Picture(
        figure, "Which approach permits more. Colours are measured on the shields; the line is derived."
    )
