"""Find noise and a disturbance under which the model gives exactly the recorded samples.

The result depends on the one episode alone, which the stated risk relies on.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safeshield_agents.data.episodes import Episode
from safeshield_agents.data.model import Model

_ROUNDING, _SINGLE = 1e-9, 2.0**-23  # relative; the shield allows as much
_NUDGE = 1e-3
_CHUNK = 2**19  # numbers in a batch of nudged states
_REWEIGHTINGS, _CORRECTIONS = 16, 30


class Explanation(NamedTuple):
    """Sizes, with a row for each sample or for the period after it. They are 0 where data are missing."""

    noise: np.ndarray
    disturbance: np.ndarray
    """The largest size within the period: a column for each entry, or one for the norm."""
    reading_rest: np.ndarray
    """For each channel, the error that no noise explains."""
    state_rest: np.ndarray
    """For each state, the rate of error that no disturbance explains."""
    mean_disturbance: np.ndarray
    """As `disturbance`, for its mean over the period."""
    unsteady: np.ndarray
    """For each state, the rate of error that this mean leaves."""
    used: np.ndarray
    """Whether the period's states and input were all recorded."""


def explain(model: Model, episode: Episode, in_ball: bool) -> Explanation:
    """The explanation of an episode. `in_ball` says that the disturbance's size is its norm."""
    system = model.system
    inputs = episode.plant_inputs(system)
    measurements = episode.readings_of_states(system)
    model.reset_parameters()
    with np.errstate(all="ignore"):
        model.choose_steps(episode.states, inputs)
        states = model.with_internal_states(episode.states, inputs)
        known = ~np.isnan(states).any(axis=1)
        after = states[1:] - episode.input_effects
        used = known & np.append(~np.isnan(after).any(axis=1), False) & ~np.isnan(inputs).any(axis=1)
        rows, samples = np.flatnonzero(used), np.flatnonzero(known)
        predicted = model.advance(states[rows], inputs[rows])
        sensor = model.reading_error(0 * states[samples, :1], states[samples])
        for at, values in ((rows, predicted), (samples, sensor + model.noise_gain(states[samples]).sum(2))):
            if (undefined := ~np.isfinite(values).all(axis=1)).any():
                raise ValueError(
                    f"The model is undefined at {episode.where(at[undefined][0])}, where the state is "
                    f"{states[at[undefined][0]].tolist()}. Check the order and the units of the states."
                )
        model.fit_parameters(states, inputs[:-1], measurements, episode.input_effects)

        size, entries = system.disturbance_gain.shape
        widths = (1 if in_ball else entries, size) * 2
        motion = [np.zeros((len(states), width)) for width in widths]
        single = np.array_equal(episode.states.astype(np.float32), episode.states, equal_nan=True)
        batch = max(_CHUNK // (size * (model.pieces * entries + size)), 1)
        for part in np.array_split(rows, 1 + len(rows) // batch) if len(rows) else ():
            found = _disturbance(model, states[part], inputs[part], after[part], in_ball, single)
            for whole, values in zip(motion, found, strict=True):
                whole[part] = values
        noise, reading_rest = _noise(model, states, measurements)
    disturbance, state_rest, mean, unsteady = motion
    return Explanation(noise, disturbance, reading_rest, state_rest, mean, unsteady, used)


def _noise(model: Model, states: np.ndarray, measurements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The noise of least norm, and what it leaves of each reading."""
    errors = model.reading_error(measurements, states)
    gains = model.noise_gain(states)
    lost = np.isnan(errors) | np.isnan(gains).any(axis=2)
    errors[lost], gains[lost] = 0, 0
    constant = (gains == gains[0]).all()
    noise = (np.linalg.pinv(gains[:1] if constant else gains) @ errors[..., None])[..., 0]
    rest = np.abs(errors - (gains @ noise[..., None])[..., 0])
    return np.abs(noise), np.where(rest > _SINGLE * np.abs(measurements) + _ROUNDING, rest, 0)


def _disturbance(
    model: Model, before: np.ndarray, inputs: np.ndarray, after: np.ndarray, in_ball: bool, single: bool
) -> tuple[np.ndarray, ...]:
    """Shoot from each sample to the next. Returns the four fields of `Explanation` that are of the motion.

    Errors are expressed as the steady rates that would cause them. The disturbance takes on those of the
    states that it reaches, and the rest stays a rate of its own.
    """
    count, dt = len(before), model.system.dt
    undisturbed = model.advance(before, inputs)
    change = np.abs(model.state_error(after, before))
    rounding = (_SINGLE if single else _ROUNDING) * np.abs(after) + _SINGLE * change + _ROUNDING
    to_rates, effects = _linearise(model, before, inputs, undisturbed)
    rates = _apply(to_rates, model.state_error(after, undisturbed))
    solver = _least_peak_solver(effects, rates, _reached(effects, dt), in_ball)

    shape, flat = effects[:, 0].shape, effects.reshape(count, effects.shape[1], -1)
    for attempt in range(2 * _CORRECTIONS):
        values = _apply(solver, rates)
        rest = rates - _apply(flat, values)
        miss = model.state_error(after, model.advance(before, inputs, values.reshape(shape), rest))
        astray = ~(np.abs(miss) <= rounding / 10).all(axis=1)
        if not astray.any():
            break
        rates[astray] += _apply(to_rates, miss)[astray]
        if attempt == _CORRECTIONS:  # Far from linear: leave it all to the rates of their own.
            solver[astray] = 0
            rates[astray] = _apply(to_rates, model.state_error(after, undisturbed))[astray]
    else:
        raise ValueError(
            f"No disturbance was found that takes the state from {before[astray][0].tolist()} to "
            f"{after[astray][0].tolist()} in one period. Check dt and the order of the states, declare any "
            "angle that wraps round in `angles`, and cut episodes where the plant is reset."
        )
    disturbance = values.reshape(shape)
    mean = disturbance.mean(axis=1)
    unsteady = rates - rest - _apply(effects.sum(axis=2), mean)
    rest, unsteady = (
        np.where(np.abs(rate) * dt > 2 * rounding, np.abs(rate), 0) for rate in (rest, unsteady)
    )
    return _sizes(disturbance, in_ball).max(axis=1), rest, _sizes(mean, in_ball), unsteady


def _linearise(
    model: Model, before: np.ndarray, inputs: np.ndarray, undisturbed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The map from an error after a period to its steady rate, and that rate for each piece of d."""
    size, entries = model.system.disturbance_gain.shape
    shape = (len(before), size + model.pieces * entries)
    nudges = np.broadcast_to(_NUDGE * np.eye(shape[1]), (*shape, shape[1]))
    nudged = model.advance(
        np.broadcast_to(before[:, None], (*shape, size)),
        inputs[:, None],
        nudges[..., size:].reshape(*shape, model.pieces, entries),
        nudges[..., :size],
    )
    slopes = np.nan_to_num((nudged - undisturbed[:, None]) / _NUDGE).swapaxes(1, 2)
    to_rates = np.linalg.inv(slopes[..., :size] + 1e-12 * model.system.dt * np.eye(size))
    return to_rates, (to_rates @ slopes[..., size:]).reshape(len(before), size, model.pieces, entries)


def _reached(effects: np.ndarray, dt: float) -> list[int]:
    """The states that the disturbance can steer apart from each other, those it moves most coming first."""
    rows = effects.reshape(*effects.shape[:2], -1)
    lengths = np.linalg.norm(rows, axis=2)
    typical, steady = lengths.mean(axis=0), np.linalg.norm(effects.sum(axis=2), axis=2).mean(axis=0)
    chosen: list[int] = []
    for state in np.argsort(-typical):
        direct = steady[state] > typical[state] / 2 and typical[state] > 1e-6 * typical.max()
        if direct or typical[state] > 1e-3 * dt * typical.max():
            independent = np.linalg.norm(rows[:, state], axis=1)
            if independent.mean() > 0.02 * typical[state]:
                chosen.append(int(state))
                unit = (
                    rows[:, state]
                    / np.where(independent > 1e-6 * lengths[:, state], independent, np.inf)[:, None]
                )
                rows = rows - _apply(rows, unit)[..., None] * unit[:, None]
    return chosen


def _least_peak_solver(
    effects: np.ndarray, rates: np.ndarray, states: list[int], in_ball: bool
) -> np.ndarray:
    """For each period, a matrix that takes rates to a disturbance that has them on `states`.

    It is a weighted least-squares solution. Lawson's reweighting moves it towards the least peak.
    """
    count, size, pieces, entries = effects.shape
    solver = np.zeros((count, pieces * entries, size))
    if not states:
        return solver
    rows = effects[:, states].reshape(count, len(states), -1)
    scales = 1 / np.linalg.norm(rows, axis=2).mean(axis=0)
    rows = rows * scales[:, None]
    weights, active = np.ones((count, pieces, entries)), np.arange(count)
    for _ in range(_REWEIGHTINGS):
        weighted = (rows[active] / weights[active].reshape(len(active), 1, -1)).swapaxes(1, 2)
        inverse = np.linalg.inv(rows[active] @ weighted + 1e-13 * np.eye(len(states)))
        solver[np.ix_(active, np.arange(pieces * entries), np.array(states))] = weighted @ inverse * scales
        disturbance = _apply(solver, rates).reshape(count, pieces, entries)
        sizes = _sizes(disturbance, in_ball) + 1e-300
        floor = _sizes(disturbance.mean(axis=1), in_ball).max(axis=0)  # No peak can get below this.
        active = np.flatnonzero((sizes.max(axis=1) > 1.001 * floor + 1e-300).any(axis=1))
        if not len(active):
            break
        renewed = weights[active] * sizes[active]
        weights[active] = np.maximum(renewed / renewed.mean(axis=1, keepdims=True), 1e-3)
    return solver


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _sizes(vectors: np.ndarray, in_ball: bool) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1, keepdims=True) if in_ball else np.abs(vectors)
