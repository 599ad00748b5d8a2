"""The state of rest that is nearest to the start, and whether a linear tracker can hold the plant there."""

import numpy as np
from scipy import optimize

from safeshield.approaches.predictive.nonlinear.design.bench import Bench, Sample
from safeshield.native import raw

_PULL = 1e-5  # towards the start, which picks one rest from many
_STILL = 1e-7  # the most that a state of rest moves in a period, in units
_MARGINAL = 1e-7  # a mode that shrinks by less in a period does not die away


def find_rest(bench: Bench, units: np.ndarray) -> Sample | None:
    """A rest within the constraints, by least squares from the start. `units` has one for each of (X, u)."""
    size, box = bench.size, raw(bench.model.input_box)
    start = bench.model.home.copy()
    low = (np.r_[np.full(size, -np.inf), box["low"]] - start) / units
    high = (np.r_[np.full(size, np.inf), box["high"]] - start) / units

    def residuals(change: np.ndarray, pull: float) -> np.ndarray:
        sample = bench.stand(start + units * change)
        knot, faces = sample.knots[0], sample.faces[0]
        steps = (knot["following"] - knot["point"][:size]) / units[:size]
        depths = np.minimum(faces["value"] / (np.abs(faces["gradient"]) @ units[: bench.steered] + 1e-300), 0)
        return np.nan_to_num(np.r_[steps, depths, pull * change], nan=1e6, posinf=1e6, neginf=-1e6)

    change = np.clip(0.0, low + 1e-3, high - 1e-3)
    for pull in (1e3 * _PULL, _PULL, _PULL * _STILL):
        tolerances = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
        change = optimize.least_squares(residuals, change, bounds=(low, high), args=(pull,), **tolerances).x
    is_rest = np.abs(residuals(change, 0.0)).max() < _STILL
    return bench.stand(start + units * change) if is_rest else None


def can_be_held(rest: Sample, units: np.ndarray) -> bool:
    """Whether each mode that does not die away answers to an input, and shows in a reading.

    That is Hautus's test, of stabilisability and detectability.
    """
    knot = rest.knots[0]
    size = len(knot["following"])
    step = knot["step"] * units / units[:size, None]
    sensor = knot["sensor"] * units[:size]
    sensor /= np.abs(sensor).max(axis=1, keepdims=True) + 1e-300
    for mode in np.linalg.eigvals(step[:, :size]):
        shifted = step[:, :size] - mode * np.eye(size)
        for pencil in (np.hstack([shifted, step[:, size:]]), np.vstack([shifted, sensor])):
            if abs(mode) > 1 - _MARGINAL and np.linalg.svd(pencil, compute_uv=False)[-1] < 1e-5:
                return False
    return True
