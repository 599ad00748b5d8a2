"""When Approach 1 is less conservative than Approach 2 on the double integrator.

The symbols are those of docs/paper.md.

The Lyapunov equation gives P = [[2θ², −θ], [−θ, 1]]/(4θ³) and L = (2θ, 2θ²), so the error has the poles
−θ ± iθ. From a velocity error of σ·δ, with |σ| ≤ 1, the residual is σδ·exp(−θt)·sin(θt)/θ. It does not
depend on the input.

Each controller puts a ceiling on the acceleration. Let B be the baseline's, and λ₁ ≤ λ₂ P's eigenvalues.

- Approach 1 subtracts the correction's effect on h, which is 2θ·(α₀ + θ) times the residual, and then
  α·γ·M + γ·Ṁ, where γ = sqrt(α₀² + 1) and M = sqrt(λ₂/λ₁)·δ·exp(−θt).
- Approach 2 subtracts the most that w·e can be on the ellipsoid, where w = (α·α₀, α + α₀).

So the ceilings are

    u₁ = B − δ·exp(−θt)·(K₁ + 2·(α₀ + θ)·σ·sin θt)        K₁ = (α − θ)·γ·sqrt(λ₂/λ₁)
    u₂ = B − δ·exp(−θt)·K₂                                K₂ = sqrt(λ₂·wᵀP⁻¹w)

and with a(θ) = (K₂ − K₁)/(2·(α₀ + θ)), Approach 1 leads by

    u₁ − u₂ = 2·(α₀ + θ)·δ·exp(−θt)·(a(θ) − σ·sin θt)

Approach 1 is the less conservative at all times if a(θ) > |σ|, and Approach 2 if a(θ) < −|σ|. Neither the
state nor δ matters.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import IntEnum

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from scipy import optimize

from safeshield import Shield
from safeshield_agents.evaluation.paper.double_integrator import ALPHA, SLOPE, START_ERROR, make_shield
from safeshield_agents.evaluation.paper.example import Example
from safeshield_agents.report import Picture, Table, new_figure

RATES = np.geomspace(0.1, 2.0, 24)  # 1/s
_SHARES = np.linspace(0.05, 0.95, 10)  # the true initial error, over δ
_FAR_WALL = 50.0  # m: beyond the longest coast
_DT = 0.01  # s
_PHASE = 1.6 * math.pi  # θ·t at the end of a run: past both peaks of the estimation error's swing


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
    shields = [make_shield(approach, rate, _DT, _FAR_WALL) for approach in (1, 2)]
    leads = (_leads(shields, share * START_ERROR, round(_PHASE / rate / _DT)) for share in shares)
    return [_winner(lead.min(), lead.max()) for lead in leads]


def _winner(least_lead: float, most_lead: float) -> Winner:
    if least_lead > 0:
        return Winner.APPROACH_1
    return Winner.APPROACH_2 if most_lead < 0 else Winner.ALTERNATING


def _leads(shields: list[Shield], speed: float, steps: int) -> np.ndarray:
    """The first shield's ceiling on the input less the second's, as both watch a vehicle coast.

    It starts at the second step: at the first, Approach 1 has no earlier margin to compare with.
    """
    ceilings = np.empty((len(shields), steps))
    for shield, row in zip(shields, ceilings, strict=True):
        shield.reset()
        for step in range(steps):
            shield.observe([speed * step * _DT])
            row[step] = shield.filter([2 * ALPHA * SLOPE * _FAR_WALL]).input[0]
            shield.filter([0.0])
    return ceilings[0, 1:] - ceilings[1, 1:]


def reproduce(advance: Callable[[int], None]) -> Example:
    """The measured map over observer rate and initial error, under the derived boundaries."""
    measured = np.empty((len(RATES), len(_SHARES)), dtype=int)
    for row, rate in zip(measured, RATES, strict=True):
        row[:] = measure(rate, _SHARES)
        advance(1)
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
        f"fast one. The crossover is at θ = {crossover:.3f} /s. Measurement and derivation agree in "
        f"{agreeing} of {measured.size} cells.",
        [Table(["Less conservative", "Cells, derived", "Cells, measured"], rows)],
        _draw(measured),
        figures,
    )


def _draw(measured: np.ndarray) -> Picture:
    figure, ((axes,),) = new_figure(panel=(8.0, 4.2))
    colors = ListedColormap([color for _, color in _LEGEND.values()])
    axes.pcolormesh(
        RATES, _SHARES, measured.T, cmap=colors, vmin=-0.5, vmax=2.5, edgecolor="white", linewidth=0.5
    )
    rates = np.geomspace(RATES[0], RATES[-1], 1000)
    boundary = axes.plot(
        rates, [abs(advantage(rate)) for rate in rates], color="black", label="derived boundary"
    )
    axes.set(xscale="log", ylim=(0, 1), xlabel="observer rate θ (1/s)", ylabel="true initial error / δ")
    ticks = (0.1, 0.2, 0.3, 0.5, 1.0, 2.0)
    axes.set_xticks(ticks, map(str, ticks))
    axes.minorticks_off()
    regions = [Patch(color=color, label=label) for label, color in _LEGEND.values()]
    figure.legend(handles=regions + boundary, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return Picture(
        figure, "Which approach permits more. Colours are measured on the shields; the line is derived."
    )
