"""What an observer is given each period, and what it gives back: the states that are still possible."""

from safeshield.bounds.products import weigh_rows
from safeshield.native import (
    Floats,
    Record,
    Table,
    absolute_sum,
    array,
    items,
    kernel,
    math,
    scratch_row,
    table,
)

VERTEX_ROOM = 28
"""How many vertices a polygon may have in the middle of a step."""

SINGULAR, DIVERGED, RAISED = 1, 2, 3
"""The causes of a lost set: it met a singularity, it grew without bound, or a user's observer raised."""


class Witness(Record):
    """A box that holds the state at one reading, by a proof that does not rest on the observer."""

    given: bool
    center: Floats = array("states")
    half_widths: Floats = array("states")  # inf for a state of which it says nothing


class Sample(Record):
    """One period's news. The loop writes it."""

    reading: Floats = array("channels")  # NaN for a channel that dropped out
    applied: Floats = array("inputs")  # what the plant got since the last reading
    step: int  # the number of earlier readings since the reset
    start_center: Floats = array("states")  # the box that holds the state at step 0
    start_widths: Floats = array("states")
    witness: Witness  # of the last reading, from the approach
    env: int  # which of a batch this is


class Audit(Record):
    """The first thing since the reset that voided the observer's guarantee, if any did."""

    broken: bool  # a reading contradicted the bounds
    channel: int  # the one that did
    excess: float  # by how much, in its unit; 0 if it took several channels together
    lost: int  # 0, or the cause


class Generated(Record):
    """center + generators·ξ, with ξ in the unit box (a zonotope) or the unit ball (an ellipsoid)."""

    center: Floats = array("states")
    half_widths: Floats = array("states")  # of a box around it
    generators: Floats = array("states", "generators")
    ellipsoid: bool  # which uses the first `states` generators


class Polygon(Record):
    """The convex set in which two states lie, less their estimates. The vertices run anticlockwise."""

    position: int  # the index of the state on its first axis
    rate: int  # and of that on its second
    count: int
    x: Floats = array(VERTEX_ROOM)
    y: Floats = array(VERTEX_ROOM)


class Belief(Record):
    """The error set: the points of the box estimate ± half_widths that lie in `outer` and every polygon."""

    estimate: Floats = array("states")
    half_widths: Floats = array("states")
    coarse: bool  # only the box counts; or with an ellipsoid, the ball of radius half_widths[0]
    nested: bool  # readings cut the box and the polygons, so each set lies in the last one's prediction
    audit: Audit
    polygons: Table[Polygon] = table("pairs")
    unpaired_widths: Floats = array("states")  # if nested: `half_widths`, with 0 for a polygon's states
    outer: Generated


@kernel
def intact(audit: Audit) -> bool:
    return not (audit.broken or audit.lost != 0)


@kernel
def contradict(channel: int, excess: float, audit: Audit) -> None:
    """Raise the alarm, unless the set was void already."""
    if intact(audit):
        audit.broken, audit.channel, audit.excess = True, channel, excess


@kernel
def lose(cause: int, audit: Audit) -> None:
    if intact(audit):
        audit.lost = cause


@kernel
def extent(outer: Generated, weights: Floats) -> float:
    """The largest value of weights·ξ."""
    if not outer.ellipsoid:
        return absolute_sum(weights, outer.generators)
    squares = 0.0
    for k in range(len(outer.center)):
        squares += weights[k] * weights[k]
    return math.sqrt(squares)


@kernel
def measure_widths(outer: Generated) -> None:
    """Set the half-widths from the generators."""
    for i in range(len(outer.center)):
        outer.half_widths[i] = extent(outer, outer.generators[i])


@kernel
def spread(outer: Generated, direction: Floats) -> float:
    """The largest value of direction·(x − outer.center)."""
    weights = scratch_row(outer.generators)
    weigh_rows(direction, outer.generators, weights)
    return extent(outer, weights)


@kernel
def support(belief: Belief, direction: Floats) -> float:
    """An upper bound on direction·(x − estimate) over the error set. It is exact but for an intersection."""
    weights = scratch_row(belief.outer.generators)
    weigh_rows(direction, belief.outer.generators, weights)
    return support_from(belief, direction, weights)


@kernel
def support_from(belief: Belief, direction: Floats, weights: Floats) -> float:
    """`support`, for a caller that has weights = direction·generators."""
    outer, offset, squares, boxed = belief.outer, 0.0, 0.0, 0.0
    if belief.coarse:
        for i in range(len(belief.estimate)):
            term = abs(direction[i]) * belief.half_widths[i]
            boxed, squares = boxed + term, squares + term * term
        return math.sqrt(squares) if outer.ellipsoid else boxed
    for i in range(len(belief.estimate)):
        offset += direction[i] * (outer.center[i] - belief.estimate[i])
    generated = offset + extent(outer, weights)
    if not belief.nested:
        return generated
    polygons = items(belief.polygons)
    for i in range(len(belief.estimate)):
        boxed += abs(direction[i]) * belief.unpaired_widths[i]
    for k in range(len(polygons)):
        boxed += _polygon_support(polygons[k], direction[polygons[k].position], direction[polygons[k].rate])
    return boxed if boxed < generated else generated


@kernel
def _polygon_support(polygon: Polygon, along_x: float, along_y: float) -> float:
    most = along_x * polygon.x[0] + along_y * polygon.y[0]
    if along_x != 0 or along_y != 0:
        for k in range(1, polygon.count):
            value = along_x * polygon.x[k] + along_y * polygon.y[k]
            most = value if value > most else most
    return most


def name_pairs(pairs: list[tuple[int, int]], belief: Belief) -> None:
    """Tell each of a new belief's polygons which two states it holds."""
    for polygon, pair in zip(items(belief.polygons), pairs, strict=True):
        polygon.position, polygon.rate = pair
