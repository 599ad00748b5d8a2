"""Estimates with confidence intervals, for rates and for scores over seeds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

CONFIDENCE = 0.95
_RESAMPLES = 10_000


class Estimate(NamedTuple):
    """A value and the ends of its confidence interval."""

    value: float
    low: float
    high: float

    def as_percent(self) -> str:
        """For example "0% (0 to 1.83)"."""
        return f"{100 * self.value:.3g}% ({100 * self.low:.3g} to {100 * self.high:.3g})"


def proportion(count: int, trials: int, confidence: float = CONFIDENCE) -> Estimate:
    """The rate `count / trials` with its exact two-sided (Clopper-Pearson) interval.

    The trials must be independent: use it for episodes, not for the steps within them.
    """
    if not 0 <= count <= trials or trials < 1:
        raise ValueError(f"a rate needs 0 <= count <= trials and at least one trial, got {count} of {trials}")
    interval = stats.binomtest(int(count), int(trials)).proportion_ci(confidence, method="exact")
    return Estimate(float(count / trials), float(interval.low), float(interval.high))


def interquartile_mean(scores: ArrayLike, confidence: float = CONFIDENCE, seed: int = 0) -> Estimate:
    """The mean of the middle half of `scores`, with a percentile bootstrap interval.

    Give one score for each independent unit, such as a training seed. A single score says nothing about
    spread, so its interval is NaN.
    """
    values = np.asarray(scores, dtype=float)
    if values.ndim != 1 or values.size == 0 or not np.isfinite(values).all():
        raise ValueError(f"scores must be a non-empty list of finite numbers, got {scores!r}")
    value = float(stats.trim_mean(values, 0.25))
    if values.size == 1:
        return Estimate(value, np.nan, np.nan)
    resamples = np.random.default_rng(seed).choice(values, size=(_RESAMPLES, values.size))
    tail = (1 - confidence) / 2
    low, high = np.quantile(stats.trim_mean(resamples, 0.25, axis=1), [tail, 1 - tail])
    return Estimate(value, float(low), float(high))
