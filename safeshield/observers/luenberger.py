"""The paper's Luenberger observer for linear systems."""

from typing import NamedTuple

import numpy as np

from safeshield.bounds import kinks
from safeshield.bounds.intervals import Span
from safeshield.declaration import checks, symbolic
from safeshield.declaration.structure import PERIOD
from safeshield.enclosures.forecast import Forecast
from safeshield.enclosures.plant import Plant
from safeshield.native import Block, Floats, Record, array, kernel, math
from safeshield.observers import ellipsoid, filtering
from safeshield.observers.base import Compiled
from safeshield.observers.filtering import Correction, FilterModel
from safeshield.observers.innovation import Innovation
from safeshield.stages.belief import Generated
from safeshield.stages.stage import Design, Stage
from safeshield.system import System


class Model(FilterModel):
    gain: Floats = array("states", "channels")
    factor: Floats = array("states", "states")
    axes: Span  # the least and the greatest singular value of the factor
    contraction: float  # of the radius in a step


class State(Record):
    radius: float


@kernel
def correct(
    model: Model,
    starting: int,
    innovation: Innovation,
    forecast: Forecast,
    outer: Generated,
    state: State,
    correction: Correction,
) -> None:
    size, channels = model.gain.shape
    if starting:
        squares = 0.0
        for i in range(size):
            squares += forecast.padding[i] * forecast.padding[i]
        state.radius = math.sqrt(squares) / model.axes.low  # sqrt(λmax(P))·δ
    else:
        for i in range(size):
            for j in range(channels):
                correction.gain[i, j] = model.gain[i, j]
        filtering.correct(innovation, forecast.padding, outer.center, correction)
        added = ellipsoid.added_radius(model.factor, correction.sources)
        state.radius = model.contraction * state.radius + added
    ellipsoid.publish(model.factor, state.radius, outer)
    if model.coarse:
        for i in range(size):
            outer.half_widths[i] = state.radius * model.axes.high  # M(t)


class _Gain(NamedTuple):
    gain: np.ndarray
    factor: np.ndarray
    contraction: float
    steady_radius: float  # of the ball, in proportion; it only ranks the rates


class Luenberger(Compiled):
    """L = P⁻¹Cᵀ/2, where PA + AᵀP − CᵀC = −2θP. Guaranteed, for linear systems.

    Each reading corrects the estimate by Δ·L·residual. With no noise or disturbance, the error lies in the
    ellipsoid eᵀPe ≤ λmax(P)·δ²·exp(−2θt), and so in the ball of radius M(t) = sqrt(λmax/λmin)·δ·exp(−θt),
    where δ is the radius of the start set. The exact contraction of a step stands in for exp(−θΔ).

    Args:
        rate: θ, in 1/s. By default, the one with the smallest steady error.
        shape: "ball" or "ellipsoid". By default the ball under Approach 1, as in the paper.

    >>> Luenberger(rate=3).guaranteed
    True
    """

    guaranteed = True

    def __init__(self, rate: float | None = None, shape: str | None = None) -> None:
        self.rate = None if rate is None else checks.number("rate", rate, positive=True)
        self.shape = checks.choice("shape", shape, (None, "ball", "ellipsoid"))

    def build(self, design: Design, plant: Block[Plant]) -> Stage:
        if "sensor_period" in design.system.features_in_use:
            raise ValueError(
                'observer="luenberger" has one gain, and needs a reading in every period. With '
                'sensor_period, use observer="membership".'
            )
        model, best = Block(Model, plant.sizes), self._best(design.system, int(plant.first.substeps))
        fields = model.first
        fields.guaranteed, (fields.gain[:], fields.factor[:], fields.contraction, _) = True, best
        fields.axes.high, fields.axes.low = np.linalg.svd(best.factor, compute_uv=False)[[0, -1]]
        fields.coarse = self.shape == "ball" or (self.shape is None and design.approach in (1, "1-simple"))
        return filtering.stage(model, correct, State)

    def decay_rate(self, system: System, substeps: int) -> float:
        """How fast the error decays without noise or disturbance, in 1/s."""
        return (1 - self._best(system, substeps).contraction) / system.dt

    def _best(self, system: System, substeps: int) -> _Gain:
        a, c = _matrix(system, "dynamics"), _matrix(system, "measurement")
        part = system.dt / substeps * a
        order_two = 0 if system.structure.discrete else part @ part / 2
        step = np.linalg.matrix_power(np.eye(len(a)) + part + order_two, substeps)  # the transition's slope
        slowest = max(0.0, -np.linalg.eigvals(a).real.min())
        rates = [self.rate] if self.rate else slowest + np.geomspace(0.005, 0.2, 30) / system.dt
        gains = [gain for rate in rates if (gain := _design(system, a, c, step, rate))]
        if not gains:
            raise ValueError(
                f"The Luenberger observer does not converge with rate={self.rate}. The rate must be above "
                f"{slowest:.3g} /s, well below 1/dt = {1 / system.dt:.3g} /s, and every state observable."
            )
        return min(gains, key=lambda gain: gain.steady_radius)


def _matrix(system: System, part: str) -> np.ndarray:
    functions = system.structure.velocity if part == "dynamics" else system.measurement
    known = {symbol: value for symbol, value in system.parameters.items() if not isinstance(value, tuple)}
    slopes = symbolic.jacobian(functions, system.states).subs(known | {PERIOD: system.dt})
    if slopes.has(kinks.Step) or system.angles:
        raise ValueError('observer="luenberger" takes no kinks and no angles. Use observer="membership".')
    if slopes.free_symbols:
        raise ValueError(
            f'observer="luenberger" needs a linear system, but the slope of the {part} depends on '
            f'{", ".join(sorted(map(str, slopes.free_symbols)))}. Use observer="membership".'
        )
    return np.array(slopes, dtype=float)


def _design(system: System, a: np.ndarray, c: np.ndarray, step: np.ndarray, rate: float) -> _Gain | None:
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
    whiten = np.linalg.inv(factor)
    contraction = float(np.linalg.norm(whiten @ (identity - gain @ c) @ step @ factor, 2)) * (1 + 1e-9)
    if contraction >= 1:
        return None
    at_start = dict(zip(system.states, system.start.center, strict=True)) | system.nominal_parameters
    pushes = np.array(system.disturbance_gain.subs(at_start), dtype=float) * system.disturbance_bound
    noises = np.array(system.noise_gain.subs(at_start), dtype=float) * system.noise_bound
    added = np.linalg.norm(whiten @ np.hstack([system.dt * pushes, gain @ noises]), axis=0).sum() + 1e-6
    return _Gain(gain, factor, contraction, float(added * np.linalg.norm(factor, 2) / (1 - contraction)))
