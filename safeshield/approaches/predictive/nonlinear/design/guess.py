"""First guesses, from the errors of one period at one point: units, weights, and an observer's error."""

from typing import NamedTuple

import numpy as np

from safeshield.approaches.predictive.nonlinear.design import refusals, weights
from safeshield.approaches.predictive.nonlinear.design.bench import Bench, Sample
from safeshield.native import raw

_GLIMPSE = 10  # periods over which errors are summed for a guess of the tube
_SETTLING = 150  # periods after which an observer is taken to have settled
_FEEDBACK = 0.1  # of its range: a guess of an input's tube
_PROCESS_WEIGHT = 4.0  # A steady push does more harm than white noise of its size.
_STIRRED = 2e-4  # of its range: an error of each input, for the guesses alone
_NUDGE = 0.15  # of its range
TINY = 1e-4  # of the widest state's: the guess for a state that nothing disturbs


class Guess(NamedTuple):
    units: np.ndarray  # for each of (X, u)
    logarithms: list[np.ndarray]  # of the weights: some to choose from
    error_box: np.ndarray  # the half-widths of an observer's error in X
    pulse: np.ndarray  # a row a period: what one period of each input's whole range does to |X|


def input_units(bench: Bench, point: np.ndarray) -> np.ndarray:
    """Each input's range. Without one, the input that moves some state by 1 in `_GLIMPSE` periods."""
    box = raw(bench.model.input_box)
    step = bench.stand(point).knots[0]["step"]
    effects = _GLIMPSE * np.abs(step[: bench.steered, bench.steered :][:, : len(box)]).max(axis=0)
    ranges = box["high"] - box["low"]
    return np.where(np.isfinite(ranges), ranges, 1 / np.where(effects > 0, effects, 1.0))


def guess(bench: Bench, point: np.ndarray) -> Guess:
    """At a point (X, u). It raises a `Refusal` if the model has no bound there."""
    steered, input_unit = bench.steered, bench.model.input_unit
    process, noise = _errors_of_a_period(bench, point)
    knot = bench.knots[0]
    motion = knot["step"][:, : bench.size]
    powers = [np.linalg.matrix_power(motion, k) for k in range(_GLIMPSE)]
    pulse = np.array([np.abs(power @ knot["step"][:, bench.size :]) @ input_unit for power in powers])
    # With no disturbance at all, a Kalman filter would stop listening to its sensor.
    process[:steered] += (
        _STIRRED * np.abs(knot["step"][:steered, steered:][:, : len(input_unit)]) @ input_unit
    )
    error_box = _observer_error(motion, knot["sensor"], process, noise)
    error_box[steered:] = 0.0
    tube = error_box + sum(np.abs(power) @ process for power in powers)
    tube = np.maximum(tube, TINY * tube[:steered].max())
    tube[steered:] = np.resize(input_unit, bench.size - steered)  # The inputs in flight have paid already.
    # A tube is as wide as its errors make it, or as the tracker's own input does. Either may be the greater.
    driven = np.maximum(tube, _FEEDBACK * pulse.sum(axis=0) / 2)
    is_state = np.arange(bench.size) < steered
    logarithms = [
        2
        * np.log(
            np.r_[
                1 / units, 1 / (_FEEDBACK * input_unit), np.maximum(process, floor * tube * is_state), noise
            ]
        )
        for units, floor in ((tube, 1e-3), (driven, 3e-2))
    ]
    return Guess(np.r_[driven, _FEEDBACK * input_unit], logarithms, error_box, pulse)


def nudged_paths(bench: Bench, point: np.ndarray, steps: int) -> list[Sample]:
    """Paths from a point (X, u) on which the inputs go one way and then back, whatever the constraints."""
    size, unit, box = bench.size, bench.model.input_unit, raw(bench.model.input_box)
    paths = []
    for signs in (np.ones(len(unit)), -((-1.0) ** np.arange(len(unit)))):
        state, knots = point[:size], []
        for k in range(steps + 1):
            nudge = _NUDGE * signs * unit * (1 if 2 * k < steps else -1)
            knots.append(bench.stand(np.r_[state, np.clip(point[size:] + nudge, box["low"], box["high"])]))
            state = knots[-1].knots["following"][0]
        paths.append(
            Sample(np.concatenate([k.knots for k in knots]), np.concatenate([k.faces for k in knots]))
        )
    return paths


def _errors_of_a_period(bench: Bench, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The half-widths of what one period adds to a known X, and to the reading."""
    model, size = bench.model, bench.size
    has_tail, model.has_tail = model.has_tail, False
    bench.error_box = np.zeros(size)
    weights.apply(bench, np.zeros(2 * size + len(model.input_unit) + len(model.wrapped)))
    sample = bench.stand(point, 1)
    sample.knots["point"][1, :size] = sample.knots["following"][0]
    bench.check(sample)
    model.has_tail = has_tail
    if not bench.tube.bounded:
        raise refusals.undefined(bench)
    return bench.widths["deviation"][1, :size] + 1e-12, bench.widths["surprise"][1].copy()


def _observer_error(
    motion: np.ndarray, sensor: np.ndarray, process: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The worst error of a Kalman filter on the linear model, from the start until it has settled."""
    covariance, generators = np.zeros_like(motion), np.zeros((len(motion), 0))
    for _ in range(_SETTLING):
        covariance = motion @ covariance @ motion.T + _PROCESS_WEIGHT * np.diag(process**2)
        gain = np.linalg.solve(sensor @ covariance @ sensor.T + np.diag(noise**2), sensor @ covariance).T
        unexplained = np.eye(len(motion)) - gain @ sensor
        covariance = unexplained @ covariance
        generators = np.hstack([unexplained @ motion @ generators, unexplained * process, gain * noise])
    return np.abs(generators).sum(axis=1)
