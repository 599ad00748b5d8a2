"""What a set of residuals shows, and how far a bound drawn from them can be trusted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safeshield_agents.calibration.reading import Log
from safeshield_agents.calibration.residuals import Residuals

AXES = "xyz"
WELL_EXCITED = 0.7
_BLOCK = 1.0  # s
_SPLITS = 200
_GAPS_LISTED = 5


class Evidence(NamedTuple):
    """What some logs show. Each array has an entry an axis."""

    seconds: float
    peak: np.ndarray
    """The largest model error, in m/s²."""
    peak_at: list[str]
    """The file and line of that error."""
    excitation: np.ndarray
    """The share of the possible range that the commands used, for both acceleration and jerk."""
    block_peaks: np.ndarray
    """The largest error in each second of flight, a row for each."""


def gather(flights: Sequence[tuple[Log, Residuals]], acceleration_limit: float) -> Evidence:
    """Pool the residuals of several logs."""
    pooled = Residuals(*map(np.concatenate, zip(*(found for _, found in flights), strict=True)))
    source = np.repeat(np.arange(len(flights)), [len(found.lines) for _, found in flights])
    sizes = np.abs(pooled.errors)
    # The attitude loop's error grows with the jerk, (u − a)/τ, which is largest on a full reversal.
    reversal = np.abs(pooled.commands - pooled.filtered).max(axis=0)
    _, block_starts = np.unique(np.cumsum(pooled.durations) // _BLOCK, return_index=True)
    return Evidence(
        seconds=float(pooled.durations.sum()),
        peak=sizes.max(axis=0),
        peak_at=[f"{flights[source[i]][0].path}, line {pooled.lines[i]}" for i in sizes.argmax(axis=0)],
        excitation=np.minimum(reversal, np.ptp(pooled.filtered, axis=0)) / (2 * acceleration_limit),
        block_peaks=np.maximum.reduceat(sizes, block_starts),
    )


def repeatability(evidence: Evidence, margin: float, seed: int) -> float:
    """How often the bound from a random half of the seconds covers the other half, on every axis."""
    blocks = evidence.block_peaks
    if len(blocks) < 2:
        return 0.0
    rng = np.random.default_rng(seed)
    halves = (np.array_split(blocks[rng.permutation(len(blocks))], 2) for _ in range(_SPLITS))
    return float(np.mean([(margin * a.max(axis=0) >= b.max(axis=0)).all() for a, b in halves]))


def log_warnings(log: Log, window: float) -> list[str]:
    """What one log leaves unseen."""
    found = []
    if log.gaps:
        more = f"; and {len(log.gaps) - _GAPS_LISTED} more" if len(log.gaps) > _GAPS_LISTED else ""
        found.append(
            f"{log.path} has gaps, and the rows just after each are left out while the command filter "
            f"settles: {'; '.join(log.gaps[:_GAPS_LISTED])}{more}."
        )
    if log.has_positions:
        found.append(
            f"From the positions in {log.path}, the error is a mean over {window:g} s. That hides shorter "
            f"peaks, and each millimetre of position noise adds up to {0.016 / window**2:.2g} m/s². Log "
            "accelerations if you can."
        )
    return found


def bound_warnings(evidence: Evidence, bound: np.ndarray, acceleration_limit: float) -> list[str]:
    """Reasons not to rely on `bound`."""
    found = []
    gentle = [
        f"{AXES[i]} ({share:.0%})" for i, share in enumerate(evidence.excitation) if share < WELL_EXCITED
    ]
    if gentle:
        found.append(
            f"Too little excitation on {', '.join(gentle)}; {WELL_EXCITED:.0%} is needed. A learning agent "
            f"will exceed this bound. Record commands that switch between ±{acceleration_limit:g} m/s² on "
            "every axis, some held for a second."
        )
    if bound.max() >= acceleration_limit:
        found.append(
            f"The bound reaches the acceleration limit of {acceleration_limit:g} m/s², so no shield can "
            f"brake with it. Check the units, --command-lag, and {evidence.peak_at[bound.argmax()]} for a "
            "crash or a glitch."
        )
    return found


def excess_warnings(held_out: Evidence, bound: np.ndarray) -> list[str]:
    """A warning for each axis on which held-out flight exceeds `bound`."""
    return [
        f"The bound on {AXES[i]} does not hold: the error is {held_out.peak[i]:.3f} m/s² at "
        f"{held_out.peak_at[i]}. Add such flight to the logs that set it, or raise --margin."
        for i in np.flatnonzero(held_out.peak > bound)
    ]
