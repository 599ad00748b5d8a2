"""A violation as a *cut*: a linear inequality normal·variables ≤ bound, for the planner's program."""

from safeshield.approaches.predictive.online.checker.balls import set_plane
from safeshield.approaches.predictive.online.checker.tube import refine
from safeshield.approaches.predictive.online.model import PartGroup
from safeshield.approaches.predictive.online.planner import qp
from safeshield.approaches.predictive.online.records import Conditions, GroupTube, Planning, Violation
from safeshield.native import Floats, Out, items, kernel, row

_SPARE = 1e-7  # of a room: a cut asks for this much more than its row, so that rounding cannot fail the row
_SLACK_FACTOR = 1.5  # A slack is not linear in the variables, so a cut leaves room for this times the last.


@kernel
def add_cut(
    group: PartGroup,
    conditions: Conditions,
    violation: Violation,
    tube: Out[GroupTube],
    planning: Out[Planning],
) -> None:
    """Add to the program the cut that a violation calls for, and note its source."""
    slot = qp.open_cut(planning.program)
    source = items(planning.sources)[slot]
    source.violation = violation
    normal, slacks = row(planning.program.normals, slot), items(planning.expected_slacks)
    if violation.is_ball:  # plane's normal·coordinates/radius ≥ 1
        sides = items(items(group.balls)[violation.index].sides)
        place = items(conditions.balls)[violation.index]
        set_plane(group, conditions, violation.index, violation.piece, planning.guide, tube)
        source.constraint = sides[0].constraint
        bound = -1 - _SPARE
        for s in range(len(sides)):
            b = sides[s].band
            weight = items(tube.normal)[s] / place.radius
            fixed = _add_row(
                group, conditions, b, violation.row, -weight * sides[s].gain, slacks, tube, normal
            )
            bound += weight * items(place.offsets)[s] - fixed
    else:
        b = violation.index
        limits = items(conditions.limits)[b]
        source.constraint = limits.high_constraint if violation.side > 0 else limits.low_constraint
        source.slack = slacks[b]
        fixed = _add_row(group, conditions, b, violation.row, float(violation.side), slacks, tube, normal)
        bound = (limits.high if violation.side > 0 else -limits.low) - _SPARE - fixed
    items(planning.program.bounds)[slot] = bound


@kernel
def _add_row(
    group: PartGroup,
    conditions: Conditions,
    b: int,
    r: int,
    weight: float,
    slacks: Floats,
    tube: Out[GroupTube],
    normal: Out[Floats],
) -> float:
    """Add weight·center + |weight|·margin of band b's row r to a cut. Returns the part that is constant."""
    band = items(group.bands)[b]
    part = items(group.parts)[band.part]
    own = normal[part.first_variable :]
    for j in range(part.path_variables):
        own[j] += weight * row(band.nominal, j)[r]
    for j in range(band.growth.rows):
        own[part.path_variables + j] += abs(weight) * row(band.growth, j)[r]
    if band.is_path:
        relaxation = len(items(group.cost.scale))
        normal[relaxation] -= abs(weight)
    refine(group, conditions, b, r, tube)
    return abs(weight) * (items(items(tube.bands)[b].fixed_margin)[r] + _SLACK_FACTOR * slacks[b])
