"""From each episode's peaks to bounds with a distribution-free risk. docs/bounds.md has the derivation."""

from __future__ import annotations

import numpy as np

_RANK = (
    2  # The score that sets the bounds is the second highest, so that one outlier does not widen them all.
)
_MOST_DEVIATIONS = 10
_DIGITS = 4


def cover(peaks: np.ndarray) -> tuple[np.ndarray, float]:
    """A bound for each column of `peaks`, and the chance that a further row exceeds any of them."""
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
            return np.maximum(largest, widened), _RANK / (count + 1)
    setters = min(np.count_nonzero(spread) + 1, columns) if count > 1 else columns
    return largest, min(int(setters) / (count + 1), 1.0)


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
