"""From each episode's peaks to bounds with a distribution-free risk. docs/bounds.md says what it means.

`peaks` has a row for each episode, and a column for each quantity that gets a bound. There are n episodes.

The derivation of `risk` is that of conformal prediction. If at most k of all n + 1 episodes can break the
bounds made from the other n, the risk is at most k/(n + 1), as the next is equally likely to be any of them.

1. Standardise each quantity's peaks by their mean and deviation over the n known episodes. An episode's
   score is its largest standardised peak. Let z be the second highest score, or 0 if that is negative.
2. Now standardise over all n + 1. By the Cauchy–Schwarz inequality, a value of at most z becomes at most
   Z = √(((n + 1)z² + 1)/n). So at most one known episode scores above Z.
3. A new peak t deviations above the known mean becomes t·√(n/(n + 1 + t²)), which exceeds Z once t is above
   T = Z·√((n + 1)/(n − Z²)).
4. Each bound is its mean plus T deviations, or its largest peak if that is more. An episode that breaks one
   has one of the two highest scores, so k = 2.

With few episodes or far outliers, T is above 10 or does not exist, and each bound is just the largest peak.
Only one episode can hold a record, so k is the number of quantities whose peaks vary, plus one (with one
episode, all count). The data choose the case, so the exact statement is: for any r, the chance that
`risk` ≤ r and the next episode breaks a bound is at most r.

`discard=m` ranks episodes by how many of their peaks are above 0, and then by the product of those. That
order of two depends on no third. So the next episode is among the m roughest, or the same m are discarded
with and without it. That gives (m + k)/(n + 1), for an m chosen beforehand.

`risk_95` rests on Tukey's statistically equivalent blocks. Each discarded episode and each bound's record
cuts one of n + 1 blocks from the distribution, and the bounds cover the rest. The share in k blocks is
Beta(k, n + 1 − k). The unexplained errors take one block if all are 0, and else one each; to allow for both
cases, the 97.5% quantile is used.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from safeshield_agents.data.evidence import random_splits

_RANK = 2  # The second highest score sets the bounds, so that one outlier does not widen them all.
_MOST_DEVIATIONS = 10
_DIGITS = 4


def cover(peaks: np.ndarray, discard: int = 0) -> tuple[np.ndarray, float]:
    """Bounds on all but the `discard` roughest rows, and the chance that a further row breaks one."""
    bounds, breakers = _cover_all(np.delete(peaks, roughest(peaks, discard), axis=0))
    return bounds, min((discard + breakers) / (len(peaks) + 1), 1.0)


def confident_risk(count: int, discard: int, declared: int, unexplained: int, confidence: float) -> float:
    """A share of further episodes that the bounds in hand fail no more than, with this confidence.

    Each discarded episode, and the record of each quantity, cuts one of Tukey's statistically equivalent
    blocks from the `count` + 1 into which independent episodes divide the distribution. The bounds cover all
    that is left, and k blocks together have a Beta(k, count + 1 − k) share. `declared` counts the quantities
    that always get a bound. Those that should be 0 take one block if they all are, and else `unexplained`
    blocks. As the data choose between these two cases, each gets half of the chance of error.
    """
    blocks = discard + declared + max(unexplained, 1)
    if blocks > count:
        return 1.0
    return float(special.betaincinv(blocks, count + 1 - blocks, (1 + confidence) / 2))


def roughest(peaks: np.ndarray, count: int) -> np.ndarray:
    """The `count` rows with the most peaks above 0, and then the largest product of those.

    Which of two rows comes first depends on no other row, which the risk relies on.
    """
    products = np.log(np.where(peaks > 0, peaks, 1)).sum(axis=1)
    return np.lexsort([*peaks.T, products, np.count_nonzero(peaks, axis=1)])[::-1][:count]


def _cover_all(peaks: np.ndarray) -> tuple[np.ndarray, int]:
    """The bounds, and how many of these rows and a further one can each break the bounds of the others."""
    count, columns = peaks.shape
    largest = peaks.max(axis=0)
    excess = peaks - peaks.min(axis=0)  # exactly 0 in a column of equal values
    spread = excess.std(axis=0)
    if count > _RANK:
        scores = ((excess - excess.mean(axis=0)) / np.where(spread > 0, spread, np.inf)).max(axis=1)
        threshold = ((count + 1) * max(np.sort(scores)[-_RANK], 0) ** 2 + 1) / count  # Z²
        if (count + 1) * threshold <= _MOST_DEVIATIONS**2 * (count - threshold):
            deviations = np.sqrt((count + 1) * threshold / (count - threshold))
            widened = peaks.min(axis=0) + excess.mean(axis=0) + deviations * spread
            return np.maximum(largest, widened), _RANK
    return largest, min(int(np.count_nonzero(spread)) + 1, columns) if count > 1 else columns


def over_splits(peaks: np.ndarray, count: int, discard: int, splits: int, seed: int) -> tuple[float, float]:
    """Take bounds from `count` random rows, many times: the mean stated risk, and the rate among the rest."""
    results = []
    for chosen, rest in random_splits(len(peaks), count, splits, seed):
        bounds, risk = cover(peaks[chosen], discard)
        results.append((risk, (peaks[rest] > bounds).any(axis=1).mean()))
    stated, measured = np.mean(results, axis=0)
    return float(stated), float(measured)


def outlying(peaks: np.ndarray) -> np.ndarray:
    """Which peaks are over twice their column's upper quartile, and three quartile ranges above it."""
    low, high = np.quantile(peaks, [0.25, 0.75], axis=0, method="lower")
    return (peaks > np.maximum(2 * high, high + 3 * (high - low))) & (len(peaks) >= 4)


def round_up(values: np.ndarray) -> np.ndarray:
    """To four digits. Peaks that differ by rounding alone then tie, and count as no spread."""
    unit = 10.0 ** (np.floor(np.log10(np.where(values > 0, values, 1))) + 1 - _DIGITS)
    return np.vectorize(lambda value: float(f"{value:.{_DIGITS}g}"))(
        np.ceil(values / unit + 1e-3 * (values > 0)) * unit
    )
