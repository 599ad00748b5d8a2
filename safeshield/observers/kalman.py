"""The Riccati recursion that gives all the observers but Luenberger's their gain."""

from safeshield.bounds.products import weigh_rows
from safeshield.enclosures.forecast import Forecast
from safeshield.native import Floats, Record, array, kernel, scratch_row, transform
from safeshield.observers.innovation import Innovation

_FLOOR = 1e-14  # keeps the covariance positive definite when a bound is zero


class Weights(Record):
    """How the covariance is formed. Q and R are the squared bounds of the padding and the residual."""

    growth: float  # of the covariance in a step
    process: Floats = array("states")  # multiplies Q
    sensor: Floats = array("channels")  # multiplies R


@kernel
def start_covariance(weight: float, widths: Floats, covariance: Floats) -> None:
    """P = weight·diag(widths)²."""
    for i in range(len(widths)):
        for k in range(len(widths)):
            covariance[i, k] = weight * (widths[i] * widths[i]) + _FLOOR if i == k else 0.0


@kernel
def update_gain(
    weights: Weights, forecast: Forecast, innovation: Innovation, covariance: Floats, gain: Floats
) -> None:
    """P ← growth·A·P·Aᵀ + Q, then a Kalman update for each usable channel."""
    size, channels = gain.shape
    transform(forecast.matrix, covariance)
    for i in range(size):
        for k in range(i):
            covariance[i, k], covariance[k, i] = covariance[k, i], covariance[i, k]
    transform(forecast.matrix, covariance)
    for i in range(size):
        for k in range(i + 1):
            covariance[i, k] = covariance[k, i] = weights.growth * covariance[i, k]
        covariance[i, i] += weights.process[i] * (forecast.padding[i] * forecast.padding[i]) + _FLOOR
        for j in range(channels):
            gain[i, j] = 0.0

    slopes = innovation.matrix
    cross, seen = scratch_row(covariance), scratch_row(gain)
    for j in range(channels):
        if not innovation.usable[j]:
            continue
        bound = innovation.residual_bound[j]
        variance = weights.sensor[j] * (bound * bound) + _FLOOR
        weigh_rows(slopes[j], covariance, cross)  # P·cᵀ, since P is symmetric
        for i in range(size):
            variance += slopes[j, i] * cross[i]
        inverse = 1 / variance
        weigh_rows(slopes[j], gain, seen)
        for earlier in range(j):
            for i in range(size if seen[earlier] != 0 else 0):
                gain[i, earlier] -= cross[i] * inverse * seen[earlier]
        for i in range(size):
            gain[i, j] = cross[i] * inverse
        _subtract(cross, inverse, covariance)


@kernel
def cap_variance(state: int, ceiling: float, covariance: Floats) -> None:
    """Hold one variance below a ceiling, as a reading of that state would, but without moving the estimate.

    The growth factor would otherwise blow up the covariance in any direction that no channel sees. This
    shrinks that direction and leaves the others. No proof rests on the covariance.
    """
    ceiling += 1e6 * _FLOOR
    if covariance[state, state] > ceiling:
        cross = scratch_row(covariance)
        for i in range(len(cross)):
            cross[i] = covariance[i, state]
        _subtract(cross, 1 / (cross[state] + ceiling), covariance)


@kernel
def _subtract(cross: Floats, inverse: float, covariance: Floats) -> None:
    for i in range(len(cross)):
        if cross[i] != 0:
            for k in range(len(cross)):
                covariance[i, k] -= cross[i] * cross[k] * inverse
