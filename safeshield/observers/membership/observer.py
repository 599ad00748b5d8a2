"""One period of the set-membership observer."""

from safeshield.bounds import intervals
from safeshield.bounds.intervals import Interval, Span
from safeshield.enclosures.forecast import place, rounding_jump
from safeshield.enclosures.plant import Plant, Region
from safeshield.native import (
    Block,
    Floats,
    Items,
    Record,
    address,
    call,
    compact,
    items,
    kernel,
    routine,
    scratch,
    separate,
)
from safeshield.observers import filtering, zonotope
from safeshield.observers import innovation as innovations
from safeshield.observers.base import Compiled
from safeshield.observers.innovation import Innovation
from safeshield.observers.membership import polygons
from safeshield.observers.membership.pairs import Move, Moves, find_pairs, moves_routine
from safeshield.stages.belief import Belief, Polygon, Sample, contradict
from safeshield.stages.stage import Design, Stage
from safeshield.system import System

_SLIGHT = 0.01  # of a kick: a smaller slip joins the kicks, which spares the polygon two vertices


class Model(Record):
    track: int  # the routines
    move: int
    zonotope: zonotope.Model


class Work(Record):
    zonotope: filtering.Work
    last: Region  # the box at the last reading
    moves: Moves
    innovation: Innovation


@compact
@separate
def observe(
    plant: Plant, model: Model, sample: Sample, belief: Belief, state: zonotope.State, work: Work
) -> None:
    """Run the zonotope as it would run alone, then cut its box by the polygons and the reading."""
    place(belief.estimate, belief.half_widths, 1.0, work.last)
    call(model.track, (plant, model.zonotope, sample, belief, address(state), work.zonotope))
    center, widths, shapes = belief.estimate, belief.half_widths, items(belief.polygons)
    belief.nested = True
    carried = sample.step > 0 and not work.zonotope.turned and belief.audit.lost == 0
    if carried:
        call(model.move, (plant, work.last, work.zonotope.window, work.zonotope.swept, work.moves))
    origin, overlaps = scratch(center), True  # The polygons' coordinates are measured from `origin`.
    for k in range(len(shapes)):
        shape = shapes[k]
        move, swept = work.moves.pairs[k], work.zonotope.swept.box
        if not (carried and _predict(plant, move, swept, work.last.center, shape, origin)):
            _restart(center, widths, shape, origin)
        overlaps &= _intersect(shape.position, polygons.span(shape.x, shape.count), origin, center, widths)
        overlaps &= _intersect(shape.rate, polygons.span(shape.y, shape.count), origin, center, widths)

    channel, beyond = _read(plant, sample.reading, center, widths, work.innovation)
    consistent = overlaps and beyond < 0
    for k in range(len(shapes)):
        consistent = consistent and _correct(center, widths, origin, shapes[k])
    if not consistent:  # Recover from the zonotope, which is far harder to contradict.
        contradict(channel, max(beyond, 0.0), belief.audit)
        for i in range(len(center)):
            center[i], widths[i] = belief.outer.center[i], belief.outer.half_widths[i]
    for i in range(len(center)):
        belief.unpaired_widths[i] = widths[i]
    for k in range(len(shapes)):
        shape = shapes[k]
        if not (consistent and polygons.simplify(shape)):
            _restart(center, widths, shape, origin)
        belief.unpaired_widths[shape.position] = belief.unpaired_widths[shape.rate] = 0.0


@kernel
def _restart(center: Floats, widths: Floats, shape: Polygon, origin: Floats) -> None:
    """Make the polygon the box, with some area however thin that is."""
    p, r = shape.position, shape.rate
    origin[p], origin[r] = center[p], center[r]
    polygons.make_box(widths[p] + intervals.PAD, widths[r] + intervals.PAD, shape)


@kernel
def _predict(
    plant: Plant, move: Move, swept: Items[Span], last: Floats, shape: Polygon, origin: Floats
) -> bool:
    """Kick, shear, slip and kick. Returns False if one of them has no bound."""
    p, r, x, y = shape.position, shape.rate, shape.x, shape.y
    first, first_radius = _middle_and_radius(move.first_kick)
    second, second_radius = _middle_and_radius(move.second_kick)
    slip, slip_radius = _middle_and_radius(move.slip)
    origin[p], origin[r] = last[p] + move.shear * (last[r] + first) + slip, last[r] + first + second
    if plant.state_rounding:  # The rate may be rounded before it moves the position, or after.
        rate_jump = plant.substeps * rounding_jump(plant, swept[r])
        jump = plant.substeps * rounding_jump(plant, swept[p]) + abs(move.shear) * rate_jump
        second_radius += rate_jump
        if slip_radius > 0 or jump > _SLIGHT * first_radius * abs(move.shear):
            slip_radius += jump
        else:
            first_radius += jump / abs(move.shear)
            second_radius += jump / abs(move.shear)
    # An error ε in p is the same as kicks of ε/shear and −ε/shear, so the kicks allow for all rounding.
    rounding = intervals.PAD * (1 + abs(origin[r]) + abs(first) + (1 + abs(origin[p])) / abs(move.shear))
    if not intervals.defined((0.0, first_radius + second_radius + slip_radius + rounding)):
        return False
    count = polygons.widen(x, y, shape.count, first_radius + rounding)
    for k in range(count):
        x[k] += move.shear * y[k]
    if slip_radius > 0:
        count = polygons.widen(y, x, count, -slip_radius)
    shape.count = polygons.widen(x, y, count, second_radius + rounding)
    return True


@kernel
def _middle_and_radius(enclosures: Items[Span]) -> Interval:
    low, high = intervals.tighter(intervals.load(enclosures[1]), intervals.load(enclosures[0]))
    return (low + high) / 2, abs(high - low) / 2


@kernel
def _intersect(i: int, span: Interval, origin: Floats, center: Floats, widths: Floats) -> bool:
    """Cut one side of the box to a polygon's span. If they do not overlap, take the span and say so."""
    offset = center[i] - origin[i]
    low, high = max(span[0], offset - widths[i]), min(span[1], offset + widths[i])
    overlaps = low <= high
    if not overlaps:
        low, high = span
    if not overlaps or high - low < 2 * widths[i]:
        center[i], widths[i] = origin[i] + (low + high) / 2, (high - low) / 2
    return overlaps


@kernel
def _read(
    plant: Plant, reading: Floats, center: Floats, widths: Floats, innovation: Innovation
) -> tuple[int, float]:
    """Cut the box by the reading. Returns the channel that fits worst, and its excess: below 0 if it fits."""
    place(center, widths, 1.0, innovation.region)
    innovations.linearise_sensor(plant, reading, innovation)
    channel, most = 0, -1e300
    for j in range(len(reading)):
        beyond = innovations.excess(plant, j, innovations.over_box(innovation, j, widths), innovation)
        if beyond > most:
            channel, most = j, beyond
    contradicted = innovations.narrow(center, widths, innovation)
    return (contradicted, 0.0) if contradicted >= 0 and most < 0 else (channel, most)


@kernel
def _correct(center: Floats, widths: Floats, origin: Floats, shape: Polygon) -> bool:
    """Cut the polygon by the box and the box by the polygon, and centre it. Returns False if it is empty."""
    for axis, other, i in ((shape.x, shape.y, shape.position), (shape.y, shape.x, shape.rate)):
        low, high = polygons.span(axis, shape.count)
        offset, width = center[i] - origin[i], widths[i] + intervals.PAD * (1 + abs(center[i]))
        for side, end in ((-1.0, low), (1.0, high)):
            if side * (end - offset) > width:
                shape.count = polygons.cut(axis, other, shape.count, side, offset + side * width)
                if shape.count == 0:
                    return False
    for axis, i in ((shape.x, shape.position), (shape.y, shape.rate)):
        _intersect(i, polygons.span(axis, shape.count), origin, center, widths)
        for k in range(shape.count):
            axis[k] -= center[i] - origin[i]
    return True


class Membership(Compiled):
    """A set-membership observer: it keeps only the states that every reading so far allows. Guaranteed.

    Each measured state and its rate lie in a convex polygon, which the model moves and each reading cuts.
    The error set is what the polygons have in common with the zonotope observer's set, so it serves any
    system and is never wider. The estimate is the middle of its box.

    >>> Membership().guaranteed
    True
    """

    guaranteed = True

    def pairs(self, system: System) -> list[tuple[int, int]]:
        return find_pairs(system.structure)

    def build(self, design: Design, plant: Block[Plant]) -> Stage:
        sizes = {**plant.sizes, "most_pairs": max(1, len(design.system.states) // 2)}
        inner, model = zonotope.Zonotopic().build(design, plant), Block(Model, sizes)
        model.first.track, model.first.zonotope = inner.routine.address, inner.model.first
        model.first.move = moves_routine(design.system.structure, sizes).address
        return Stage(routine(observe, sizes), model, inner.state, Block(Work, sizes))
