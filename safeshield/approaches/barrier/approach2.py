"""Approach 2 (the paper's Theorems 2 and 3): one input that is safe for every state in the error set."""

from safeshield.approaches.barrier.assembly import BarrierApproach
from safeshield.approaches.barrier.decay import decay
from safeshield.approaches.barrier.records import BarrierSettings, HoldBounds, Margin
from safeshield.approaches.base import Request
from safeshield.barriers import Barrier
from safeshield.enclosures.lie import Curves, Lie
from safeshield.enclosures.plant import Plant
from safeshield.native import kernel, separate
from safeshield.qp.problem import Row
from safeshield.stages.belief import Belief


@separate
def offset(
    plant: Plant,
    barrier: BarrierSettings,
    belief: Belief,
    request: Request,
    lie: Lie,
    bounds: HoldBounds,
    curves: Curves,
    margin: Margin,
    row: Row,
) -> None:
    """a + Σ min(b⁻δ, b⁺δ) ≥ 0, where a ≤ ψ + α(h) − κ(h)·‖L_gd h‖·d̄, less the change within the period."""
    # After a certified period the true h is at least 0, even if that of some states of the error set is not.
    level = max(bounds.h, 0.0) if request.continued else bounds.h
    linear = max(bounds.joint, bounds.rate + barrier.alpha * level)
    credit = _credit(plant.dt, barrier, lie, level, curves)
    row.offset = linear + credit - bounds.loss
    margin.reserve = (1 / plant.dt - barrier.alpha) * level - credit  # what the row would gain at α = 1/Δ


@kernel
def _credit(dt: float, barrier: BarrierSettings, lie: Lie, level: float, curves: Curves) -> float:
    """What a nonlinear α and a κ below 1 add. With the linear part, never more than h/Δ."""
    if not barrier.curves:
        return 0.0
    credit = decay(barrier, level, curves) - barrier.alpha * level
    if level <= 0:
        return min(credit, 0.0)
    credit += (1 - curves.kappa) * lie.disturbance.high
    return min(credit, (1 / dt - barrier.alpha) * level)


class Approach2(BarrierApproach):
    proves = foresees = True
    offset = offset

    def joint_weight(self, barrier: Barrier, dt: float) -> float:
        return barrier.alpha if isinstance(barrier.alpha, float) else 0.0
