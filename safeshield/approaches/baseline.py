"""The ordinary CBF-QP (Ames et al., 2017), which takes the estimate for the truth."""

import math

from safeshield._native import Record, call, kernel
from safeshield.bounds import intervals


@kernel
def rows(shield: Record) -> None:
    for i in range(shield.count):
        barrier = shield.barriers[i]
        call(barrier.enclose, (shield, barrier))
        row_at_estimate(shield, barrier)


@kernel
def row_at_estimate(shield: Record, barrier: Record) -> None:
    """L_f h + L_g h·u + α(h) ≥ 0 at the estimate. A barrier that is undefined there gives no row."""
    lie = shield.lie
    total = barrier.offset = lie.rate + decay(shield, barrier, lie.h)
    for i in range(len(lie.effects)):
        total += lie.effects[i]
    if not math.isfinite(total):
        shield.bounded, barrier.offset = False, 0.0
    for i in range(len(lie.effects)):
        effect = lie.effects[i] if math.isfinite(total) else 0.0
        intervals.store(barrier.slopes[i], (effect, effect))


@kernel
def decay(shield: Record, barrier: Record, level: float) -> float:
    """α(level). It leaves κ(level) in `lie.kappa`."""
    shield.lie.level, shield.lie.alpha, shield.lie.kappa = level, 0.0, 1.0
    if barrier.curves:
        call(barrier.curves, (shield,))
    return barrier.alpha * level + shield.lie.alpha
