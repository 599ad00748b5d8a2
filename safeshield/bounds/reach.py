"""What the error set allows now, and what can be reached from it within one period."""

import math

from safeshield._native import Record, absolute_sum, call, combine, kernel
from safeshield.bounds import intervals

_ROUNDS = 16
_INFLATION = 1.25


@kernel
def set_box(belief: Record, spread: float) -> None:
    """The error set's bounding box with `spread` 1; the estimate alone with 0."""
    for i in range(len(belief.estimate)):
        width = spread * belief.half_widths[i]
        intervals.store(belief.box[i], (belief.estimate[i] - width, belief.estimate[i] + width))


@kernel
def project(belief: Record, direction: Record, pulls: Record) -> None:
    """pulls = generatorsᵀ·direction, whose `extent` is the largest value of direction·e over the set."""
    if not belief.coarse:
        combine(direction, belief.generators, pulls)
        return
    for k in range(len(pulls)):
        pulls[k] = direction[k] * belief.half_widths[k] if k < len(direction) else 0.0


@kernel
def extent(belief: Record, pulls: Record) -> float:
    """The dual norm of the error set's shape."""
    if not belief.round:
        return absolute_sum(pulls, belief.generators)
    squares = 0.0
    for k in range(len(belief.estimate)):
        squares += pulls[k] ** 2
    return math.sqrt(squares)


@kernel
def enclose_reach(shield: Record) -> bool:
    """Find a box R that holds every path from `belief.box` for one period, under any input in the window.

    If box + [0, Δ]·velocity(R) lies strictly inside R, no path can be the first to leave R. Returns False
    if no such R is found; `hold.reach` is then undefined.
    """
    hold, box, dt = shield.hold, shield.belief.box, shield.plant.dt
    for i in range(len(box)):
        intervals.store(hold.reach[i], intervals.load(box[i]))
    for _ in range(_ROUNDS):
        call(shield.plant.flow, (shield,))
        closed = True
        for i in range(len(box)):
            low, high = _swept(box[i], hold.velocity[i], dt)
            closed &= hold.reach[i].low < low and high < hold.reach[i].high
        for i in range(len(box)):
            low, high = _swept(box[i], hold.velocity[i], dt)
            if not closed:
                extra = (_INFLATION - 1) * (high - low - 2 * intervals.radius(box[i]))
                extra += intervals.PAD * (1 + abs(low) + abs(high))
                low, high = low - extra, high + extra
            intervals.store(hold.reach[i], (low, high))
        if closed:
            return True
    for i in range(len(box)):
        intervals.store(hold.reach[i], intervals.UNDEFINED)
    return False


@kernel
def _swept(start: Record, velocity: Record, dt: float) -> intervals.Interval:
    return intervals.add(intervals.load(start), intervals.multiply((0.0, dt), intervals.load(velocity)))
