"""What a set of residuals shows, and how far a bound drawn from them can be trusted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safeshield_agents.data.calibration.checks import Log
from safeshield_agents.data.calibration.residuals import Residuals
from safeshield_agents.data.evidence import WELL_EXCITED, excitation, random_splits

AXES = "xyz"
_BLOCK = 1.0  # s
_SPLITS = 200
_EDGE_EXCESS = 1.5


class Evidence(NamedTuple):
    """What some logs show. Each array has an entry an axis."""

    seconds: float
    recorded_seconds: float
    peak: np.ndarray
    """The largest model error, in m/s²."""
    peak_at: list[str]
    """The file and line of that error."""
    peak_time: np.ndarray
    """How many seconds into its flight it came."""
    inner_peak: np.ndarray
    """The largest error away from the start and the end of each flight; infinite for short flights."""
    excitation: np.ndarray
    """The share of the possible range that the commands used, for both acceleration and jerk."""
    block_peaks: np.ndarray
    """The largest error in each second of flight, a row for each."""


def gather(logs: Sequence[Log], acceleration_limit: float) -> Evidence:
    """Pool the residuals of several logs."""
    pooled = Residuals(*map(np.concatenate, zip(*(log.residuals for log in logs), strict=True)))
    source = np.repeat(np.arange(len(logs)), [len(log.residuals.lines) for log in logs])
    sizes = np.abs(pooled.errors) + pooled.allowance
    inner = sizes[~pooled.at_edge]
    # The attitude loop's error grows with the jerk, (u − a)/τ, which is largest on a full reversal.
    reversal = np.abs(pooled.commands - pooled.filtered).max(axis=0)
    _, block_starts = np.unique(np.cumsum(pooled.durations) // _BLOCK, return_index=True)
    return Evidence(
        seconds=float(pooled.durations.sum()),
        recorded_seconds=sum(log.recorded for log in logs),
        inner_peak=inner.max(axis=0) if len(inner) >= len(sizes) / 2 else np.full(3, np.inf),
        peak=sizes.max(axis=0),
        peak_at=[f"{logs[source[i]].path}, line {pooled.lines[i]}" for i in sizes.argmax(axis=0)],
        peak_time=pooled.times[sizes.argmax(axis=0)],
        excitation=excitation(np.minimum(reversal, np.ptp(pooled.filtered, axis=0)), 2 * acceleration_limit),
        block_peaks=np.maximum.reduceat(sizes, block_starts),
    )


def repeatability(evidence: Evidence, margin: float, seed: int) -> float:
    """How often the bound from a random half of the seconds covers the other half, on every axis."""
    blocks = evidence.block_peaks
    if len(blocks) < 2:
        return 0.0
    halves = random_splits(len(blocks), (len(blocks) + 1) // 2, _SPLITS, seed)
    covered = [(margin * blocks[a].max(axis=0) >= blocks[b].max(axis=0)).all() for a, b in halves]
    return float(np.mean(covered))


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
    at_edge = [
        f"{AXES[i]} at {evidence.peak_at[i]} (elsewhere at most {evidence.inner_peak[i]:.3f} m/s²), "
        f"{evidence.peak_time[i]:.1f} s into it"
        for i in np.flatnonzero(evidence.peak > _EDGE_EXCESS * evidence.inner_peak + 1e-3)
    ]
    if at_edge:
        found.append(
            f"The bound is set near the start or the end of a flight: {'; '.join(at_edge)}. If that is a "
            "take-off or a landing, cut it off with --start and --end."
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
