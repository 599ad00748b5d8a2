"""States of rest, and whether a linear tracker can hold the plant at one."""

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from safeshield.approaches.predictive.nonlinear.design.bench import Bench, Sample
from safeshield.native import raw

_PULL = 1e-5  # towards the start, which picks one rest from many
_STILL = 1e-7  # the most that a state of rest moves in a period, in units
_FAR_RESTS = 6
_FAR = 0.9  # of the way from home to a limit
_SPARE = 0.1  # of its range: what an input must have left at a rest that is worth tuning for
_MARGINAL = 1e-7  # a mode that shrinks by less in a period does not die away


def find_rest(bench: Bench, start: np.ndarray, units: np.ndarray) -> Sample | None:
    """A rest within the constraints, by least squares from a start (X, u), which has these units."""
    size, box = bench.size, raw(bench.model.input_box)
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


def far_rests(bench: Bench) -> list[Sample]:
    """Rests all over the range of the states in nonlinear terms, as far as plain limits give them one."""
    home = bench.model.home.copy()
    low, high = np.full((2, len(home)), [[-np.inf], [np.inf]])
    for face in bench.stand(home).faces[0]:
        (axes,) = np.nonzero(face["gradient"])
        if len(axes) == 1 and bench.model.curved[axes[0]]:
            end = -face["value"] / face["gradient"][axes[0]]
            low[axes] = np.maximum(low[axes], end if end < 0 else -np.inf)
            high[axes] = np.minimum(high[axes], end if end > 0 else np.inf)
    low, high = (np.nan_to_num(end, posinf=0.0, neginf=0.0) for end in (low, high))
    shares = qmc.Halton(len(home), seed=0).random(_FAR_RESTS)
    starts = home + _FAR * (low + shares * (high - low))
    found = [find_rest(bench, start, bench.units) for start in starts if (high > low).any()]
    return [rest for rest in found if rest is not None and _has_spare_input(bench, rest)]


def _has_spare_input(bench: Bench, rest: Sample) -> bool:
    box, held = raw(bench.model.input_box), rest.knots["point"][0, bench.size :]
    return bool((np.minimum(held - box["low"], box["high"] - held) > _SPARE * bench.model.input_unit).all())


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
