"""A part's linear model with bounded errors, and its exact motion over a period."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from safeshield.approaches.predictive.design import sensing

_MOST_NODES = 2048
_STRIDE = 0.1  # the longest step between nodes, in the fastest time constant
PIECES = (1, 2, 4, 8)
"""Into how many pieces a period may be cut. Each piece of a path lies in the hull of three points."""


class Linear(NamedTuple):
    """x′ = A·x + B·u + drift + E·w and y = C·x + bias + V·ν, with time in periods.

    x and u are offsets from an equilibrium of the first `steered` states, in the part's units. Each entry of
    w and ν is within ±1, and the first `round` entries of w are within the unit ball too.
    """

    A: np.ndarray
    B: np.ndarray
    drift: np.ndarray
    E: np.ndarray
    C: np.ndarray
    bias: np.ndarray
    V: np.ndarray
    round: int
    excess: np.ndarray  # more columns for E, for each unit by which an input exceeds its window
    steered: int
    stepped: bool
    delay: int
    periods: tuple[int, ...] = ()  # for each channel, it is read at least once in so many. None given is 1


class Period(NamedTuple):
    """x⁺ = F·x + G·u + spread·drift + a disturbance; and the same for the *plan's state* X.

    X is the steered states, then the inputs in flight, oldest first: X⁺ = ahead·X + lever·u, where u is the
    input that is decided now. `now`·(X, u) is the steered states and the input that is applied now.
    """

    F: np.ndarray
    G: np.ndarray
    spread: np.ndarray
    ahead: np.ndarray
    lever: np.ndarray
    now: np.ndarray
    seen: sensing.EstimatorModel  # the estimator's model


def period(model: Linear) -> Period:
    """The motion from one sample to the next."""
    (size, inputs), steered = model.B.shape, model.steered
    spread = np.eye(size) if model.stepped else integral(model.A, 1.0)
    F, G = np.eye(size) + model.A @ spread, spread @ model.B
    length = steered + model.delay * inputs
    now = np.eye(steered + inputs, length + inputs)
    motion = np.eye(length, length + inputs, inputs)
    motion[:steered] = np.hstack([F[:steered, :steered], G[:steered]]) @ now
    return Period(F, G, spread, motion[:, :length], motion[:, length:], now, _sense(model, F))


def _sense(model: Linear, F: np.ndarray) -> sensing.EstimatorModel:
    plain = sensing.EstimatorModel(F, model.C, model.V, np.zeros(model.C.shape))
    if not (slow := sensing.find_slow(F, model.C, model.periods)):
        return plain
    within = Within(model)
    pushes = [within.push(each.responses[:-1], model.E, model.round)[0].sum() for each in slow]
    return sensing.extend(plain, slow, pushes)


def integral(A: np.ndarray, time: float) -> np.ndarray:
    """∫ exp(A·t) dt from 0 to `time`."""
    size = len(A)
    both = np.zeros((2 * size, 2 * size))
    both[:size, :size], both[:size, size:] = A, np.eye(size)
    return expm(both * time)[:size, size:]


class Within:
    """The motion within a period, on a grid of nodes, with bounds on what happens between the nodes.

    With ρ = A·x + B·u + drift at the sample, x(t) = x + spreads(t)·ρ + ∫ flows(t − τ)·E·w(τ) dτ.
    """

    def __init__(self, model: Linear) -> None:
        self._A = A = 0 * model.A if model.stepped else model.A
        speed = np.abs(np.linalg.eigvals(np.abs(A))).max()
        self.count = min(_MOST_NODES, 2 ** math.ceil(math.log2(max(speed / _STRIDE, 2 * PIECES[-1]))))
        self.step = step = 1 / self.count
        self.flows = powers(np.eye(len(A)), expm(A * step), self.count + 1)
        pieces = self.flows[:-1] @ integral(A, step)
        self.spreads = np.concatenate([0 * pieces[:1], pieces.cumsum(axis=0)])
        self._growth = expm(np.abs(A) * step)  # bounds |exp(A·t)| for t up to a step

    def _bends(self, columns: np.ndarray) -> np.ndarray:
        """For each step, a bound on the trapezoid rule's error in each entry of flows·columns."""
        return (
            np.abs(self.flows[:-1]) @ self._growth @ np.abs(self._A @ self._A @ columns) * self.step**3 / 12
        )

    def disturbance(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A set that holds ∫ flows·columns·w: a copy of w's set for each node, and a box.

        The first has shape (nodes, states, entries of w), and the second is half-widths.
        """
        weights = np.full(self.count + 1, self.step)
        weights[[0, -1]] /= 2
        return weights[:, None, None] * self.flows @ columns, self._bends(columns).sum(axis=(0, 2))

    def push(self, rows: np.ndarray, columns: np.ndarray, round: int) -> tuple[np.ndarray, np.ndarray]:
        """(whole, early): by time t, w has moved rows·x by at most t·whole + early."""
        heights = support(rows @ self.flows @ columns, round)
        gains = (heights[1:] + heights[:-1]) * self.step / 2 + self._bends(columns).sum(axis=2) @ np.abs(
            rows
        ).T
        totals = gains.cumsum(axis=0)
        return totals[-1], (totals - np.arange(self.count)[:, None] * self.step * totals[-1]).max(axis=0)

    def hull(self, rows: np.ndarray, pieces: int) -> tuple[np.ndarray, np.ndarray]:
        """(points, error), for γ(t) = rows·spreads(t).

        On each piece, γ is within `error`, entry by entry, of the parabola whose control points are three
        successive `points`. These have shape (2·pieces + 1, rows, states).
        """
        curve, span = rows @ self.spreads, self.count // pieces
        points = curve[:: span // 2].copy()
        points[1::2] = 2 * points[1::2] - (points[:-1:2] + points[2::2]) / 2
        share = (np.arange(span + 1) / span)[:, None, None]
        third = np.abs(rows @ self._A @ self._A @ self.flows[:-1]) @ self._growth
        error = np.zeros(rows.shape)
        for piece in range(pieces):
            first, middle, last = points[2 * piece : 2 * piece + 3]
            nodes = slice(piece * span, (piece + 1) * span)
            parabola = (1 - share) ** 2 * first + 2 * share * (1 - share) * middle + share**2 * last
            gaps = np.abs(curve[piece * span : (piece + 1) * span + 1] - parabola)
            second = np.abs(rows @ self._A @ self.flows[nodes] - 2 * pieces**2 * (first - 2 * middle + last))
            between = self.step**2 / 8 * (second + self.step * third[nodes])
            error = np.maximum(error, (np.maximum(gaps[1:], gaps[:-1]) + between).max(axis=0))
        return points, error


def support(coefficients: np.ndarray, round: int) -> np.ndarray:
    """The greatest coefficients·w along the last axis, for w as in `Linear`."""
    total = np.abs(coefficients[..., round:]) @ np.ones(coefficients.shape[-1] - round)  # faster than a sum
    return total + np.sqrt(coefficients[..., :round] ** 2 @ np.ones(round)) if round else total


def powers(rows: np.ndarray, matrix: np.ndarray, count: int) -> np.ndarray:
    """rows·matrixᵏ for k below `count`, along a new first axis."""
    stack = rows
    while len(stack) < count * len(rows):
        stack, matrix = np.concatenate([stack, stack @ matrix]), matrix @ matrix
    return stack.reshape(-1, *rows.shape)[:count]
