"""The search for the tracker's weights: those whose tube takes the least room on some sample paths."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safeshield.approaches.predictive.nonlinear.design.bench import Bench, Sample

UNBOUNDED = 1e3
"""The cost of a path whose tube has no bound."""

FULL = 0.9
"""The largest share of a limit's room that a tube at rest may take."""

_THINNESS = 0.3  # the cost of a margin's logarithm, which counts however much room there is
_GENTLENESS = 0.05  # and that of an input's half-width, which counts if the input has no limit
_SMALL = 0.1  # of its range: there is no gain in a narrower one
_HASTE = 0.2  # and that of the tail's memory, with which a step's time grows
_LEAST_GAIN = 1e-4  # in the cost: a smaller one is not worth a move


class Usage(NamedTuple):
    """What a tube takes, and what there is, for each output and then each input limit."""

    margins: np.ndarray
    rooms: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        return self.margins / np.maximum(self.rooms, 1e-3 * self.margins + 1e-300)


def apply(bench: Bench, logarithms: np.ndarray) -> None:
    """Set the weights from their logarithms: the costs of (X, u), and the variances of X and the readings."""
    weights, size = bench.model.weights, bench.size
    parts = np.split(np.exp(logarithms), np.cumsum([size, len(weights.input_cost), size]))
    weights.state_cost[:], weights.input_cost[:], weights.process_variance[:], weights.noise_variance[:] = (
        parts
    )


def measure(bench: Bench, sample: Sample) -> Usage | None:
    """What the tube round a path takes at its widest, or None if it has no bound."""
    bench.check(sample)
    count = len(sample.knots) - (not bench.model.has_tail)
    if bench.tube.bounded < count:
        return None
    normals, bounds = bench.input_limits["normal"], bench.input_limits["bound"]
    input_margins = np.abs(normals) @ bench.widths["deviation"][:count, bench.size :].max(axis=0)
    input_rooms = bounds - normals @ sample.knots["point"][-1, bench.size :]
    margins = np.r_[bench.margins["end"][:count].max(axis=0), input_margins]
    return Usage(margins, np.r_[_rooms(sample.faces[-1]), input_rooms])


def _rooms(faces: np.ndarray) -> np.ndarray:
    """Half the gap from each output to one that faces it, or inf if none does."""
    lengths = np.linalg.norm(faces["gradient"], axis=1) + 1e-300
    normals, distances = faces["gradient"] / lengths[:, None], faces["value"] / lengths
    gaps = np.where(normals @ normals.T < 1e-12 - 1, distances + distances[:, None], np.inf)
    return lengths * gaps.min(axis=1) / 2


def cost(bench: Bench, samples: Sequence[Sample]) -> float:
    """The mean over the paths of a cost that soars as the tube fills any room."""
    total, outputs = 0.0, bench.faces.shape[1]
    for sample in samples:
        usage = measure(bench, sample)
        if usage is None:
            total += UNBOUNDED * (2 - bench.tube.bounded / len(sample.knots))
            continue
        shares = usage.shares
        crowding = -np.log1p(-np.minimum(shares, FULL)) + np.log1p(np.maximum(shares - FULL, 0) / (1 - FULL))
        input_widths = bench.widths["deviation"][bench.tube.bounded - 1, bench.size :]
        total += crowding.sum() / 2 / len(input_widths)
        total += _THINNESS * np.log(usage.margins[:outputs] + 1e-300).mean()
        total += _GENTLENESS * np.log(input_widths + _SMALL * bench.model.input_unit).mean()
        total += _HASTE * np.log(bench.work.checker.tail.memory) if bench.model.has_tail else 0.0
        total += bench.caution * _remainder(bench) if bench.caution else 0.0
    return total / len(samples)


def _remainder(bench: Bench) -> float:
    """The logarithm of the remainder at rest, summed over the states."""
    return float(
        np.log((bench.work.checker.tail.errors.remainder / bench.units[: bench.steered]).sum() + 1e-300)
    )


def scan(bench: Bench, guesses: Sequence[np.ndarray], samples: Sequence[Sample]) -> np.ndarray:
    """The best of a coarse grid round each guess. The inputs' costs change together, as do the noises."""
    size, inputs = bench.size, len(bench.model.input_unit)
    options = []
    for guess, input_change, noise_change in itertools.product(guesses, (0, -3, 3, -6, 6, -9, 9), (0, -3, 3)):
        options.append(guess.copy())
        options[-1][size : size + inputs] += input_change
        options[-1][2 * size + inputs :] += noise_change
    best = min(options, key=lambda option: _try(bench, option, samples))
    apply(bench, best)
    return best


def descend(
    bench: Bench, logarithms: np.ndarray, samples: Sequence[Sample], strides: Sequence[float]
) -> np.ndarray:
    """Coordinate descent, one sweep for each stride. It leaves the best weights in the model."""
    best, least = logarithms, _try(bench, logarithms, samples)
    size, inputs, axes = bench.size, len(bench.model.input_unit), np.eye(len(logarithms))
    in_flight = np.r_[bench.steered : size, size + inputs + bench.steered : 2 * size + inputs]
    directions = [axes[size : size + inputs].sum(axis=0), axes[2 * size + inputs :].sum(axis=0)]
    directions += [*np.delete(axes, in_flight, axis=0)]
    for stride in strides:
        for direction in directions:
            for sign in (1, -1):
                moves = 0
                while moves < 4:
                    trial = best + sign * stride * direction
                    found = _try(bench, trial, samples)
                    if not found < least - _LEAST_GAIN:
                        break
                    best, least, moves = trial, found, moves + 1
                if moves:
                    break
    apply(bench, best)
    return best


def _try(bench: Bench, logarithms: np.ndarray, samples: Sequence[Sample]) -> float:
    apply(bench, logarithms)
    return float(np.nan_to_num(cost(bench, samples), nan=3 * UNBOUNDED))
