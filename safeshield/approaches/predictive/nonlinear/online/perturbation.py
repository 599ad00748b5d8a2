"""What the unknowns w and the remainder r can add in one period (nonlinear-proof.md, step 3)."""

from safeshield.approaches.predictive.nonlinear.online import taylor
from safeshield.approaches.predictive.nonlinear.online.period import (
    Expansion,
    absolute_dot,
    dot,
    integrate_exponential,
    set_radii,
)
from safeshield.approaches.predictive.nonlinear.online.records import Knot, Model, Widths
from safeshield.approaches.predictive.nonlinear.online.taylor import Node
from safeshield.bounds import intervals
from safeshield.bounds.intervals import PAD
from safeshield.native import Floats, Items, Out, Record, array, items, kernel, math, scratch

SINGLE = 2.0**-22
"""By this share of its size, an input or a reading may be rounded to float32."""

_TRIES = 8  # at a box that holds a whole period
_FORESEEN = 0.5  # The tracker predicts a remainder if that leaves less than this share of it.
_INFLATION = 1.1  # of the errors for which the next try allows


class Errors(Record):
    """What w and r can do in one period."""

    pushes: Floats = array("steered", "variables")  # dt·E·w̄: the column of each unknown, and 0 for x and u
    box: Floats = array("steered")  # half-widths of all else that they add to the next sample
    drift: Floats = array("steered")  # by the share t of the period they have moved x by at most t·drift
    bulge: Floats = array("steered")  # without them, x is within this of its chord between the samples
    sweep: Floats = array("steered")  # with them, x is within this of the knot's middle
    foreseen: Floats = array(
        "steered"
    )  # half-widths of a part that the tracker predicts, and `box` leaves out
    bias: Floats = array("steered")  # the one that would have made r̄ least
    remainder: Floats = array("steered")  # r̄. The next call takes it for a first guess


@kernel
def enclose_errors(
    model: Model, knot: Knot, start: Widths, end: Floats, expansion: Out[Expansion], errors: Out[Errors]
) -> bool:
    """Bound a period's errors, after `expand_rates` and `prepare_growth`. Returns whether it could.

    The remainder depends on the box that x sweeps, and that box on the remainder. So this assumes a box,
    encloses r over it, and checks that x then stays strictly inside.

    Args:
        start: The tube's half-widths at the knot's sample.
        end: Those of the next X about `following`, but for this period's errors.
    """
    steered, inputs, nodes = len(knot.middle), len(knot.feedback), items(expansion.nodes)
    radii = scratch(model.centers)  # of the box that is assumed
    push = scratch(errors.box)  # |E|·w̄
    rounded = scratch(errors.box)  # what rounding adds to ẋ
    calm = scratch(errors.box)  # the sweep, but for the drift
    total = scratch(errors.box)  # push + rounded + r̄, which Ψ turns into the drift
    set_radii(model, start.deviation, steered + inputs, radii)
    _bound_pushes(model, knot, expansion, radii, push, rounded, errors)
    _bound_bulge(model, start.deviation, expansion, errors.bulge)
    for i in range(steered):
        at_start = abs(knot.point[i] - knot.middle[i]) + start.deviation[i]
        at_end = abs(knot.following[i] - knot.middle[i]) + end[i]
        calm[i] = max(at_start, at_end) + errors.bulge[i] + PAD * (1 + abs(knot.middle[i]))
    for _ in range(_TRIES):
        for i in range(steered):
            total[i] = push[i] + rounded[i] + errors.remainder[i]
        for i in range(0 if model.discrete else steered):
            radii[i] = calm[i] + _INFLATION * dot(expansion.growth.integral[i], total) + PAD
        taylor.enclose(items(model.rate_tape), radii, nodes)
        for i in range(steered):
            remainder = nodes[model.rate_nodes[i]].remainder
            errors.bias[i] = intervals.middle(remainder)
            errors.remainder[i] = abs(errors.bias[i] - knot.bias[i]) + intervals.radius(remainder)
            total[i] = push[i] + rounded[i] + errors.remainder[i]
        closed = True
        for i in range(steered):
            errors.drift[i] = dot(expansion.growth.integral[i], total)
            errors.sweep[i] = calm[i] + errors.drift[i]
            closed &= errors.sweep[i] < (math.inf if model.discrete else radii[i])
        if closed:
            _compare_with_estimate(model, knot, start, radii, errors, nodes)
            _bound_box(model, expansion, push, rounded, errors)
            _allow_for_single_precision(model, knot, errors)
            return True
    return False


@kernel
def prepare_growth(model: Model, expansion: Out[Expansion]) -> None:
    """Write Ā, for which |exp(A·t)| ≤ exp(Ā·t), and its integral Ψ. Ā is |A|, less any damping."""
    for i in range(len(expansion.rate)):
        for j in range(len(expansion.rate)):
            entry = 0.0 if model.discrete else expansion.jacobian[i, j]
            expansion.growth.matrix[i, j] = 0.0 if i == j and entry < 0 else abs(entry)
    integrate_exponential(model.dt, expansion.growth)


@kernel
def _bound_pushes(
    model: Model,
    knot: Knot,
    expansion: Expansion,
    radii: Out[Floats],
    push: Out[Floats],
    rounded: Out[Floats],
    errors: Out[Errors],
) -> None:
    """Write push = |E|·w̄, `errors.pushes`, and what rounding adds to ẋ. It widens the input's radii."""
    steered, inputs = len(knot.middle), len(knot.feedback)
    fastest = 0.0
    for i in range(steered):
        fastest = max(fastest, abs(expansion.rate[i]))
    for i in range(steered):
        push[i] = 0.0
        for v in range(len(radii)):
            errors.pushes[i, v] = model.dt * expansion.jacobian[i, v] * model.spreads[v]
            push[i] += abs(expansion.jacobian[i, v]) * model.spreads[v]
        magnitude = abs(knot.point[i]) + abs(knot.following[i]) + radii[i]
        rounded[i] = PAD * fastest + (PAD * magnitude + PAD) / model.dt
    for j in range(inputs):
        v = steered + j
        slip = model.input_error[j] + SINGLE * (abs(knot.point[v]) + radii[v])
        radii[v] += slip
        for i in range(steered):
            rounded[i] += abs(expansion.jacobian[i, v]) * slip


@kernel
def _bound_bulge(model: Model, start: Floats, expansion: Expansion, bulge: Out[Floats]) -> None:
    """dt²/8 times a bound on ẍ = exp(A·t)·A·ẋ(0). A simulator moves in a straight line."""
    steered, jacobian = len(bulge), expansion.jacobian
    spread, turning, grown = scratch(bulge), scratch(bulge), scratch(bulge)
    for i in range(steered):
        spread[i] = 0.0  # of ẋ(0) about `rate`
        for v in range(steered + len(model.input_error)):
            spread[i] += abs(jacobian[i, v]) * start[v]
    for i in range(steered):
        turning[i] = abs(dot(expansion.rate, jacobian[i])) + absolute_dot(spread, jacobian[i])
    for i in range(steered):
        grown[i] = dot(expansion.growth.integral[i], turning)
    for i in range(steered):  # exp(Ā·dt) = I + Ā·Ψ
        greatest = turning[i] + dot(expansion.growth.matrix[i], grown)
        bulge[i] = 0.0 if model.discrete else model.dt * model.dt / 8 * greatest


@kernel
def _compare_with_estimate(
    model: Model, knot: Knot, start: Widths, radii: Floats, errors: Errors, nodes: Out[Items[Node]]
) -> None:
    """Bound r less r̃, which is the remainder at the knot's middle plus the estimated deviation.

    The bound, η, is left in the `remainder_gap` of each rate's node. `radii` has the inputs' rounding in it.
    """
    steered, inputs, gaps = len(knot.middle), len(knot.feedback), scratch(radii)
    for v in range(len(gaps)):  # The tracker takes each unknown to be at its middle.
        gaps[v] = model.spreads[v]
    for i in range(steered):
        gaps[i] = start.error[i]
    for i in range(0 if model.discrete else steered):  # The plan moves, and so does the deviation.
        gaps[i] += max(abs(knot.point[i] - knot.middle[i]), abs(knot.following[i] - knot.middle[i]))
        for j in range(steered + inputs):
            gaps[i] += abs(knot.step[i, j] - (1.0 if i == j else 0.0)) * start.deviation[j]
        gaps[i] += errors.bulge[i] + errors.drift[i]
    for v in range(steered, steered + inputs):  # Rounding, and the error of an input in flight.
        gaps[v] = radii[v] - start.deviation[v] + (start.error[v] if v < len(start.error) else 0.0)
    taylor.compare(items(model.rate_tape), gaps, nodes)


@kernel
def _bound_box(
    model: Model, expansion: Expansion, push: Floats, rounded: Floats, errors: Out[Errors]
) -> None:
    """box = Ψ·(the unforeseen r + rounding + dt/2·|A|·(push + the foreseen r)).

    The last term is what A makes, within the period, of the errors that have columns of their own.
    """
    total, in_columns = scratch(push), scratch(push)
    for i in range(len(push)):
        unforeseen = items(expansion.nodes)[model.rate_nodes[i]].remainder_gap
        is_foreseen = model.remainder_column[i] >= 0 and unforeseen < _FORESEEN * errors.remainder[i]
        errors.foreseen[i] = model.dt * errors.remainder[i] if is_foreseen else 0.0
        in_columns[i] = push[i] + (errors.remainder[i] if is_foreseen else 0.0)
        total[i] = rounded[i] + (unforeseen if is_foreseen else errors.remainder[i])
    for i in range(0 if model.discrete else len(push)):
        total[i] += model.dt / 2 * absolute_dot(in_columns, expansion.jacobian[i])
    for i in range(len(push)):
        errors.box[i] = dot(expansion.growth.integral[i], total)


@kernel
def _allow_for_single_precision(model: Model, knot: Knot, errors: Out[Errors]) -> None:
    """A state that is kept in float32 jumps at the sample, by a share of its size and of its change."""
    for i in range(len(errors.box)):
        jump = model.state_rounding * (abs(knot.middle[i]) + 3 * errors.sweep[i])
        errors.box[i] += jump
        errors.drift[i] += jump
        errors.sweep[i] += jump
