"""The tube at rest, for all time (nonlinear-proof.md, step 7).

At the last knot one linear map M repeats. So k periods after the path ends, the tube is

    Mᵏ·(the tube on arrival)  +  Σ_{j<k} Mʲ·(one period's block).

The first term is the *transient*. The block depends on the remainder, and that on the tube. So this assumes a
box, derives the tube from it, and checks that the tube stays inside. The sum is taken up to the *memory* p,
by which Mᵖ has nearly died away. Induction over p periods at a time covers the rest.
"""

from safeshield.approaches.predictive.nonlinear.online import limits, period, perturbation, tube
from safeshield.approaches.predictive.nonlinear.online.period import Expansion, absolute_dot
from safeshield.approaches.predictive.nonlinear.online.perturbation import Errors
from safeshield.approaches.predictive.nonlinear.online.records import (
    Face,
    Knot,
    Margin,
    Model,
    Path,
    Tube,
    Widths,
)
from safeshield.approaches.predictive.nonlinear.online.tube import Generators, Transition
from safeshield.native import Floats, Items, Out, Record, Table, array, items, kernel, math, scratch, table

_FORGOTTEN = 0.05  # the share of a box that Mᵖ may leave
_FADED = 0.04  # a transient that is within this share of the tube goes on as its box, which is cheaper
_BOX_BLOCKS = 2  # A box takes one block for δX and one for e.
_TRIES = 12  # at a box that holds the tube which follows from it
_INFLATION = 1.03  # of the box for the next try


class Direction(Record):
    """The tube's support along one output's gradient."""

    exact: bool  # it is taken from the zonotope. If not, from its box
    added: float  # that of the sum so far
    peak: float  # the largest over time


class TailScratch(Record):
    transition: Transition
    errors: Errors
    block: Generators  # Mʲ·(one period's block)
    response: Items[Generators] = array(_BOX_BLOCKS)  # Mᵏ: its columns for δX, and those for e
    transient: Table[Widths] = table("memory")
    transient_supports: Table[float] = table("memory_outputs")  # a row of outputs for each k
    directions: Table[Direction] = table("outputs")
    margins: Table[Margin] = table("outputs")
    assumed: Widths
    added: Widths  # the box of the sum so far
    recalled: Widths  # |Mᵏ|·(a box)
    peak: Widths  # the largest half-widths so far: of the arrival, of a guess, and at last for all time
    memory: int  # p


@kernel
def check(
    model: Model,
    parameters: Floats,
    path: Path,
    arrival: Out[Items[Generators]],
    expansion: Out[Expansion],
    work: Out[TailScratch],
    found: Out[Tube],
) -> None:
    """Set `found.tail_safe`, and if the tube has a bound for all time, the last widths and margins.

    `arrival` is the tube at the path's end, whose box is the last of `found.widths`. It is used up.
    """
    last, margins = model.steps, items(work.margins)
    rest, faces = items(path.knots)[last], items(path.faces)[last * len(margins) :]
    tube.set_transition(rest, rest, work.transition)
    work.peak = items(found.widths)[last]
    for i in range(len(work.errors.remainder)):
        work.errors.remainder[i] = 0.0
    _assume_peak(work)
    if not _bound_block(model, parameters, rest, expansion, work):
        return
    if not _follow_transient(rest, faces, arrival, work):
        return
    for _ in range(_TRIES):
        _assume_peak(work)
        if not _bound_block(model, parameters, rest, expansion, work):
            return
        _sum_tube(faces, work)
        if _is_within(work.peak, 1.0, work.assumed):
            for c in range(len(margins)):
                margins[c].start = margins[c].end = items(work.directions)[c].peak
            nodes = items(expansion.nodes)
            hold = limits.constraints_hold(model, parameters, rest, faces, work.errors, nodes, margins)
            found.tail_safe = hold and limits.inputs_fit(model, rest, work.peak.deviation)
            found.bounded = last + 1
            for j in range(len(work.peak.surprise)):  # That of the arrival is still there.
                work.peak.surprise[j] = max(work.peak.surprise[j], work.assumed.surprise[j])
            tube.note_remainders(work.errors, work.peak)
            items(found.widths)[last] = work.peak
            for c in range(len(margins)):
                items(found.margins)[last * len(margins) + c] = margins[c]
            return


@kernel
def _assume_peak(work: Out[TailScratch]) -> None:
    for i in range(len(work.peak.deviation)):
        work.assumed.deviation[i] = _INFLATION * work.peak.deviation[i]
    for i in range(len(work.peak.error)):
        work.assumed.error[i] = _INFLATION * work.peak.error[i]


@kernel
def _bound_block(
    model: Model, parameters: Floats, rest: Knot, expansion: Out[Expansion], work: Out[TailScratch]
) -> bool:
    """Write the block of any period that begins and ends in the assumed box. Returns whether it has one."""
    box, nodes, noise = work.assumed.deviation, items(expansion.nodes), scratch(rest.expected)
    period.expand_rates(model, parameters, rest, expansion)
    perturbation.prepare_growth(model, expansion)
    if not perturbation.enclose_errors(model, rest, work.assumed, box, expansion, work.errors):
        return False
    tube.set_process_columns(model, rest, rest, work.errors, work.block)
    period.expand_readings(model, parameters, rest, nodes)
    tube.bound_noise(model, rest, box, nodes, noise)
    tube.finish_block(rest, work.transition, noise, work.block)
    tube.bound_surprise(rest, rest, work.assumed.error, noise, work.block, work.assumed.surprise)
    tube.add_foreseen_columns(model, work.errors, work.transition, work.block)
    return limits.turns_are_certain(model, work.assumed.surprise)


@kernel
def _follow_transient(
    rest: Knot, faces: Items[Face], arrival: Out[Items[Generators]], work: Out[TailScratch]
) -> bool:
    """Record the transient of each k below the memory, and leave Mᵖ in `response`. Returns whether p exists.

    p is the first k at which Mᵏ leaves little of the tube. So this needs a guess of the tube, `peak`, and
    makes one as it goes, from the transient and the sum of a first block. That uses the block up.
    """
    transient, directions = items(work.transient), items(work.directions)
    for i in range(len(work.recalled.error)):  # M⁰ is a box whose half-widths are 1.
        work.recalled.deviation[i] = work.recalled.error[i] = 1.0
    tube.replace_by_box(work.recalled, rest.feedback, work.response)
    count = len(arrival)
    for c in range(len(directions)):
        directions[c].exact = limits.needs_support(faces[c], rest, work.peak.deviation)
    transient[0] = work.peak
    tube.clear(work.added)
    for k in range(len(transient) - 1):
        for c in range(len(directions)):
            if directions[c].exact:
                support = tube.support(faces[c].gradient, arrival[:count])
                items(work.transient_supports)[k * len(directions) + c] = support
        tube.move_all(work.transition, arrival[:count], transient[k + 1])
        tube.move(work.transition, work.response[0])
        tube.move(work.transition, work.response[1])
        tube.add_widths(work.block, work.added)
        tube.move(work.transition, work.block)
        _raise_peak(transient[k + 1], work.added, work.peak)
        if count > _BOX_BLOCKS and _is_within(transient[k + 1], _FADED, work.peak):
            count = _BOX_BLOCKS
            tube.replace_by_box(transient[k + 1], rest.feedback, arrival)
        _recall(work.peak, work.response, work.recalled)
        if _is_within(work.recalled, _FORGOTTEN, work.peak):
            work.memory = k + 1
            return True
    return False


@kernel
def _sum_tube(faces: Items[Face], work: Out[TailScratch]) -> None:
    """Write the peaks, over k < p and over any k ≥ p at which the tube was in the assumed box p before."""
    directions = items(work.directions)
    tube.clear(work.added)
    tube.clear(work.peak)
    for c in range(len(directions)):
        directions[c].added = directions[c].peak = 0.0
    for k in range(work.memory):
        _raise_peak(items(work.transient)[k], work.added, work.peak)
        for c in range(len(directions)):
            direction = directions[c]
            if direction.exact:
                transient = items(work.transient_supports)[k * len(directions) + c]
                direction.peak = _greater(direction.peak, transient + direction.added)
                direction.added += tube.block_support(faces[c].gradient, work.block)
        tube.add_widths(work.block, work.added)
        tube.move(work.transition, work.block)
    _recall(work.assumed, work.response, work.recalled)
    _raise_peak(work.recalled, work.added, work.peak)
    for c in range(len(directions)):
        direction, gradient = directions[c], faces[c].gradient
        later = absolute_dot(gradient, work.recalled.deviation) + direction.added
        boxed = absolute_dot(gradient, work.peak.deviation)
        direction.peak = _greater(direction.peak, later) if direction.exact else boxed


@kernel
def _recall(box: Widths, response: Items[Generators], recalled: Out[Widths]) -> None:
    """recalled = |Mᵏ|·box: what is left of a box after the k periods of `response`."""
    of_deviation, of_error = response[0], response[1]
    states = box.deviation[: len(box.error)]
    for i in range(len(recalled.deviation)):
        recalled.deviation[i] = absolute_dot(states, of_deviation.deviation[i])
        recalled.deviation[i] += absolute_dot(box.error, of_error.deviation[i])
    for i in range(len(recalled.error)):  # The error does not depend on the deviation.
        recalled.error[i] = absolute_dot(box.error, of_error.error[i])


@kernel
def _raise_peak(first: Widths, second: Widths, peak: Out[Widths]) -> None:
    """Make the peak hold the sum of two boxes."""
    for i in range(len(peak.deviation)):
        peak.deviation[i] = _greater(peak.deviation[i], first.deviation[i] + second.deviation[i])
    for i in range(len(peak.error)):
        peak.error[i] = _greater(peak.error[i], first.error[i] + second.error[i])


@kernel
def _greater(a: float, b: float) -> float:
    """NaN if either is."""
    return a if a >= b else b if b > a else math.nan


@kernel
def _is_within(box: Widths, share: float, other: Widths) -> bool:
    """Whether a box lies in a share of another, which is finite."""
    within = True
    for i in range(len(box.deviation)):
        within &= box.deviation[i] <= share * other.deviation[i] < math.inf
    for i in range(len(box.error)):
        within &= box.error[i] <= share * other.error[i] < math.inf
    return within
