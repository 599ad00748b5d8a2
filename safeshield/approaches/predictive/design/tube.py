"""How far the true state and input can be from a plan, at every step and for all time."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from safeshield.approaches.predictive.design import linear, tracker

_FORGOTTEN = 1e-5  # what is left of a deviation where the sums stop, and a bound on the rest takes over
_BLOCK = 256  # powers at a time
_BATCH = 2_000_000  # numbers at a time


class Spread(NamedTuple):
    """At step k, each row's deviation is at most direction[k]·e + steady[k] + excess[k]·τ.

    e is the error when the plan was made, and τ how far its first inputs exceed their window. The last entry
    of each array serves all later steps: there, `direction` is to meet the error's half-widths.
    `settling`·σ bounds how far the plan itself is from its equilibrium in those steps, if it ends within the
    terminal box of size σ. `rounding` has shape (rows, sources), and serves every step: what an error of 1 in
    each period adds, for each channel and then each state (step 10).
    """

    direction: np.ndarray
    steady: np.ndarray
    excess: np.ndarray
    settling: np.ndarray
    rounding: np.ndarray


class Contraction(NamedTuple):
    """A norm in which the filter forgets an error. One of norm r is within r·extents, state by state.

    An error within some half-widths has a norm of at most weights·half-widths. A period multiplies the norm
    by at most `rate`, and an excess τ adds at most τ·per_excess. `per_rounding` is the same for each
    source of rounding.
    """

    weights: np.ndarray
    extents: np.ndarray
    rate: float
    per_excess: float
    per_rounding: np.ndarray


class Residual(NamedTuple):
    """Each channel's is within |on_error·e| + steady + τ·per_excess + per_rounding·(the sources' errors)."""

    on_error: np.ndarray
    steady: np.ndarray
    per_excess: np.ndarray
    per_rounding: np.ndarray


class Tube:
    """The deviation's impulse responses, with bounds on all that follows the last one computed.

    Attributes:
        terminal: The terminal box of size σ is |terminal·(X − equilibrium)| ≤ σ.
    """

    def __init__(self, model: linear.Linear, loop: tracker.ClosedLoop, rows: np.ndarray) -> None:
        """`rows` are functions of (X, u) with a room of about 1. They give the terminal box its size."""
        self.model, self.tracker, self.within = model, loop, linear.Within(model)
        self._pushes, self._excess = self.within.disturbance(model.E), self.within.disturbance(model.excess)
        misread = np.pad(loop.L, ((len(loop.cost), 0), (0, 0)))
        self._sources = np.hstack([misread, loop.pushed])  # how each source of rounding enters the deviation
        self._memory, power = tracker.memory(loop.M, _FORGOTTEN)
        self._peak, sums = 0.0, np.zeros(len(power))  # No entry of any power of M is above the peak.
        block = linear.powers(np.eye(len(power)), loop.M, min(self._memory, _BLOCK))
        stride = block[-1] @ loop.M
        for _ in range(self._memory // len(block)):
            self._peak, sums = max(self._peak, np.abs(block).max()), sums + np.abs(block).sum(axis=(0, 2))
            block = block @ stride
        self._total = sums.max() / (1 - _FORGOTTEN)  # bounds the row sums of Σ|Mᵏ|
        length = len(loop.cost)
        self.terminal = np.linalg.cholesky(loop.cost / np.trace(loop.cost) + 1e-7 * np.eye(length)).T
        responses = linear.powers(loop.on_deviation(rows), loop.M, self._memory)[..., :length]
        self.terminal *= np.abs(responses @ np.linalg.inv(self.terminal)).sum(axis=2).max()

    def spread(self, rows: np.ndarray, steps: int) -> Spread:
        """For functions of the deviation, at steps 0 to `steps` and then beyond."""
        loop, count = self.tracker, max(self._memory, steps + 1)
        responses = linear.powers(rows, loop.M, count + 1)
        rest = np.abs(responses[count]).sum(axis=1)
        identity = np.eye(len(loop.M))[None]

        gains = self._noise(responses[:count])
        totals = gains.cumsum(axis=0)
        forever = totals[-1] + self._rest_of_time(responses[count])
        steady = np.vstack([0 * rest, totals[:steps], forever])

        extra = self._pushed(responses[:count], self._excess, 0).cumsum(axis=0)
        lately = extra.copy()  # Only the first delay + 1 periods have the excess.
        lately[self.model.delay + 1 :] -= extra[: -self.model.delay - 1]
        later = (
            lately[steps - 1 :].max(axis=0)
            + rest * self._total * self._pushed(identity, self._excess, 0).max()
        )
        excess = np.vstack([0 * rest, lately[:steps], later])

        def largest(columns: np.ndarray) -> np.ndarray:
            """A bound on each entry of rows·Mᵏ·columns, for all k from `count` on."""
            return np.outer(rest, self._peak * np.abs(columns).sum(axis=0))

        direction = responses[:count] @ loop.placed
        beyond = np.maximum(np.abs(direction[steps:]).max(axis=0), largest(loop.placed))
        corners = identity[0, :, : len(self.terminal)] @ np.linalg.inv(self.terminal)
        settling = np.maximum(
            np.abs(responses @ corners).sum(axis=2).max(axis=0), largest(corners).sum(axis=1)
        )
        rounding = np.abs(responses[:count] @ self._sources).sum(axis=0)
        rounding += np.outer(rest * self._total, np.abs(self._sources).max(axis=0))
        rounding = self._with_leak(rounding)
        direction = np.concatenate([direction[: steps + 1], beyond[None]])
        return Spread(direction, steady, excess, settling, rounding)

    def filtered(self, directions: np.ndarray) -> np.ndarray:
        """The most that all past noise and disturbance can add to the filter's error, in each direction.

        A direction may leave out the registers of slow channels.
        """
        size = len(self.tracker.seen.F)
        count, _ = tracker.memory(self.tracker.M[-size:, -size:], 2 * _FORGOTTEN)
        rows = self.on_error(directions)
        responses = linear.powers(rows, self.tracker.M, min(2 * count, self._memory) + 1)
        return self._noise(responses[:-1]).sum(axis=0) + self._rest_of_time(responses[-1])

    def contraction(self, widths: np.ndarray) -> Contraction:
        """The norm ‖T·e‖ of a Lyapunov function. `widths` are typical of the error, and only shape it."""
        size = len(widths)
        closed, widths = self.tracker.M[-size:, -size:], np.maximum(widths, 1e-3 * widths.max())
        aim = max(np.abs(np.linalg.eigvals(closed)).max(), 0.1) ** 0.7
        levelled = closed * widths / widths[:, None] / aim
        values, axes = np.linalg.eigh(solve_discrete_lyapunov(levelled.T, np.eye(size)))
        T = np.sqrt(np.maximum(values, 1.0))[:, None] * axes.T / widths
        inverse = np.linalg.inv(T)
        added = self._pushed(np.pad(T, ((0, 0), (len(self.terminal), 0))), self._excess, 0)
        rate = float(np.linalg.norm(T @ closed @ inverse, 2))
        weights, extents = np.linalg.norm(T, axis=0), np.linalg.norm(inverse, axis=1)
        per_rounding = self._with_leak(np.linalg.norm(T @ self._sources[-size:], axis=0))
        return Contraction(weights, extents, rate, float(np.linalg.norm(added)), per_rounding)

    def residual(self) -> Residual:
        """How far the readings can be from what the tracker expects, y − β − C·x⁻ = C·(F·e + ω) + V·ν."""
        model, seen = self.model, self.tracker.seen
        prompt = seen.C[:, : len(model.A)]
        pushed = self.within.push(prompt, model.E, model.round)[0]
        return Residual(
            on_error=seen.C @ seen.F,
            steady=pushed + np.abs(seen.V).sum(axis=1),
            per_excess=self.within.push(prompt, model.excess, 0)[0],
            per_rounding=self._with_leak(np.hstack([np.eye(len(prompt)), np.abs(prompt)])),
        )

    def on_error(self, directions: np.ndarray) -> np.ndarray:
        """Functions of the estimate's error, or of its first entries, as functions of the deviation."""
        registers = len(self.tracker.seen.F) - directions.shape[1]
        return np.pad(directions, ((0, 0), (len(self.terminal), registers)))

    def _with_leak(self, gains: np.ndarray) -> np.ndarray:
        """Gains on the sources of rounding. A state's jump also reaches a slow channel's virtual reading."""
        leak = self.tracker.seen.leak
        channels, states = np.split(gains, [len(leak)], axis=-1)
        return np.concatenate([channels, states + channels @ leak], axis=-1)

    def _rest_of_time(self, rows: np.ndarray) -> np.ndarray:
        """A bound on the sum of `_noise` over rows·Mᵏ, for all k."""
        return np.abs(rows).sum(axis=1) * self._total * self._noise(np.eye(len(self.tracker.M))).max()

    def _noise(self, responses: np.ndarray) -> np.ndarray:
        """The most that one period's disturbance and noise add along each of these directions."""
        misread = np.abs(responses @ self.tracker.misread).sum(axis=-1)
        return misread + self._pushed(responses, self._pushes, self.model.round)

    def _pushed(self, responses: np.ndarray, effect: tuple[np.ndarray, np.ndarray], round: int) -> np.ndarray:
        nodes, box = effect
        directions = (responses @ self.tracker.pushed).reshape(-1, len(box))
        total = np.abs(directions) @ box
        batch = max(1, _BATCH // (len(directions) * nodes.shape[2]))
        for first in range(0, len(nodes), batch):
            total += linear.support(directions @ nodes[first : first + batch], round).sum(axis=0)
        return total.reshape(responses.shape[:-1])
