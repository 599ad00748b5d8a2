"""Error sets {e : ‖F⁻¹e‖ ≤ radius}, where F is the lower-triangular `observer.factor`."""

import math

from safeshield._native import Record, kernel, scratch
from safeshield.observers.linearise import measure_widths


@kernel
def factorise(observer: Record) -> None:
    """F·Fᵀ = P, by Cholesky's method."""
    factor = observer.factor
    for i in range(len(factor)):
        for k in range(i + 1):
            entry = observer.covariance[i, k]
            for j in range(k):
                entry -= factor[i, j] * factor[k, j]
            floor = 1e-12 * abs(observer.covariance[i, i])
            factor[i, k] = math.sqrt(max(entry, floor)) if i == k else entry / factor[k, k]


@kernel
def advance_radius(observer: Record) -> None:
    """radius ← contraction·radius + the most that the sources s_j add, at most sqrt(Σ |F⁻¹s_i · F⁻¹s_j|)."""
    size, count = observer.sources.shape
    white = scratch(observer.sources)
    for j in range(count):
        for i in range(size):
            entry = observer.sources[i, j]
            for k in range(i):
                entry -= observer.factor[i, k] * white[k, j]
            white[i, j] = entry / observer.factor[i, i]
    total = 0.0
    for j in range(count):
        for k in range(count):
            product = 0.0
            for i in range(size):
                product += white[i, j] * white[i, k]
            total += abs(product)
    observer.radius = observer.contraction * observer.radius + math.sqrt(total)


@kernel
def publish(shield: Record) -> None:
    """Make the ellipsoid the shield's error set."""
    belief = shield.belief
    belief.round = True
    for i in range(len(belief.estimate)):
        for k in range(len(belief.estimate)):
            belief.generators[i, k] = shield.observer.radius * shield.observer.factor[i, k]
    measure_widths(belief)
