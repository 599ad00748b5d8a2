"""Approach 2 (the paper's Theorems 2 and 3): one input that is safe for every state in the error set."""

from safeshield._native import Record, kernel
from safeshield.approaches.baseline import decay
from safeshield.approaches.hold import hold_bounds, set_row


@kernel
def rows(shield: Record) -> None:
    """a + Σ min(b⁻δ, b⁺δ) ≥ 0, where a ≤ ψ + α(h) − κ(h)·‖L_gd h‖·d̄, less the change within the period."""
    for i in range(shield.count):
        barrier = shield.barriers[i]
        bounds = hold_bounds(shield, barrier, barrier.alpha)
        # After a certified period the true h is at least 0, even if some states of the error set's is not.
        level = max(bounds.h, 0.0) if shield.invariant else bounds.h
        linear = max(bounds.joint, bounds.rate + barrier.alpha * level)
        set_row(shield, barrier, linear + _credit(shield, barrier, level) - bounds.loss)


@kernel
def _credit(shield: Record, barrier: Record, level: float) -> float:
    """What a nonlinear α and a κ below 1 add. With the linear part, never more than h/Δ."""
    if not barrier.curves:
        return 0.0
    credit = decay(shield, barrier, level) - barrier.alpha * level
    if level <= 0:
        return min(credit, 0.0)
    credit += (1 - shield.lie.kappa) * shield.lie.push.high
    return min(credit, (1 / shield.plant.dt - barrier.alpha) * level)
