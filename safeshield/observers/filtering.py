"""The step that the observers with a gain share: predict, compare with the reading, and correct.

Before the correction the set is the *prior*: `outer`, widened by the box `forecast.padding`. The observers
differ only in the routine that corrects it.
"""

from collections.abc import Callable
from typing import Any

from safeshield.bounds import intervals
from safeshield.bounds.intervals import Span
from safeshield.bounds.window import Window
from safeshield.enclosures import forecast as forecasts
from safeshield.enclosures.forecast import Forecast
from safeshield.enclosures.plant import Plant
from safeshield.native import (
    Block,
    Floats,
    Items,
    Record,
    array,
    call,
    kernel,
    math,
    routine,
    scratch,
    separate,
    transform,
)
from safeshield.observers import innovation as innovations
from safeshield.observers.innovation import TURN, Innovation
from safeshield.stages.belief import (
    DIVERGED,
    SINGULAR,
    Audit,
    Belief,
    Generated,
    Sample,
    Witness,
    contradict,
    intact,
    lose,
    measure_widths,
    spread,
)
from safeshield.stages.stage import Stage

_LOST = 1e12  # an estimate or half-width this large carries no information
_WIDE = 2.0  # times a witness's half-width
_VAGUE = 2.0  # rad: from this half-width on, an angle's whole turns are given up if they do not matter


class FilterModel(Record):
    """The start of such an observer's model."""

    guaranteed: bool
    coarse: bool  # as in `Belief`
    corrector: int  # the routine (model, starting, innovation, forecast, outer, state, correction)


class Correction(Record):
    """After a gain K, the error is closed·(the error in `outer`) + sources·ξ, for some ξ in the unit box."""

    gain: Floats = array("states", "channels")
    closed: Floats = array("states", "states")  # I − KC
    sources: Floats = array("states", "sources")


class Swept(Record):
    box: Items[Span] = array("states")  # every state of the past period


class Work(Record):
    window: Window
    forecast: Forecast
    swept: Swept
    turned: bool  # an angle's whole turns were given up in this step
    innovation: Innovation
    correction: Correction


def stage(model: Block[Any], corrector: Callable[..., None], state: type[Record]) -> Stage:
    """The stage of an observer whose model extends `FilterModel`."""
    sizes = model.sizes
    model.first.corrector = routine(corrector, sizes).address
    return Stage(routine(track, sizes), model, Block(state, sizes), Block(Work, sizes))


@separate
def track(plant: Plant, model: FilterModel, sample: Sample, belief: Belief, state: int, work: Work) -> None:
    """One period. `state` is the address of the corrector's own. A diverged set starts again, as lost."""
    outer, audit, forecast, innovation = belief.outer, belief.audit, work.forecast, work.innovation
    starting = sample.step == 0
    for _ in range(2):
        if starting:
            _load_start(plant, sample, outer, forecast.padding)
        else:
            if sample.witness.given and model.guaranteed and not outer.ellipsoid:
                _confine(sample.witness, outer)
            _predict(plant, model.guaranteed, sample.applied, outer, audit, work)
        work.turned = _forget_turns(plant, sample.reading, outer, forecast.padding)
        share = 1.0 if starting or (model.guaranteed and intact(audit)) else 0.0
        forecasts.place(outer.center, outer.half_widths, share, innovation.region)
        innovations.linearise_sensor(plant, sample.reading, innovation)
        _compare(plant, model.guaranteed or starting, outer, forecast.padding, audit, innovation)
        if starting:
            channel = innovations.narrow(outer.center, forecast.padding, innovation)
            if channel >= 0:  # Each channel fits the start set, but together they do not.
                contradict(channel, 0.0, audit)
        call(model.corrector, (model, int(starting), innovation, forecast, outer, state, work.correction))
        size = 0.0
        for i in range(len(outer.center)):
            belief.estimate[i], belief.half_widths[i] = outer.center[i], outer.half_widths[i]
            size += abs(outer.center[i]) + outer.half_widths[i]
        belief.coarse = model.coarse
        if not size < _LOST:
            lose(DIVERGED, audit)
        if size < _LOST or starting:
            return
        starting = True


@kernel
def _load_start(plant: Plant, sample: Sample, outer: Generated, padding: Floats) -> None:
    for i in range(len(padding)):
        outer.center[i] = sample.start_center[i]
        rounding = plant.state_rounding * (abs(sample.start_center[i]) + sample.start_widths[i])
        outer.half_widths[i] = padding[i] = sample.start_widths[i] + rounding
        for k in range(outer.generators.shape[1]):
            outer.generators[i, k] = 0.0


@kernel
def _confine(witness: Witness, outer: Generated) -> None:
    """If the zonotope has grown far wider than the witness, make it the box that they have in common."""
    wide = False
    for i in range(len(outer.center)):
        wide |= outer.half_widths[i] > _WIDE * witness.half_widths[i]
    for i in range(len(outer.center) if wide else 0):
        own = intervals.around(outer.center[i], outer.half_widths[i])
        low, high = intervals.tighter(own, intervals.around(witness.center[i], witness.half_widths[i]))
        outer.center[i] = (low + high) / 2
        outer.half_widths[i] = abs(high - low) / 2 + intervals.PAD * (1 + abs(outer.center[i]))
        for k in range(outer.generators.shape[1]):
            outer.generators[i, k] = outer.half_widths[i] if k == i else 0.0


@kernel
def _predict(
    plant: Plant, guaranteed: bool, applied: Floats, outer: Generated, audit: Audit, work: Work
) -> None:
    """Make the prior. Past a singularity, go on from the estimate alone, or failing that, stand still."""
    forecast = work.forecast
    forecasts.close_around(plant, applied, work.window)
    for _ in range(2):
        whole = guaranteed and intact(audit)
        forecasts.begin(outer.center, outer.half_widths, 1.0 if whole else 0.0, forecast)
        if _cross_period(plant, work.window, forecast, work.swept.box):
            break
        if not whole:
            forecasts.begin(outer.center, outer.half_widths, 0.0, forecast)
            for i in range(len(outer.center)):
                forecast.padding[i] = outer.half_widths[i] * plant.dt
            break
        lose(SINGULAR, audit)
    transform(forecast.matrix, outer.generators)
    measure_widths(outer)
    for i in range(len(outer.center)):
        outer.center[i] = forecast.region.center[i]
        outer.half_widths[i] += forecast.padding[i]


@kernel
def _cross_period(plant: Plant, window: Window, forecast: Forecast, swept: Items[Span]) -> bool:
    finite = True
    for substep in range(plant.substeps):
        forecasts.enclose_reach(plant, forecast.region, window, forecast.reach)
        for i in range(len(swept)):
            reach = intervals.load(forecast.reach.box[i])
            intervals.store(swept[i], intervals.hull(intervals.load(swept[i]), reach) if substep else reach)
        finite &= forecasts.advance(plant, plant.transition, window, forecast)
    return finite


@kernel
def _forget_turns(plant: Plant, reading: Floats, outer: Generated, padding: Floats) -> bool:
    """Let a vague angle whose whole turns do not matter be anywhere within a turn of its estimate."""
    turned = False
    for j in range(len(reading)):
        i = plant.angle[j]
        if i >= 0 and plant.periodic[i] and outer.half_widths[i] >= _VAGUE and math.isfinite(reading[j]):
            outer.half_widths[i] = padding[i] = TURN
            for k in range(outer.generators.shape[1]):
                outer.generators[i, k] = 0.0
            turned = True
    return turned


@kernel
def _compare(
    plant: Plant, binding: bool, outer: Generated, padding: Floats, audit: Audit, innovation: Innovation
) -> None:
    """Check each channel against the prior. A missing one gets a residual of 0, with a bound that fits."""
    for j in range(len(innovation.residual)):
        explained = innovations.over_box(innovation, j, padding) + spread(outer, innovation.matrix[j])
        angle = plant.angle[j]
        if (
            angle >= 0
            and plant.periodic[angle]
            and padding[angle] == TURN
            and _first_reader(plant, j, innovation)
        ):
            # The reading chooses the turn. That puts the angle within the prior, if the rest is under π.
            innovation.usable[j] &= explained + innovation.residual_bound[j] <= 1.5 * TURN
            beyond = 0.0
        else:
            beyond = innovations.excess(plant, j, explained, innovation)
        if not innovation.usable[j]:
            innovation.residual[j], innovation.residual_bound[j] = 0.0, explained
        elif beyond > 0 and binding:
            contradict(j, beyond, audit)
            _recover(j, math.copysign(beyond, innovation.residual[j]), outer.center, padding, innovation)


@kernel
def _first_reader(plant: Plant, channel: int, innovation: Innovation) -> bool:
    first = True
    for j in range(channel):
        first &= plant.angle[j] != plant.angle[channel] or not innovation.usable[j]
    return first


@kernel
def _recover(channel: int, beyond: float, center: Floats, padding: Floats, innovation: Innovation) -> None:
    """Move the estimate just far enough to explain the reading, and widen the set by as much."""
    row, length = innovation.matrix[channel], 0.0
    for i in range(len(row)):
        length += row[i] * row[i]
    for i in range(len(row)):
        if row[i] != 0:
            move = beyond * row[i] / length
            innovations.move_center(i, move, center, innovation)
            padding[i] += abs(move)


@kernel
def correct(innovation: Innovation, padding: Floats, center: Floats, correction: Correction) -> None:
    """Move the centre by `correction.gain`, and write the rest of `correction`."""
    gain = correction.gain
    size, channels = gain.shape
    closed = scratch(padding)
    for i in range(size):
        for k in range(size):
            closed[k] = 1.0 if i == k else 0.0
        for j in range(channels):
            if gain[i, j] != 0:
                for k in range(size):
                    closed[k] -= gain[i, j] * innovation.matrix[j, k]
            center[i] += gain[i, j] * innovation.residual[j]
            correction.sources[i, size + j] = gain[i, j] * innovation.residual_bound[j]
        for k in range(size):
            correction.closed[i, k] = closed[k]
            correction.sources[i, k] = closed[k] * padding[k]
