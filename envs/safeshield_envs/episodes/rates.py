"""Rates with exact 95% confidence intervals."""

from typing import NamedTuple

import numpy as np
from scipy import special

TAIL = 0.025  # on each side of a 95% interval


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


def proportion(count: int, trials: int, groups: int | None = None) -> Estimate:
    """The rate `count / trials` with its exact two-sided (Clopper-Pearson) interval.

    If the trials fall into `groups` that are independent of each other but not within, such as episodes
    that share a seed, the interval is as wide as for one trial a group.
    """
    if not 0 <= count <= trials or trials < 1:
        raise ValueError(f"a rate needs 0 <= count <= trials and at least one trial, got {count} of {trials}")
    rate, size = float(count / trials), groups or trials
    hits, misses = rate * size, (1 - rate) * size
    low = special.betaincinv(hits, misses + 1, TAIL) if count > 0 else 0.0
    high = special.betainccinv(hits + 1, misses, TAIL) if count < trials else 1.0
    return Estimate(rate, float(low), float(high))
