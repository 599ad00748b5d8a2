"""Approach 1 (the paper's Theorem 1): keep H = h(estimate) − γ·M, the barrier less a margin, above 0.

H at the next sample is the predicted h of the estimate, less the most that the error can take from it:
a lower bound on the true h. Asking H_next − H ≥ −Δ·α(H) is the paper's condition in steps. The last
correction of the estimate enters as its L_p h, and the change of the margin as its γ·dM/dt.
"""

import math

from safeshield._native import Record, kernel
from safeshield.approaches.baseline import decay
from safeshield.approaches.hold import hold_bounds, set_row


@kernel
def rows(shield: Record) -> None:
    dt = shield.plant.dt
    for i in range(shield.count):
        barrier = shield.barriers[i]
        bounds = hold_bounds(shield, barrier, 1 / dt)
        barrier.reserve = _least_next(shield, barrier, bounds.h) / dt
        set_row(shield, barrier, bounds.joint - bounds.loss - barrier.reserve)


@kernel
def simple_rows(shield: Record) -> None:
    """Remark 3: the same condition on h(estimate) with no margin, for an observer faster than α.

    The margin then shrinks faster than h may. The row still asks H_next ≥ 0, which is the proof.
    """
    dt = shield.plant.dt
    for i in range(shield.count):
        barrier = shield.barriers[i]
        bounds = hold_bounds(shield, barrier, 1 / dt)
        predicted = shield.lie.rate + shield.lie.h / dt
        barrier.reserve = max(_least_next(shield, barrier, shield.lie.h) / dt, predicted - bounds.joint)
        set_row(shield, barrier, predicted - bounds.loss - barrier.reserve)


@kernel
def _least_next(shield: Record, barrier: Record, first: float) -> float:
    """H − Δ·(α(H) − D), and never below 0. H is `first` if none was carried from the last period.

    The proof needs no D, the disturbance's worst push. It holds H off 0, so that with limited inputs there
    is room for the steps in which a correction cannot be undone.
    """
    level = barrier.carried if math.isfinite(barrier.carried) else first
    least = level - shield.plant.dt * (decay(shield, barrier, level) - shield.lie.push.high)
    return least if least > 0 and level > 0 else 0.0
