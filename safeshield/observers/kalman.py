"""The Riccati recursion that gives three of the observers their gain."""

from safeshield._native import Record, kernel, scratch_row
from safeshield.observers.linearise import transform

_FLOOR = 1e-14  # keeps the covariance positive definite when a bound is zero


@kernel
def start_covariance(shield: Record, weight: float) -> None:
    """P = weight·diag(start half-widths)²."""
    widths = shield.motion.spill
    for i in range(len(widths)):
        for k in range(len(widths)):
            shield.observer.covariance[i, k] = weight * widths[i] ** 2 + _FLOOR if i == k else 0.0


@kernel
def update_gain(shield: Record) -> None:
    """P ← growth·A·P·Aᵀ + Q, then a Kalman update for each usable channel.

    Q and R are the squared bounds `spill` and `doubt`, weighted by the observer's settings.
    """
    observer, sensor = shield.observer, shield.sensor
    covariance, gain = observer.covariance, observer.gain
    size, channels = gain.shape
    transform(shield.motion.matrix, covariance)
    for i in range(size):
        for k in range(i):
            covariance[i, k], covariance[k, i] = covariance[k, i], covariance[i, k]
    transform(shield.motion.matrix, covariance)
    for i in range(size):
        for k in range(i + 1):
            covariance[i, k] = covariance[k, i] = observer.growth * covariance[i, k]
        covariance[i, i] += observer.process[i] * shield.motion.spill[i] ** 2 + _FLOOR
        for j in range(channels):
            gain[i, j] = 0.0

    cross = scratch_row(covariance)
    for j in range(channels):
        if not sensor.usable[j]:
            continue
        variance = observer.sensor[j] * sensor.doubt[j] ** 2 + _FLOOR
        for i in range(size):
            cross[i] = 0.0
            for k in range(size):
                cross[i] += covariance[i, k] * sensor.matrix[j, k]
            variance += sensor.matrix[j, i] * cross[i]
        inverse = 1 / variance
        for earlier in range(j):
            seen = 0.0
            for k in range(size):
                seen += sensor.matrix[j, k] * gain[k, earlier]
            for i in range(size):
                gain[i, earlier] -= cross[i] * inverse * seen
        for i in range(size):
            gain[i, j] = cross[i] * inverse
            for k in range(size):
                covariance[i, k] -= cross[i] * cross[k] * inverse
