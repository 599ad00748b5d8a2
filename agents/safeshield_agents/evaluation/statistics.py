"""Estimates with 95% confidence intervals, for rates and for scores over seeds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from safeshield_envs.episodes.rates import TAIL, Estimate, percent, proportion

__all__ = [
    "NO_CLAIM",
    "Estimate",
    "certified_share",
    "interquartile_mean",
    "percent",
    "pooled_rate",
    "proportion",
]

NO_CLAIM = "no claim"  # in place of a share of steps certified, for a shield that promises nothing

_RESAMPLES = 10_000


def certified_share(summaries: Sequence[Mapping[str, Any]]) -> str:
    """The share of all their steps, from stored summaries. An older one has no `claims`."""
    if not all(each.get("claims", each["uncertified_rate"] < 1) for each in summaries):
        return NO_CLAIM
    return percent(1 - pooled_rate(summaries, "uncertified_rate"))


def pooled_rate(summaries: Sequence[Mapping[str, Any]], key: str) -> float:
    """A figure that stored summaries give a step, over all their steps. It is 0 where one lacks it."""
    total = sum(each.get(key, 0.0) * each["steps"] for each in summaries)
    return total / sum(each["steps"] for each in summaries)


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
    low, high = np.quantile(stats.trim_mean(resamples, 0.25, axis=1), [TAIL, 1 - TAIL])
    return Estimate(value, float(low), float(high))
