"""Approach 1 (the paper's Theorem 1): keep H = h(estimate) − γ·M, the barrier less a margin, above 0.

H at the next sample is the predicted h of the estimate, less the most that the error can take from it:
a lower bound on the true h. Asking H_next − H ≥ −Δ·α(H) is the paper's condition in steps. The last
correction of the estimate enters as its L_p h, and the change of the margin as its γ·dM/dt.
"""

import numpy as np

from safeshield.approaches.barrier.assembly import BarrierApproach
from safeshield.approaches.barrier.decay import decay
from safeshield.approaches.barrier.records import BarrierSettings, HoldBounds, Margin
from safeshield.approaches.base import Request
from safeshield.bounds import intervals
from safeshield.enclosures.lie import Curves, Lie
from safeshield.enclosures.plant import Plant
from safeshield.native import Block, kernel, math, separate
from safeshield.observers import Luenberger
from safeshield.qp.problem import Row
from safeshield.stages.belief import Belief
from safeshield.stages.stage import Design, Stage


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
    carried, h, joint = margin.now, bounds.h, bounds.joint
    if belief.nested:
        # A reading only removes states, so a bound below the foreseen H is the enclosure's slack, and no
        # correction to undo. After a certified period the true h is at least 0, whatever the bound says.
        h = max(h, 0.0) if request.continued else h
        carried, joint = carried if carried < h else h, max(joint, bounds.rate + h / plant.dt)
    margin.reserve = _least_next(plant.dt, barrier, lie, carried, h, curves) / plant.dt
    row.offset = joint - bounds.loss - margin.reserve


@kernel
def simple_offset(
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
    """Remark 3: the same condition on h(estimate) with no margin, for an observer faster than α.

    The margin then shrinks faster than h may. The row still asks H_next ≥ 0, which is the proof.
    """
    h = intervals.middle(lie.h)
    predicted = intervals.middle(lie.rate) + h / plant.dt
    least = _least_next(plant.dt, barrier, lie, margin.now, h, curves)
    margin.reserve = max(least / plant.dt, predicted - bounds.joint)
    row.offset = predicted - bounds.loss - margin.reserve + 0 * bounds.joint  # A NaN must reach the row.


@kernel
def _least_next(
    dt: float, barrier: BarrierSettings, lie: Lie, carried: float, first: float, curves: Curves
) -> float:
    """H − Δ·(α(H) − D), and never below 0. H is `first` if none was carried from the last period.

    The proof needs no D, the disturbance's worst push. It holds H off 0, so that with limited inputs there
    is room for the steps in which a correction cannot be undone.
    """
    level = carried if math.isfinite(carried) else first
    least = level - dt * (decay(barrier, level, curves) - lie.disturbance.high)
    return least if least > 0 and level > 0 else 0.0


class Approach1(BarrierApproach):
    proves = foresees = carries = True
    offset = offset

    def build(self, design: Design, plant: Block[Plant]) -> Stage:
        if not design.observer.input_to_state_stable:
            raise ValueError(
                f"Approach 1 needs an observer with an ISS bound, and {type(design.observer).__name__} has "
                'none. Use approach=2, or observer="membership", "zonotope" or "luenberger".'
            )
        return super().build(design, plant)


class Simple(Approach1):
    offset = simple_offset

    def check(self, design: Design, plant: Block[Plant]) -> None:
        system, observer = design.system, design.observer
        if (
            not isinstance(observer, Luenberger)
            or np.any(system.noise_bound)
            or np.any(system.disturbance_bound)
        ):
            raise ValueError(
                'The observer is too slow for approach="1-simple", which needs an error that decays to 0. '
                "Use approach=1. Or with no noise or disturbance, use observers.Luenberger(rate), with a "
                "rate of twice the largest alpha."
            )
        rate = observer.decay_rate(system, int(plant.first.substeps))
        for barrier in design.barriers:
            if not isinstance(barrier.alpha, float) or barrier.alpha > rate:
                raise ValueError(
                    f'The observer is too slow for approach="1-simple": its error decays at {rate:.3g} /s, '
                    f'and barrier "{barrier.name}" needs a linear alpha no larger, not {barrier.alpha}. '
                    "Raise the observer's rate, lower alpha, or use approach=1."
                )
        super().check(design, plant)
