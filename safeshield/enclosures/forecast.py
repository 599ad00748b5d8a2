"""Where a set of states can be a little later."""

import numpy as np

from safeshield.bounds import intervals
from safeshield.bounds.intervals import Span
from safeshield.bounds.window import Window, close_on
from safeshield.enclosures.plant import Plant, Reach, Region, Transition
from safeshield.native import Floats, Items, Record, array, call, kernel, math, scratch, transform

_ROUNDS = 16
_INFLATION = 1.25


class Forecast(Record):
    """The states region.center + matrix·e + w, for the error e at the last reading and |w| ≤ padding."""

    region: Region  # a box that holds them
    matrix: Floats = array("states", "states")
    padding: Floats = array("states")
    share: float  # of the error set that e ranges over: 1 for all of it, 0 for the estimate alone
    error_widths: Floats = array("states")  # the largest |e|
    moved: bool  # or else the matrix is the identity and the padding 0
    reach: Reach  # of the latest sub-step
    transition: Transition


@kernel
def place(center: Floats, half_widths: Floats, share: float, region: Region) -> None:
    """Make the region a share of a box."""
    for i in range(len(center)):
        region.center[i], region.half_widths[i] = center[i], share * half_widths[i]
        intervals.store(region.box[i], intervals.around(center[i], region.half_widths[i]))


@kernel
def begin(center: Floats, half_widths: Floats, share: float, forecast: Forecast) -> None:
    """Start from a share of the error set whose box this is."""
    place(center, half_widths, share, forecast.region)
    forecast.share, forecast.moved = share, False
    for i in range(len(center)):
        forecast.error_widths[i], forecast.padding[i] = share * half_widths[i], 0.0
        for k in range(len(center)):
            forecast.matrix[i, k] = 1.0 if i == k else 0.0


@kernel
def close_around(plant: Plant, known: Floats, window: Window) -> None:
    """Make the window hold one known input, however it is rounded on its way to the plant.

    It may have been rounded as its distance from the reference input. No rounding takes it past a limit,
    but for that of the limit itself, so a model that is undefined beyond the limits keeps its bounds.
    """
    close_on(known, window)
    for i in range(len(known) if plant.input_rounding else 0):
        error = plant.input_rounding * max(abs(known[i]), abs(plant.reference_input[i]))
        low = min(plant.limits[i].low, np.float64(np.float32(plant.limits[i].low)))
        high = max(plant.limits[i].high, np.float64(np.float32(plant.limits[i].high)))
        rounded = intervals.around(known[i], error)
        if low <= known[i] <= high:
            rounded = max(rounded[0], low), min(rounded[1], high)
        intervals.store(window.inputs[i], rounded)


@kernel
def rounding_jump(plant: Plant, swept: Span) -> float:
    """The most by which a state that stays within `swept` for a sub-step is rounded at its end."""
    return plant.state_rounding * (max(-swept.low, swept.high) + (swept.high - swept.low))


@kernel
def enclose_reach(plant: Plant, region: Region, window: Window, reach: Reach) -> bool:
    """Find a box R that holds every path from the region for one sub-step, under any input of the window.

    If region + [0, Δ]·velocity(R) lies strictly inside R, no path can be the first to leave R. A simulator
    needs no search: its velocity is that of the region. R then grows to hold the rounded end of each path.
    Returns False, with R undefined, if none is found.
    """
    box = region.box
    for i in range(len(box)):
        intervals.store(reach.box[i], intervals.load(box[i]))
    for _ in range(_ROUNDS):
        call(plant.flow, (plant, window, reach))
        closed = True
        for i in range(len(box)):
            low, high = _swept(box[i], reach.velocity[i], plant.substep)
            closed &= (reach.box[i].low < low and high < reach.box[i].high) or (
                plant.discrete and low <= high
            )
        for i in range(len(box)):
            low, high = _swept(box[i], reach.velocity[i], plant.substep)
            if not closed:
                extra = (_INFLATION - 1) * (high - low - 2 * intervals.radius(box[i]))
                extra += intervals.PAD * (1 + abs(low) + abs(high))
                low, high = low - extra, high + extra
            intervals.store(reach.box[i], (low, high))
        if closed:
            for i in range(len(box) if plant.state_rounding else 0):
                jump = rounding_jump(plant, reach.box[i])
                intervals.store(reach.box[i], (reach.box[i].low - jump, reach.box[i].high + jump))
            return True
    for i in range(len(box)):
        intervals.store(reach.box[i], intervals.UNDEFINED)
    return False


@kernel
def _swept(start: Span, velocity: Span, dt: float) -> intervals.Interval:
    return intervals.add(intervals.load(start), intervals.multiply((0.0, dt), intervals.load(velocity)))


@kernel
def advance(plant: Plant, transition: int, window: Window, forecast: Forecast) -> bool:
    """Move on by one sub-step, whose reach is enclosed already. Returns whether the result is finite."""
    region, step = forecast.region, forecast.transition
    call(transition, (plant, region, window, forecast.reach, step))
    slopes, padding = scratch(forecast.matrix), scratch(forecast.padding)
    total = 0.0
    for i in range(len(padding)):
        region.center[i] = intervals.middle(step.next[i]) + intervals.middle(step.remainder[i])
        padding[i] = intervals.radius(step.next[i]) + intervals.radius(step.remainder[i])
        padding[i] += split(step.slopes, i, region.half_widths, slopes)
        padding[i] += intervals.PAD * (1 + abs(region.center[i]))
        if plant.state_rounding:
            padding[i] += rounding_jump(plant, forecast.reach.box[i])
        total += padding[i] + intervals.radius(forecast.reach.box[i])
        for k in range(len(padding)):
            if forecast.moved:
                padding[i] += abs(slopes[i, k]) * forecast.padding[k]
            else:
                forecast.matrix[i, k] = slopes[i, k]
    if forecast.moved:
        transform(slopes, forecast.matrix)
    for i in range(len(padding)):
        width = forecast.padding[i] = padding[i]
        for k in range(len(padding)):
            width += abs(forecast.matrix[i, k]) * forecast.error_widths[k]
        padding[i] = width
    place(region.center, padding, 1.0, region)
    region.time, forecast.moved = region.time + plant.substep, True
    return math.isfinite(total)


@kernel
def split(slopes: Items[Span], row: int, half_widths: Floats, middles: Floats) -> float:
    """Put the middles of a row of slopes in that row, and return the linearisation remainder that is left."""
    remainder = 0.0
    for k in range(len(half_widths)):
        middles[row, k] = intervals.middle(slopes[row, k])
        remainder += intervals.radius(slopes[row, k]) * half_widths[k]
    return remainder
