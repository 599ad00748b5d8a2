"""When data are evidence enough for a bound: the rules that `measure`, `replay` and `calibrate` share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

LEAST_SHARE = 0.5
"""Of what was recorded. A result from less is refused, for the largest error is probably in the rest."""
WELL_EXCITED = 0.7
"""The least `excitation` at which a bound can be expected to hold for a learning agent."""
_LISTED = 5


def excitation(span: np.ndarray, possible_span: np.ndarray | float) -> np.ndarray:
    """The share of its possible range that each input used. It is 1 where that range is 0 or unlimited."""
    limited = np.isfinite(possible_span) & (np.asarray(possible_span) > 0)
    return np.where(limited, np.minimum(span / np.where(limited, possible_span, 1), 1), 1.0)


def random_splits(total: int, count: int, splits: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each of `splits` draws, `count` indices below `total` that set a bound, and the rest to test it."""
    rng = np.random.default_rng(seed)
    for _ in range(splits):
        order = rng.permutation(total)
        yield order[:count], order[count:]


def listed(items: Sequence[object], separator: str = ", ") -> str:
    """The first few items, and how many more there are."""
    more = [f"and {len(items) - _LISTED} more"] if len(items) > _LISTED else []
    return separator.join([*map(str, items[:_LISTED]), *more])
