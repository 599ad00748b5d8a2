"""The paper's Luenberger observer for linear systems."""

import math
from typing import Any, NamedTuple

import numpy as np

from safeshield import _checks, _symbolic
from safeshield._native import Record, kernel
from safeshield.observers.base import Observer
from safeshield.observers.ellipsoid import advance_radius, publish
from safeshield.observers.linearise import correct
from safeshield.system import System


@kernel
def _update(shield: Record) -> None:
    belief, observer = shield.belief, shield.observer
    if belief.steps == 0:
        squares = 0.0
        for i in range(len(belief.estimate)):
            squares += shield.motion.spill[i] ** 2
        observer.radius = math.sqrt(squares) / observer.axes.low  # sqrt(λmax(P))·δ
    else:
        correct(shield)
        advance_radius(observer)
    publish(shield)
    if observer.coarse:
        for i in range(len(belief.estimate)):
            belief.half_widths[i] = observer.radius * observer.axes.high  # M(t)


class _Design(NamedTuple):
    gain: np.ndarray
    factor: np.ndarray
    contraction: float
    steady_radius: float  # of the ball, in proportion; it only ranks the rates


class Luenberger(Observer):
    """L = P⁻¹Cᵀ/2, where PA + AᵀP − CᵀC = −2θP. Guaranteed, for linear systems.

    Each reading corrects the estimate by Δ·L·residual. With no noise or disturbance, the error lies in the
    ellipsoid eᵀPe ≤ λmax(P)·δ²·exp(−2θt), and so in the ball of radius M(t) = sqrt(λmax/λmin)·δ·exp(−θt),
    where δ is the radius of the start set. The exact contraction of a step stands in for exp(−θΔ).

    Args:
        rate: θ, in 1/s. By default, the one with the smallest steady error.
        shape: "ball" or "ellipsoid". By default the ball under Approach 1, as in the paper.
    """

    guaranteed = True
    input_to_state_stable = True
    _update = staticmethod(_update)

    def __init__(self, rate: float | None = None, shape: str | None = None) -> None:
        self.rate = None if rate is None else _checks.number("rate", rate, positive=True)
        self.shape = _checks.choice("shape", shape, (None, "ball", "ellipsoid"))

    def _configure(self, settings: Any, system: System, approach: int | str) -> None:
        a, c = _matrix(system, "dynamics"), _matrix(system, "measurement")
        slowest = max(0.0, -np.linalg.eigvals(a).real.min())
        rates = [self.rate] if self.rate else slowest + np.geomspace(0.005, 0.2, 30) / system.dt
        designs = [design for rate in rates if (design := _design(system, a, c, rate))]
        if not designs:
            raise ValueError(
                f"The Luenberger observer does not converge with rate={self.rate}. The rate must be above "
                f"{slowest:.3g} /s, well below 1/dt = {1 / system.dt:.3g} /s, and every state observable."
            )
        best = min(designs, key=lambda design: design.steady_radius)
        settings["gain"], settings["factor"], settings["contraction"] = best[:3]
        axes = np.linalg.svd(best.factor, compute_uv=False)
        settings["axes"] = axes[-1], axes[0]
        settings["coarse"] = self.shape == "ball" or (self.shape is None and str(approach).startswith("1"))


def _matrix(system: System, part: str) -> np.ndarray:
    slopes = _symbolic.jacobian(getattr(system, part), system.states).subs(system.parameters)
    if slopes.free_symbols:
        raise ValueError(
            f'observer="luenberger" needs a linear system, but the slope of the {part} depends on '
            f'{", ".join(sorted(map(str, slopes.free_symbols)))}. Use observer="zonotope".'
        )
    return np.array(slopes, dtype=float)


def _design(system: System, a: np.ndarray, c: np.ndarray, rate: float) -> _Design | None:
    from scipy.linalg import solve_continuous_lyapunov  # slow to import

    identity = np.eye(len(a))
    if np.linalg.eigvals(a).real.min() + rate <= 0:
        return None
    try:
        factor = np.linalg.cholesky(
            np.linalg.inv(solve_continuous_lyapunov((a + rate * identity).T, c.T @ c))
        )
    except np.linalg.LinAlgError:
        return None
    gain = system.dt / 2 * factor @ factor.T @ c.T
    step = identity + system.dt * a + system.dt**2 / 2 * a @ a  # the slope of the generated transition
    whiten = np.linalg.inv(factor)
    contraction = float(np.linalg.norm(whiten @ (identity - gain @ c) @ step @ factor, 2)) * (1 + 1e-9)
    if contraction >= 1:
        return None
    at_start = dict(zip(system.states, system.start.center, strict=True)) | system.parameters
    pushes = np.array(system.disturbance_gain.subs(at_start), dtype=float) * system.disturbance_bound
    noises = np.array(system.noise_gain.subs(at_start), dtype=float) * system.noise_bound
    added = np.linalg.norm(whiten @ np.hstack([system.dt * pushes, gain @ noises]), axis=0).sum() + 1e-6
    return _Design(gain, factor, contraction, float(added * np.linalg.norm(factor, 2) / (1 - contraction)))
