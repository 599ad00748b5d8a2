"""The tube as a zonotope (nonlinear-proof.md, step 4).

It holds the deviation of (X, u) from the plan, together with the error e of the tracker's estimate. Each
column of a `Generators` is one source of error, which may take any value from −1 to 1. Every period moves
the old columns by a linear map, and adds a block of new ones.
"""

from safeshield.approaches.predictive.nonlinear.online import period, taylor
from safeshield.approaches.predictive.nonlinear.online.period import absolute_dot
from safeshield.approaches.predictive.nonlinear.online.perturbation import SINGLE, Errors
from safeshield.approaches.predictive.nonlinear.online.records import Knot, Model, Widths
from safeshield.approaches.predictive.nonlinear.online.taylor import Node
from safeshield.bounds.intervals import PAD
from safeshield.native import (
    Floats,
    Items,
    Out,
    Record,
    absolute_sum,
    array,
    combine,
    items,
    kernel,
    math,
    scratch,
    scratch_row,
)


class Generators(Record):
    """One block of columns: one for each entry of X, each channel, each unknown, and each nonlinear rate."""

    deviation: Floats = array("joint", "columns")
    error: Floats = array("augmented", "columns")


class Transition(Record):
    """The linear map of one period: δX⁺ = step·(δX, δu),  e⁺ = filtering·e,  δu⁺ = K·(δX⁺ − e⁺)."""

    step: Floats = array("augmented", "joint")
    unexplained: Floats = array("augmented", "augmented")  # I − L·C
    filtering: Floats = array("augmented", "augmented")  # (I − L·C)·F
    feedback: Floats = array("inputs", "augmented")


@kernel
def set_transition(knot: Knot, next_knot: Knot, transition: Out[Transition]) -> None:
    """The map from one knot's sample to the next one's."""
    size, row = len(knot.following), scratch(knot.point)
    for i in range(size):
        combine(next_knot.correction[i], next_knot.sensor, transition.unexplained[i])
        for j in range(size):
            transition.unexplained[i, j] = (1.0 if i == j else 0.0) - transition.unexplained[i, j]
        combine(transition.unexplained[i], knot.step, row)
        for j in range(size):
            transition.filtering[i, j] = row[j]
        for j in range(len(row)):
            transition.step[i, j] = knot.step[i, j]
    for j in range(len(knot.feedback)):
        for i in range(size):
            transition.feedback[j, i] = next_knot.feedback[j, i]


@kernel
def set_diagonal(deviation: Floats, error: Floats, feedback: Floats, block: Out[Generators]) -> None:
    """Make column i the i-th entry of `deviation` in δX_i, together with that of `error` in e_i."""
    for i in range(len(block.error)):
        for c in range(block.error.shape[1]):
            block.deviation[i, c] = deviation[i] if c == i else 0.0
            block.error[i, c] = error[i] if c == i else 0.0
    _set_inputs(feedback, block.error, block.deviation)


@kernel
def move(transition: Transition, block: Out[Generators]) -> None:
    """Carry a block over one period."""
    _move(transition, block, scratch(block.deviation), scratch(block.error))


@kernel
def move_all(transition: Transition, blocks: Out[Items[Generators]], widths: Out[Widths]) -> None:
    """Carry the blocks over one period, and write the half-widths of their sum."""
    deviation, error = scratch(blocks[0].deviation), scratch(blocks[0].error)
    deviation_sums, error_sums = scratch(widths.deviation), scratch(widths.error)
    for i in range(len(deviation)):
        deviation_sums[i] = 0.0
    for i in range(len(error)):
        error_sums[i] = 0.0
    for b in range(len(blocks)):
        _move(transition, blocks[b], deviation, error)
        for i in range(len(deviation)):
            deviation_sums[i] += absolute_sum(deviation[i], deviation)
        for i in range(len(error)):
            error_sums[i] += absolute_sum(error[i], error)
    for i in range(len(deviation)):
        widths.deviation[i] = deviation_sums[i]
    for i in range(len(error)):
        widths.error[i] = error_sums[i]


@kernel
def _move(transition: Transition, block: Out[Generators], deviation: Out[Floats], error: Out[Floats]) -> None:
    """Carry a block, by way of two arrays on the stack. To read those afterwards is several times as fast."""
    size, columns = block.error.shape
    for i in range(size):
        combine(transition.step[i], block.deviation, deviation[i])
        combine(transition.filtering[i], block.error, error[i])
    _set_inputs(transition.feedback, error, deviation)
    for i in range(len(deviation)):
        for c in range(columns):
            block.deviation[i, c] = deviation[i, c]
    for i in range(size):
        for c in range(columns):
            block.error[i, c] = error[i, c]


@kernel
def _set_inputs(feedback: Floats, error: Floats, deviation: Out[Floats]) -> None:
    """δu = K·(δX − e): the tracker acts on its estimate."""
    size, columns = error.shape
    estimate = scratch(error)
    for i in range(size):
        for c in range(columns):
            estimate[i, c] = deviation[i, c] - error[i, c]
    for j in range(len(feedback)):
        combine(feedback[j], estimate, deviation[size + j])


@kernel
def replace_by_box(widths: Widths, feedback: Floats, blocks: Out[Items[Generators]]) -> None:
    """Make the first two blocks a box that has these half-widths in δX and in e."""
    zeros = scratch(widths.error)
    for i in range(len(zeros)):
        zeros[i] = 0.0
    set_diagonal(widths.deviation, zeros, feedback, blocks[0])
    set_diagonal(zeros, widths.error, feedback, blocks[1])


@kernel
def clear(widths: Out[Widths]) -> None:
    for i in range(len(widths.deviation)):
        widths.deviation[i] = 0.0
    for i in range(len(widths.error)):
        widths.error[i] = 0.0


@kernel
def add_widths(block: Generators, widths: Out[Widths]) -> None:
    """Widen a box by one block."""
    for i in range(len(widths.deviation)):
        widths.deviation[i] += absolute_sum(block.deviation[i], block.deviation)
    for i in range(len(widths.error)):
        widths.error[i] += absolute_sum(block.error[i], block.error)


@kernel
def support(direction: Floats, blocks: Items[Generators]) -> float:
    """The largest value of direction·δx over the sum of the blocks."""
    total = 0.0
    for b in range(len(blocks)):
        total += block_support(direction, blocks[b])
    return total


@kernel
def block_support(direction: Floats, block: Generators) -> float:
    along = scratch_row(block.error)
    for c in range(len(along)):
        along[c] = 0.0
    for i in range(len(direction)):
        for c in range(len(along)):
            along[c] += direction[i] * block.deviation[i, c]
    return absolute_sum(along, block.error)


@kernel
def set_process_columns(
    model: Model, knot: Knot, next_knot: Knot, errors: Errors, block: Out[Generators]
) -> None:
    """Begin a period's block with ω: what the errors add to δX, and the path's own gap between two knots."""
    size, columns = block.error.shape
    steered = len(errors.box)
    first_unknown, first_column = steered + len(knot.feedback), size + len(knot.expected)
    for i in range(size):
        for c in range(columns):
            block.deviation[i, c] = 0.0
        block.deviation[i, i] = abs(knot.following[i] - next_knot.point[i])
    for i in range(steered):
        block.deviation[i, i] += errors.box[i]
        for w in range(model.unknowns):
            block.deviation[i, first_column + w] = errors.pushes[i, first_unknown + w]


@kernel
def bound_noise(
    model: Model, next_knot: Knot, half_widths: Floats, nodes: Out[Items[Node]], noise: Out[Floats]
) -> None:
    """After `expand_readings`, write ν̄: all that a reading has beside expected + C·δx, for δx in a box."""
    radii = scratch(model.centers)
    period.set_radii(model, half_widths, len(next_knot.middle), radii)
    taylor.enclose(items(model.reading_tape), radii, nodes)
    for j in range(len(noise)):
        node = nodes[model.reading_nodes[j]]
        largest = abs(node.value) + node.reach + (2 * math.pi if model.wrapped[j] else 0.0)
        noise[j] = taylor.size(node.remainder) + absolute_dot(model.spreads, node.gradient)
        noise[j] += SINGLE * largest + PAD


@kernel
def finish_block(next_knot: Knot, transition: Transition, noise: Floats, block: Out[Generators]) -> None:
    """End a period's block: e gains (I − L·C)·ω − L·ν."""
    size, columns = block.error.shape
    process = scratch(block.error)
    for i in range(size):
        for c in range(columns):
            process[i, c] = block.deviation[i, c]
    for i in range(size):
        combine(transition.unexplained[i], process, block.error[i])
        for j in range(len(noise)):
            block.error[i, size + j] = -next_knot.correction[i, j] * noise[j]
    _set_inputs(transition.feedback, block.error, block.deviation)


@kernel
def add_foreseen_columns(
    model: Model, errors: Errors, transition: Transition, block: Out[Generators]
) -> None:
    """Add to a finished block the remainders that the tracker predicts. They move δX and δu, but not e."""
    for i in range(len(errors.foreseen)):
        if errors.foreseen[i] > 0:
            block.deviation[i, model.remainder_column[i]] = errors.foreseen[i]
    _set_inputs(transition.feedback, block.error, block.deviation)


@kernel
def note_remainders(errors: Errors, widths: Out[Widths]) -> None:
    """Note beside a period's first widths what the tracker and the planner need of its remainders."""
    for i in range(len(errors.foreseen)):
        widths.foreseen[i] = errors.foreseen[i] > 0
        widths.bias[i] = errors.bias[i]


@kernel
def bound_surprise(
    knot: Knot, next_knot: Knot, error: Floats, noise: Floats, block: Generators, surprise: Out[Floats]
) -> None:
    """Bound the next reading less what the tracker expects, which is C·(F·e + ω) + ν.

    `error` has the half-widths of e, and `block` the columns of ω.
    """
    predicted = scratch(knot.following)
    for i in range(len(predicted)):
        predicted[i] = absolute_dot(error, knot.step[i]) + absolute_sum(block.deviation[i], block.deviation)
    for j in range(len(noise)):
        surprise[j] = (noise[j] + absolute_dot(predicted, next_knot.sensor[j])) * (1 + PAD)
