"""Slow channels as a change of the estimator's model (predictive-proof.md, step 11).

A channel that is read at least once in p periods becomes a *virtual* one that is read in every period. That
reads r·x as it was p periods ago, where r is the mean of C·F and C·Fᵖ. So the estimator has p more states, a
shift register of r·x. The true reading was taken a periods after that time, for some a from 1 to p, and the
kernels take off what is known of the difference. What is left is noise, a little disturbance, and the *stray*
(C·Fᵃ − r)·e, which depends on the estimator's own error.
"""

from typing import NamedTuple

import numpy as np

LONGEST_PERIOD = 50
"""A slower channel is left to the shield's observer, since each period costs the tracker a state."""

STRAY_SHARE = 0.95
"""Of its bound, what a plan's stray may take. The rest is for the own filter's rounding."""


class SlowChannel(NamedTuple):
    """`responses` has C·Fᵃ for a from 0 to the period."""

    channel: int
    responses: np.ndarray

    @property
    def period(self) -> int:
        return len(self.responses) - 1

    @property
    def virtual_row(self) -> np.ndarray:
        """r."""
        return (self.responses[1] + self.responses[-1]) / 2

    @property
    def tilts(self) -> np.ndarray:
        """C·Fᵃ − r, for a from 1 to the period."""
        return self.responses[1:] - self.virtual_row

    def stray_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """(widest, bend), for which every |tilt·e| is at most |widest·e| + bend·|e|."""
        widest = self.tilts[-1]
        shares = np.clip(self.tilts @ widest / (widest @ widest + 1e-300), -1, 1)
        return widest, np.abs(self.tilts - np.outer(shares, widest)).max(axis=0)


class EstimatorModel(NamedTuple):
    """The estimator's model: ξ⁺ = F·ξ + …, and y = C·ξ + V·ν. ξ is x, and then the slow channels' registers.

    Attributes:
        leak: Shape (channels, states). By how much a jump of 1 in each period can move a virtual reading.
        strays: For each slow channel, the bound on its stray that V allows for.
    """

    F: np.ndarray
    C: np.ndarray
    V: np.ndarray
    leak: np.ndarray
    slow: tuple[SlowChannel, ...] = ()
    strays: tuple[float, ...] = ()

    def widen(self, matrix: np.ndarray) -> np.ndarray:
        """A matrix with a row for each state, and then rows of 0 for the registers."""
        return (
            np.vstack([matrix, np.zeros((len(self.F) - len(matrix), matrix.shape[1]))])
            if self.slow
            else matrix
        )

    def with_strays(self, bounds: np.ndarray) -> "EstimatorModel":
        """This model, which has none yet, with a further noise for each slow channel."""
        columns = np.eye(len(self.C))[:, [slow.channel for slow in self.slow]] * bounds
        return self._replace(V=np.hstack([self.V, columns]), strays=tuple(bounds.tolist()))


def find_slow(F: np.ndarray, C: np.ndarray, periods: tuple[int, ...]) -> tuple[SlowChannel, ...]:
    """The channels whose period is above 1."""
    return tuple(
        SlowChannel(j, np.array([C[j] @ np.linalg.matrix_power(F, a) for a in range(period + 1)]))
        for j, period in enumerate(periods)
        if period > 1
    )


def extend(plain: EstimatorModel, slow: tuple[SlowChannel, ...], pushes: list[float]) -> EstimatorModel:
    """The model with virtual channels. `pushes` bounds what the disturbance adds to each during a gap."""
    size, registers = len(plain.F), sum(each.period for each in slow)
    F = np.pad(plain.F, (0, registers))
    C = np.pad(plain.C, ((0, 0), (0, registers)))
    leak, first = plain.leak.copy(), size
    for each in slow:
        last = first + each.period - 1
        F[first, :size] = each.virtual_row
        F[first + 1 : last + 1, first:last] = np.eye(each.period - 1)
        C[each.channel] = np.eye(len(F))[last]
        leak[each.channel] = np.abs(each.responses[:-1]).sum(axis=0)
        first = last + 1
    pushed = np.eye(len(C))[:, [each.channel for each in slow]] * pushes
    return EstimatorModel(F, C, np.hstack([plain.V, pushed]), leak, slow)
