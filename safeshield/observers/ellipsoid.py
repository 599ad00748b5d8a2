"""Error sets {e : ‖F⁻¹e‖ ≤ radius}, for a lower-triangular factor F."""

from safeshield.native import Floats, kernel, math, scratch
from safeshield.stages.belief import Generated, measure_widths


@kernel
def factorise(covariance: Floats, factor: Floats) -> None:
    """F·Fᵀ = P, by Cholesky's method."""
    for i in range(len(factor)):
        for k in range(len(factor)):
            entry = covariance[i, k]
            for j in range(min(i, k)):
                entry -= factor[i, j] * factor[k, j]
            if k == i:
                factor[i, k] = math.sqrt(max(entry, 1e-12 * abs(covariance[i, i])))
            else:
                factor[i, k] = entry / factor[k, k] if k < i else 0.0


@kernel
def added_radius(factor: Floats, sources: Floats) -> float:
    """The most that the sources s_j add to the radius is at most sqrt(Σ |F⁻¹s_i · F⁻¹s_j|)."""
    size, count = sources.shape
    white = scratch(sources)
    for j in range(count):
        for i in range(size):
            entry = sources[i, j]
            for k in range(i):
                entry -= factor[i, k] * white[k, j]
            white[i, j] = entry / factor[i, i]
    total = 0.0
    for j in range(count):
        for k in range(count):
            product = 0.0
            for i in range(size):
                product += white[i, j] * white[i, k]
            total += abs(product)
    return math.sqrt(total)


@kernel
def publish(factor: Floats, radius: float, outer: Generated) -> None:
    """Make the ellipsoid the error set."""
    outer.ellipsoid = True
    for i in range(len(factor)):
        for k in range(len(factor)):
            outer.generators[i, k] = radius * factor[i, k]
    measure_widths(outer)
