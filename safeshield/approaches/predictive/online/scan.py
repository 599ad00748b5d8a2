"""Check a plan's numbers against every row. This is the run-time half of the proof.

A row that fails becomes a cut for `program`. The error set's box stands in for the set until a row fails.
"""

from safeshield.approaches.predictive.online.program import dot, open_cut, wildness
from safeshield.approaches.predictive.online.records import Ball, Band, Group, Model, Origin, State, Work
from safeshield.native import Floats, address, call, items, kernel, math

_SPARE = 1e-7  # of a room: a cut asks for this much more than its row, so that rounding cannot fail the row
_TAME = 30.0  # Cuts leave out the slack of wilder numbers than this, which would bar good plans too.
_FIRST_STRETCH = 8  # rows. Each stretch of a band is twice as long as the last, and gives at most one cut.


@kernel
def accumulate(total: Floats, count: int, columns: Floats, weights: Floats, width: int) -> None:
    """total += columns·weights, for a matrix of `count` rows and `width` columns."""
    for j in range(0, width - 3, 4):
        a, b, c, d = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        if a != 0 or b != 0 or c != 0 or d != 0:
            first, second = columns[j * count :], columns[(j + 1) * count :]
            third, fourth = columns[(j + 2) * count :], columns[(j + 3) * count :]
            for i in range(count):
                total[i] += (a * first[i] + b * second[i]) + (c * third[i] + d * fourth[i])
    for j in range(width - width % 4, width):
        if weights[j] != 0:
            weight, column = weights[j], columns[j * count :]
            for i in range(count):
                total[i] += weight * column[i]


@kernel
def scan(model: Model, group: Group, state: State, work: Work) -> bool:
    """Whether the program's numbers are a plan."""
    data, numbers = items(model.data), items(work.program.numbers)
    clear, work.tame = True, wildness(work.program) < _TAME
    for p in range(group.first_part, group.end_part):
        part = items(model.parts)[p]
        own, widths = numbers[part.first_number :], items(state.slots)[part.slot + part.count :]
        value, margin = items(work.value)[part.first_row :], items(work.margin)[part.first_row :]
        tube, shape = items(work.tube)[part.first_row :], part.count - 2
        for r in range(part.rows):
            value[r], margin[r] = 0.0, tube[r]
        accumulate(value, part.rows, data[part.table_at :], own, shape)
        accumulate(margin, part.rows, data[part.table_at + shape * part.rows :], own[shape:], 2)
        for b in range(part.first_band, part.end_band):
            band, slack = items(model.bands)[b], 0.0
            if band.path:
                weights = data[band.slack_at :]
                slack = weights[part.count + part.states] + dot(weights[part.count :], widths, part.states)
                for j in range(part.count):
                    slack += weights[j] * abs(own[j])
            items(work.limits)[b].slack = slack
            clear &= _scan_band(model, work, b)
        clear &= math.isfinite(dot(widths, widths, part.states))
    for k in range(group.first_ball, group.end_ball):
        clear &= _scan_ball(model, work, k)
    return clear and math.isfinite(dot(numbers, numbers, group.count))


@kernel
def _allowance(work: Work, band: Band, b: int) -> float:
    """What a band's rows must keep spare. The last number relaxes it; it is 0 unless no plan was found."""
    return items(work.limits)[b].slack - band.path * items(work.program.numbers)[work.program.count - 1]


@kernel
def _scan_band(model: Model, work: Work, b: int) -> bool:
    band, limits = items(model.bands)[b], items(work.limits)[b]
    first = items(model.parts)[band.part].first_row + band.first_row
    spare, start, length, clear = _allowance(work, band, b), work.skipped * band.output, _FIRST_STRETCH, True
    low, high = limits.low + spare, limits.high - spare
    limits.least, limits.most = math.inf, -math.inf
    while start < band.rows:
        value, margin = items(work.value)[first + start :], items(work.margin)[first + start :]
        count, least, most = min(length, band.rows - start), math.inf, -math.inf
        for r in range(count):
            least, most = min(least, value[r] - margin[r]), max(most, value[r] + margin[r])
        limits.least, limits.most = min(limits.least, least - spare), max(limits.most, most + spare)
        worst = max(most - high, low - least)
        # Try the worst row first. If the error set itself clears it, go through all that fail.
        for threshold in (worst, 0.0):
            excess, row = 0.0, -1
            for r in range(count if worst > 0 else 0):
                over = max(value[r] + margin[r] - high, low - (value[r] - margin[r]))
                if over >= threshold and over > excess:
                    over -= _refine(model, work, band, start + r)
                    if over > excess:
                        excess, row = over, r
            if row >= 0:
                cut_band(model, work, b, start + row, 1 if value[row] - high > low - value[row] else -1)
                clear = False
                break
        start, length = start + length, 2 * length
    return clear


@kernel
def _refine(model: Model, work: Work, band: Band, row: int) -> float:
    """Put the error set's own reach in a row, in place of its box's. Returns by how much that narrowed it."""
    part, data = items(model.parts)[band.part], items(model.data)
    own, direction = band.first_row + row, items(work.direction)
    at = part.first_row + own
    if items(work.exact)[at] or not band.path or row == band.rows - 1:
        return 0.0
    entries, leftover = items(model.entries), items(work.leftover)[part.first_entry :]
    along = data[part.direction_at + own * part.states :]
    if items(work.from_filter)[band.part]:
        work.reach = data[part.filtered_at + own]
        for i in range(part.states):
            work.reach += abs(along[i]) * entries[part.first_entry + i].unit * leftover[i]
    else:
        for i in range(len(direction)):
            direction[i] = 0.0
        for i in range(part.states):
            direction[entries[part.first_entry + i].index] = along[i]
        call(model.measure, (work.belief, address(work)))
    gain = items(work.tube)[at] - data[part.steady_at + own] - work.reach
    gain = gain if gain > 0 else 0.0
    items(work.tube)[at] -= gain
    items(work.margin)[at] -= gain
    items(work.exact)[at] = True
    return gain


@kernel
def recall(model: Model, work: Work, origin: Origin) -> None:
    """Make a cut of the row that made one in the last period."""
    if origin.band < 0:
        cut_ball(model, work, -1 - origin.band, origin.row, origin.side)
    elif origin.row >= work.skipped * items(model.bands)[origin.band].output:
        items(work.limits)[origin.band].slack = origin.slack
        cut_band(model, work, origin.band, origin.row, origin.side)


@kernel
def cut_band(model: Model, work: Work, b: int, row: int, side: int) -> None:
    limits = items(work.limits)[b]
    place = open_cut(work.program, limits.high_owner if side > 0 else limits.low_owner)
    cut = items(work.program.cuts)[place]
    cut.origin.band, cut.origin.row, cut.origin.side, cut.origin.slack = (
        b,
        row,
        side,
        limits.slack * work.tame,
    )
    cut.bound = (
        (limits.high if side > 0 else -limits.low)
        - _SPARE
        - _add_row(model, work, b, row, float(side), place)
    )


@kernel
def cut_ball(model: Model, work: Work, k: int, row: int, start: int) -> None:
    ball, levels = items(model.balls)[k], items(work.levels)
    _face(model, work, ball, start)
    place = open_cut(work.program, items(model.sides)[ball.first_side].constraint)
    cut = items(work.program.cuts)[place]
    cut.origin.band, cut.origin.row, cut.origin.side, cut.bound = -1 - k, row, start, -1 - _SPARE
    for s in range(ball.first_side, ball.end_side):
        side, weight = items(model.sides)[s], items(work.normal)[s] / levels[ball.radius]
        cut.bound += weight * levels[side.level] - _add_row(
            model, work, side.band, row, -weight * side.gain, place
        )


@kernel
def _add_row(model: Model, work: Work, b: int, row: int, weight: float, place: int) -> float:
    """Add weight·value + |weight|·margin to a cut. Returns its constant, with room for more slack."""
    band, count = items(model.bands)[b], work.program.count
    part, normal = items(model.parts)[band.part], items(work.program.normals)[place * count :]
    entries = items(model.data)[part.table_at + band.first_row + row :]
    for j in range(part.count):
        normal[part.first_number + j] += (weight if j < part.count - 2 else abs(weight)) * entries[
            j * part.rows
        ]
    normal[count - 1] -= abs(weight) * band.path
    _refine(model, work, band, row)
    return abs(weight) * (
        items(work.tube)[part.first_row + band.first_row + row]
        + 1.5 * work.tame * items(work.limits)[b].slack
    )


@kernel
def _scan_ball(model: Model, work: Work, k: int) -> bool:
    """Each piece of the path must lie in a box that misses the ball, or beyond a plane that touches it."""
    ball = items(model.balls)[k]
    sides, levels, normal = items(model.sides), items(work.levels), items(work.normal)
    radius, square = levels[ball.radius], 0.0
    for s in range(ball.first_side, ball.end_side):
        side, limits = sides[s], items(work.limits)[sides[s].band]
        first, last = (
            levels[side.level] + side.gain * limits.least,
            levels[side.level] + side.gain * limits.most,
        )
        square += max(min(first, last), -max(first, last), 0.0) ** 2
    if math.sqrt(square) >= radius:
        return True
    rows = items(model.bands)[sides[ball.first_side].band].rows
    excess, worst, chosen = 0.0, -1, -1
    for start in range(work.skipped, rows - 1, 2):
        end, square = min(start + 3, rows), 0.0
        for s in range(ball.first_side, ball.end_side):
            least, most = math.inf, -math.inf
            for row in range(start, end):
                centre, width = _coordinate(model, work, s, row)
                least, most = min(least, centre - width), max(most, centre + width)
            square += max(least, -most, 0.0) ** 2
        if math.sqrt(square) >= radius:
            continue
        _face(model, work, ball, start)
        for row in range(start, end):
            over = _intrusion(model, work, ball, row)
            if over > excess:
                for s in range(ball.first_side, ball.end_side):
                    gain = _refine(model, work, items(model.bands)[sides[s].band], row)
                    over -= gain * abs(normal[s] * sides[s].gain)
                if over > excess:
                    excess, worst, chosen = over, row, start
    if worst >= 0:
        cut_ball(model, work, k, worst, chosen)
    return worst < 0


@kernel
def _coordinate(model: Model, work: Work, s: int, row: int) -> tuple[float, float]:
    """The middle and half-width of a ball's coordinate in a row, measured from the ball's centre."""
    side = items(model.sides)[s]
    band = items(model.bands)[side.band]
    at = items(model.parts)[band.part].first_row + band.first_row + row
    width = items(work.margin)[at] + _allowance(work, band, side.band)
    return items(work.levels)[side.level] + side.gain * items(work.value)[at], abs(side.gain) * width


@kernel
def _face(model: Model, work: Work, ball: Ball, start: int) -> None:
    """Set `work.normal` to a unit vector from the centre to where the reference plan is during a piece."""
    normal, square = items(work.normal), 0.0
    last = items(model.bands)[items(model.sides)[ball.first_side].band].rows - 1
    for s in range(ball.first_side, ball.end_side):
        side = items(model.sides)[s]
        band = items(model.bands)[side.band]
        first = items(model.parts)[band.part].first_row + band.first_row
        value = items(work.reference)[first + (min(start + 1 + work.shift, last) if work.shift >= 0 else 0)]
        centre = items(work.levels)[side.level] + side.gain * value
        width = (
            abs(side.gain)
            * items(model.data)[items(model.parts)[band.part].steady_at + band.first_row + start]
        )
        normal[s] = math.copysign(max(abs(centre) - width, 0.01 * abs(centre), 1e-100), centre)
        square += normal[s] ** 2
    for s in range(ball.first_side, ball.end_side):
        normal[s] /= math.sqrt(square)


@kernel
def _intrusion(model: Model, work: Work, ball: Ball, row: int) -> float:
    """How far a row's box reaches through the plane of `work.normal`."""
    depth = items(work.levels)[ball.radius]
    for s in range(ball.first_side, ball.end_side):
        centre, width = _coordinate(model, work, s, row)
        depth -= items(work.normal)[s] * centre - abs(items(work.normal)[s]) * width
    return depth
