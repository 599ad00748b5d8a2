"""The ordinary CBF-QP (Ames et al., 2017), which takes the estimate for the truth."""

from safeshield.approaches.barrier.assembly import BarrierApproach


class Baseline(BarrierApproach):
    """Its rows are `rows.row_at_estimate`, which allows for no error and no disturbance."""

    proves = False
