"""Estimates with 95% confidence intervals, for rates and for scores over seeds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

NO_CLAIM = "no claim"  # in place of a share of steps certified, for a shield that promises nothing

_TAIL = 0.025  # on each side of a 95% interval
_RESAMPLES = 10_000


class Estimate(NamedTuple):
    """A value and the ends of its confidence interval."""

    value: float
    low: float
    high: float

    def as_percent(self) -> str:
        """For example "0% (0 to 1.83)". An end within 0.01% of none or all is moved outwards to it."""
        ends = (self.low if self.low >= 1e-4 else 0.0, self.high if self.high <= 1 - 1e-4 else 1.0)
        low, high = (percent(end).removesuffix("%") for end in ends)
        return f"{percent(self.value)} ({low} to {high})"


def percent(share: float) -> str:
    """Three significant digits, or as many more as keep a share below 1 from reading 100%."""
    digits = 3
    while share < 1 and round(100 * share, digits - 2) == 100:
        digits += 1
    return np.format_float_positional(100 * share, digits, unique=False, fractional=False, trim="-") + "%"


def certified_share(summaries: Sequence[Mapping[str, Any]]) -> str:
    """The share of all their steps, from stored summaries. An older one has no `claims`."""
    if not all(each.get("claims", each["uncertified_rate"] < 1) for each in summaries):
        return NO_CLAIM
    return percent(1 - pooled_rate(summaries, "uncertified_rate"))


def pooled_rate(summaries: Sequence[Mapping[str, Any]], key: str) -> float:
    """A figure that stored summaries give a step, over all their steps. It is 0 where one lacks it."""
    total = sum(each.get(key, 0.0) * each["steps"] for each in summaries)
    return total / sum(each["steps"] for each in summaries)


def proportion(count: int, trials: int, groups: int | None = None) -> Estimate:
    """The rate `count / trials` with its exact two-sided (Clopper-Pearson) interval.

    If the trials fall into `groups` that are independent of each other but not within, such as episodes
    that share a seed, the interval is as wide as for one trial a group.
    """
    if not 0 <= count <= trials or trials < 1:
        raise ValueError(f"a rate needs 0 <= count <= trials and at least one trial, got {count} of {trials}")
    rate, size = float(count / trials), groups or trials
    hits, misses = rate * size, (1 - rate) * size
    low = stats.beta.ppf(_TAIL, hits, misses + 1) if count > 0 else 0.0
    high = stats.beta.isf(_TAIL, hits + 1, misses) if count < trials else 1.0
    return Estimate(rate, float(low), float(high))


def interquartile_mean(scores: ArrayLike, seed: int = 0) -> Estimate:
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
    low, high = np.quantile(stats.trim_mean(resamples, 0.25, axis=1), [_TAIL, 1 - _TAIL])
    return Estimate(value, float(low), float(high))
