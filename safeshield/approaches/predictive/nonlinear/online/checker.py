"""The checker: it alone accepts a plan (nonlinear-proof.md, step 6)."""

from safeshield.approaches.predictive.nonlinear.online import limits, period, perturbation, tail, tube
from safeshield.approaches.predictive.nonlinear.online.period import Expansion, absolute_dot
from safeshield.approaches.predictive.nonlinear.online.perturbation import Errors
from safeshield.approaches.predictive.nonlinear.online.records import (
    Face,
    Knot,
    Margin,
    Model,
    Path,
    Question,
    Tube,
    Widths,
)
from safeshield.approaches.predictive.nonlinear.online.tail import TailScratch
from safeshield.approaches.predictive.nonlinear.online.tube import Generators, Transition
from safeshield.bounds import intervals
from safeshield.native import (
    Floats,
    Items,
    Out,
    Record,
    Table,
    absolute_sum,
    items,
    kernel,
    math,
    scratch,
    table,
)

_HOPELESS = 2.0  # times an input's room: a tube so wide is given up


class CheckerScratch(Record):
    blocks: Table[Generators] = table("knots")  # the start box's, and then one for each period so far
    margins: Table[Margin] = table("outputs")  # of the present period
    widths: Widths  # at its end
    transition: Transition
    expansion: Expansion
    errors: Errors
    tail: TailScratch


@kernel
def check(model: Model, question: Question, path: Path, work: Out[CheckerScratch], found: Out[Tube]) -> None:
    """Derive the tube round a path that starts at the centre of the question's box, and judge it.

    It goes on past a broken limit, since the planner learns its margins from the whole tube.
    """
    knots, widths, blocks = items(path.knots), items(found.widths), items(work.blocks)
    tube.set_diagonal(question.half_widths, question.half_widths, knots[0].feedback, blocks[0])
    tube.clear(widths[0])
    tube.add_widths(blocks[0], widths[0])
    for i in range(len(work.errors.remainder)):
        work.errors.remainder[i] = 0.0
    found.path_safe, found.tail_safe, found.bounded = True, False, 0
    for k in range(model.steps):
        if not _check_period(model, items(question.parameters), path, k, work, found):
            found.path_safe = False
            return
        found.bounded = k + 1
    if model.has_tail:
        arrival = blocks[: model.steps + 1]
        tail.check(model, items(question.parameters), path, arrival, work.expansion, work.tail, found)
        found.tail_safe &= found.path_safe


@kernel
def _check_period(
    model: Model, parameters: Floats, path: Path, k: int, work: Out[CheckerScratch], found: Out[Tube]
) -> bool:
    """Carry the tube from knot k to the next, and clear `found.path_safe` if it breaks a limit on the way.

    Returns whether it has a bound. Only then does it write this period's margins and the next widths.
    """
    margins, nodes = items(work.margins), items(work.expansion.nodes)
    knot, next_knot = items(path.knots)[k], items(path.knots)[k + 1]
    faces = items(path.faces)[k * len(margins) : (k + 1) * len(margins)]
    start, end = items(found.widths)[k], work.widths
    old_blocks, new_block = items(work.blocks)[: k + 1], items(work.blocks)[k + 1]

    for c in range(len(margins)):
        margins[c].start = _support(faces[c], knot, start, old_blocks)
    tube.set_transition(knot, next_knot, work.transition)
    tube.move_all(work.transition, old_blocks, end)
    for c in range(len(margins)):
        margins[c].end = _support(faces[c], knot, end, old_blocks)

    period.expand_rates(model, parameters, knot, work.expansion)
    perturbation.prepare_growth(model, work.expansion)
    if not perturbation.enclose_errors(model, knot, start, end.deviation, work.expansion, work.errors):
        return False
    tube.set_process_columns(model, knot, next_knot, work.errors, new_block)

    read_over, noise = scratch(knot.middle), scratch(knot.expected)
    for i in range(len(read_over)):
        added = absolute_sum(new_block.deviation[i], new_block.deviation) + work.errors.foreseen[i]
        read_over[i] = end.deviation[i] + added
    period.expand_readings(model, parameters, next_knot, nodes)
    tube.bound_noise(model, next_knot, read_over, nodes, noise)
    tube.finish_block(next_knot, work.transition, noise, new_block)
    tube.bound_surprise(knot, next_knot, start.error, noise, new_block, end.surprise)
    tube.add_foreseen_columns(model, work.errors, work.transition, new_block)
    tube.note_remainders(work.errors, start)
    tube.add_widths(new_block, end)
    if not _is_moderate(model, end):
        return False

    found.path_safe &= limits.inputs_fit(model, knot, start.deviation)
    found.path_safe &= limits.constraints_hold(model, parameters, knot, faces, work.errors, nodes, margins)
    found.path_safe &= limits.turns_are_certain(model, end.surprise)
    for i in range(len(end.bias)):  # If the next period gets no bound, this is the best guess of its bias.
        end.bias[i] = start.bias[i]
    items(found.widths)[k + 1] = end
    for c in range(len(margins)):
        items(found.margins)[k * len(margins) + c] = margins[c]
    return True


@kernel
def _support(face: Face, knot: Knot, widths: Widths, blocks: Items[Generators]) -> float:
    """An upper bound on gradient·δx over the blocks, whose box has these half-widths."""
    if limits.needs_support(face, knot, widths.deviation):
        return tube.support(face.gradient, blocks)
    return absolute_dot(face.gradient, widths.deviation)


@kernel
def _is_moderate(model: Model, widths: Widths) -> bool:
    """Whether the half-widths are finite, and the inputs' within reason. Wider margins would only mislead."""
    moderate, size = True, len(widths.error)
    for i in range(size):
        moderate &= widths.deviation[i] < math.inf
    for j in range(len(model.input_box)):
        moderate &= widths.deviation[size + j] < _HOPELESS * intervals.radius(model.input_box[j])
    return moderate
