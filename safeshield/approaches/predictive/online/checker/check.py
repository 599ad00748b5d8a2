"""Check a plan against every tightened constraint (predictive-proof.md, step 7)."""

from safeshield.approaches.predictive.online.checker.balls import check_ball
from safeshield.approaches.predictive.online.checker.tube import bound_by_box, place_rows, refine
from safeshield.approaches.predictive.online.linalg import copy, dot
from safeshield.approaches.predictive.online.model import PartGroup
from safeshield.approaches.predictive.online.records import CheckReport, Conditions, GroupTube, Guide
from safeshield.approaches.predictive.online.tracking import first_state
from safeshield.native import Floats, Out, items, kernel, math, row, vectorised

FIRST_STRETCH = 8
"""A band is checked in stretches of rows, each twice as long as the last. Each reports one violation."""


@kernel
def prepare(group: PartGroup, conditions: Conditions, tube: Out[GroupTube], report: Out[CheckReport]) -> None:
    """Step 7: begin a period's checks. No plan has been accepted yet."""
    bound_by_box(group, conditions, tube)
    report.accepted = False


@kernel
def check(
    group: PartGroup,
    conditions: Conditions,
    variables: Floats,
    relaxation: float,
    guide: Guide,
    tube: Out[GroupTube],
    report: Out[CheckReport],
) -> bool:
    """Step 7: whether a group's variables meet conditions a to g, with no tolerance.

    Args:
        relaxation: By how much every path's limits are widened, in a search for the least bad input. Only
            with 0 is a plan accepted.
        guide: Suggests the planes that touch the balls. Any suggestion is sound.

    Writes the worst violations to `report`. If there are none, it stores the plan there as accepted.
    """
    place_rows(group, conditions, variables, tube)
    report.violation_count = 0
    slacks = 0.0
    for b in range(len(items(group.bands))):
        slacks += items(tube.bands)[b].slack
        if _applies(group, conditions, variables, b):
            _check_band(group, conditions, b, relaxation, tube, report)
    for k in range(len(items(group.balls))):
        check_ball(group, conditions, k, relaxation, guide, tube, report)
    passed = report.violation_count == 0 and math.isfinite(slacks)  # A row of NaN shows no violation.
    passed = passed and _starts_at_estimate(group, conditions, variables)
    if passed and relaxation == 0 and conditions.are_complete:
        report.accepted = True
        copy(variables, report.variables)
    return passed


@kernel
def _applies(group: PartGroup, conditions: Conditions, variables: Floats, b: int) -> bool:
    """Whether band b must be checked. The desired input need keep no spare at an input constraint."""
    band = items(group.bands)[b]
    if not band.is_first_joint:
        return conditions.are_complete or not band.is_stray
    part, desired = items(group.parts)[band.part], items(items(conditions.starts)[band.part].desired)
    is_changed = False
    for j in range(len(desired)):
        is_changed |= variables[part.first_variable + part.first_input + j] != desired[j]
    return is_changed


@kernel
def _starts_at_estimate(group: PartGroup, conditions: Conditions, variables: Floats) -> bool:
    """Step 3: whether Z₀ is the estimate and the inputs in flight, and every number is finite."""
    valid = True
    for p in range(len(items(group.parts))):
        part, start = items(group.parts)[p], items(conditions.starts)[p]
        own, half_widths = variables[part.first_variable :], items(start.half_widths)
        valid &= math.isfinite(
            dot(own, own, part.variables) + dot(half_widths, half_widths, len(half_widths))
        )
        for i in range(part.first_input):
            valid &= own[i] == first_state(part, start, i)
    return valid


@kernel
def _check_band(
    group: PartGroup,
    conditions: Conditions,
    b: int,
    relaxation: float,
    tube: Out[GroupTube],
    report: Out[CheckReport],
) -> None:
    """Step 7, a and c to g: every row of band b, with its margin and slack, is within the band's limits."""
    band, limits, rows = items(group.bands)[b], items(conditions.limits)[b], items(tube.bands)[b]
    spare = rows.slack - (relaxation if band.is_path else 0.0)
    low, high = limits.low + spare, limits.high - spare
    rows.least, rows.most = math.inf, -math.inf
    first = conditions.first_output_row if band.is_output else 0
    length = FIRST_STRETCH
    for _ in range(len(items(band.steady))):
        count = min(length, len(items(band.steady)) - first)
        if count <= 0:
            break
        center, margin = items(rows.center)[first:], items(rows.margin)[first:]
        least, most = _ends(center, margin, count)
        rows.least = min(rows.least, least - spare)
        rows.most = max(rows.most, most + spare)
        worst = max(most - high, low - least)
        if worst > 0:
            # Try the worst row first. If the error set itself clears it, go through all that fail.
            failed = _worst_row(group, conditions, b, first, count, low, high, worst, tube)
            if failed < 0:
                failed = _worst_row(group, conditions, b, first, count, low, high, 0.0, tube)
            if failed >= 0:
                violation = items(report.violations)[report.violation_count]
                report.violation_count += 1
                violation.is_ball = False
                violation.index = b
                violation.row = first + failed
                violation.side = 1 if center[failed] - high > low - center[failed] else -1
        first += length
        length *= 2


@vectorised
def _ends(center: Floats, margin: Floats, count: int) -> tuple[float, float]:
    """The least and the greatest value of the first `count` rows."""
    least, most = math.inf, -math.inf
    for r in range(count):
        least = min(least, center[r] - margin[r])
        most = max(most, center[r] + margin[r])
    return least, most


@kernel
def _worst_row(
    group: PartGroup,
    conditions: Conditions,
    b: int,
    first: int,
    count: int,
    low: float,
    high: float,
    threshold: float,
    tube: Out[GroupTube],
) -> int:
    """Of the rows of a stretch that fail by `threshold` or more, the one that fails most once it is refined.

    It is counted from `first`, and is −1 if refining clears them all.
    """
    rows = items(tube.bands)[b]
    center, margin = items(rows.center)[first:], items(rows.margin)[first:]
    worst_excess = 0.0
    worst_row = -1
    for r in range(count):
        excess = max(center[r] + margin[r] - high, low - (center[r] - margin[r]))
        if excess >= threshold and excess > worst_excess:
            excess -= refine(group, conditions, b, first + r, tube)
            if excess > worst_excess:
                worst_excess = excess
                worst_row = r
    return worst_row


@kernel
def starts_inside(group: PartGroup, conditions: Conditions, tube: GroupTube) -> bool:
    """Whether the start set, which is the first row of each output's path, is within the outputs' limits."""
    inside = True
    for b in range(len(items(group.bands))):
        band, limits = items(group.bands)[b], items(conditions.limits)[b]
        if band.is_output:
            estimate = items(items(conditions.starts)[band.part].tracker_state)
            center = 0.0
            for i in range(items(group.parts)[band.part].steered):
                center += estimate[i] * row(band.nominal, i)[0]
            margin = items(items(tube.bands)[b].fixed_margin)[0]
            inside &= limits.low + margin <= center <= limits.high - margin
    return inside
