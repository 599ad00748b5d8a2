"""On which side to pass a ball: the side that the last plan took."""

from safeshield.approaches.predictive.online.linalg import add_product, clear
from safeshield.approaches.predictive.online.model import PartGroup
from safeshield.approaches.predictive.online.records import Conditions, GroupState, Guide
from safeshield.native import Floats, Out, items, kernel, math

_LEAST_SHARE = 0.01  # of a coordinate that is left when the tube's width is taken off it
_TINY = 1e-100  # keeps a normal from being 0 at the ball's centre


@kernel
def set_guide(group: PartGroup, state: GroupState, standing: Floats, guide: Out[Guide]) -> None:
    """Trace the last plan's path. If there was none, trace that of the `standing` variables."""
    guide.shift = group.rows_per_period * state.guide_age
    for b in range(len(items(group.bands))):
        band, path = items(group.bands)[b], items(guide.bands)[b]
        if len(items(path.centers)) > 0:  # Only the bands of a ball's coordinates have a guide.
            variables = items(items(state.kept)[band.part].variables)
            if guide.shift < 0:
                variables = standing[items(group.parts)[band.part].first_variable :]
            clear(path.centers)
            add_product(variables, band.nominal, items(path.centers))


@kernel
def suggest_normal(
    group: PartGroup, conditions: Conditions, k: int, s: int, piece: int, guide: Guide
) -> float:
    """Entry s of a vector from ball k's centre to the near corner of the guide's tube, during a piece."""
    side = items(items(group.balls)[k].sides)[s]
    path = items(items(guide.bands)[side.band].centers)
    middle = min(piece + 1 + guide.shift, len(path) - 1) if guide.shift >= 0 else 0
    center = items(items(conditions.balls)[k].offsets)[s] + side.gain * path[middle]
    width = abs(side.gain) * items(items(group.bands)[side.band].steady)[piece]
    return math.copysign(max(abs(center) - width, _LEAST_SHARE * abs(center), _TINY), center)
