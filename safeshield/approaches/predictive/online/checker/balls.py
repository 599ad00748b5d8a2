"""Check that a plan keeps out of a ball (predictive-proof.md, step 7, condition b).

A *piece* of the path is three rows in a row, its control points. The next piece begins with its last one.
Coordinates are measured from the ball's centre.
"""

from safeshield.approaches.predictive.online.checker.tube import refine
from safeshield.approaches.predictive.online.model import PartGroup
from safeshield.approaches.predictive.online.planner.guide import suggest_normal
from safeshield.approaches.predictive.online.records import CheckReport, Conditions, GroupTube, Guide
from safeshield.native import Out, items, kernel, math


@kernel
def check_ball(
    group: PartGroup,
    conditions: Conditions,
    k: int,
    relaxation: float,
    guide: Guide,
    tube: Out[GroupTube],
    report: Out[CheckReport],
) -> None:
    """Step 7b: each piece lies in a box that misses ball k, or beyond a plane that touches it.

    The bands must have been checked first. It adds the worst row that fails to `report`.
    """
    if _whole_path_misses(group, conditions, k, tube):
        return
    sides, normal = items(items(group.balls)[k].sides), items(tube.normal)
    radius = items(conditions.balls)[k].radius
    row_count = len(items(items(group.bands)[sides[0].band].steady))
    worst_depth = 0.0
    worst_row = worst_piece = -1
    for piece in range(conditions.first_output_row, row_count - 1, 2):
        end = min(piece + 3, row_count)
        square = 0.0
        for s in range(len(sides)):
            least, most = math.inf, -math.inf
            for r in range(piece, end):
                center, width = _coordinate(group, conditions, k, s, r, relaxation, tube)
                least = min(least, center - width)
                most = max(most, center + width)
            square += max(least, -most, 0.0) ** 2
        if math.sqrt(square) >= radius:
            continue
        set_plane(group, conditions, k, piece, guide, tube)
        for r in range(piece, end):
            depth = radius  # to which the row's box reaches through the plane
            for s in range(len(sides)):
                center, width = _coordinate(group, conditions, k, s, r, relaxation, tube)
                depth -= normal[s] * center - abs(normal[s]) * width
            if depth > worst_depth:
                for s in range(len(sides)):
                    depth -= refine(group, conditions, sides[s].band, r, tube) * abs(
                        normal[s] * sides[s].gain
                    )
                if depth > worst_depth:
                    worst_depth = depth
                    worst_row = r
                    worst_piece = piece
    if worst_row >= 0:
        violation = items(report.violations)[report.violation_count]
        report.violation_count += 1
        violation.is_ball = True
        violation.index = k
        violation.row = worst_row
        violation.piece = worst_piece


@kernel
def set_plane(
    group: PartGroup, conditions: Conditions, k: int, piece: int, guide: Guide, tube: Out[GroupTube]
) -> None:
    """Step 7b: write a unit vector to `tube.normal`. The plane normal·coordinates = radius touches ball k."""
    count, normal = len(items(items(group.balls)[k].sides)), items(tube.normal)
    square = 0.0
    for s in range(count):
        normal[s] = suggest_normal(group, conditions, k, s, piece, guide)
        square += normal[s] ** 2
    if not 0 < square < math.inf:  # The suggestion is no direction, so take the first axis.
        square = 1.0
        for s in range(count):
            normal[s] = 1.0 if s == 0 else 0.0
    for s in range(count):
        normal[s] /= math.sqrt(square)


@kernel
def _whole_path_misses(group: PartGroup, conditions: Conditions, k: int, tube: GroupTube) -> bool:
    """Whether one box around all the pieces misses ball k."""
    sides, place = items(items(group.balls)[k].sides), items(conditions.balls)[k]
    square = 0.0
    for s in range(len(sides)):
        rows = items(tube.bands)[sides[s].band]
        one_end = items(place.offsets)[s] + sides[s].gain * rows.least
        other_end = items(place.offsets)[s] + sides[s].gain * rows.most
        square += max(min(one_end, other_end), -max(one_end, other_end), 0.0) ** 2
    return math.sqrt(square) >= place.radius


@kernel
def _coordinate(
    group: PartGroup, conditions: Conditions, k: int, s: int, r: int, relaxation: float, tube: GroupTube
) -> tuple[float, float]:
    """The center and the half-width of coordinate s of ball k, in row r."""
    side = items(items(group.balls)[k].sides)[s]
    rows = items(tube.bands)[side.band]
    center = items(items(conditions.balls)[k].offsets)[s] + side.gain * items(rows.center)[r]
    return center, abs(side.gain) * (items(rows.margin)[r] + (rows.slack - relaxation))
