"""The tracker's gains along a path: those of a regulator (LQR), and of a Kalman filter. They only choose."""

from safeshield.approaches.predictive.nonlinear.online import riccati
from safeshield.approaches.predictive.nonlinear.online.period import dot
from safeshield.approaches.predictive.nonlinear.online.records import Knot, Model, Path, Question, Weights
from safeshield.approaches.predictive.nonlinear.online.riccati import Quadratic
from safeshield.native import Floats, Out, Record, combine, items, kernel, math, scratch

_SETTLED = 3e-4  # A Riccati matrix has settled when a step changes its diagonal by less than this share.
_MOST_ROUNDS = 3000  # of a Riccati recursion at rest


class GainScratch(Record):
    cost: Quadratic
    future: Quadratic


@kernel
def choose_gains(model: Model, question: Question, work: Out[GainScratch], path: Out[Path]) -> None:
    """Write each knot's `feedback` and `correction`. With a tail, the last knot's are the steady ones."""
    _regulate(model, work, path)
    _filter(model, question, path)


@kernel
def _regulate(model: Model, work: Out[GainScratch], path: Out[Path]) -> None:
    """Sweep backwards from the rest, whose Riccati matrix starts from that of the last path."""
    knots, size = items(path.knots), len(path.rest_cost)
    is_warm = model.has_tail and math.isfinite(path.rest_cost[0, 0])
    for i in range(size):
        work.future.gradient[i] = 0.0
        for j in range(size):
            work.future.hessian[i, j] = path.rest_cost[i, j] if is_warm else 0.0
        work.future.hessian[i, i] = max(work.future.hessian[i, i], model.weights.state_cost[i])
    for _ in range(_MOST_ROUNDS if model.has_tail else 1):
        if not _regulate_knot(model.weights, work, knots[model.steps]) > _SETTLED:
            break
    for i in range(size):
        for j in range(size):
            path.rest_cost[i, j] = work.future.hessian[i, j]
    for k in range(model.steps - 1, -1, -1):
        _regulate_knot(model.weights, work, knots[k])


@kernel
def _regulate_knot(weights: Weights, work: Out[GainScratch], knot: Out[Knot]) -> float:
    """One step back. Returns the largest share by which the diagonal of the cost to go changed."""
    cost, size = work.cost, len(knot.following)
    no_gap, feedforward = scratch(knot.following), scratch(weights.input_cost)
    for i in range(len(cost.gradient)):
        cost.gradient[i] = 0.0
        for j in range(len(cost.gradient)):
            cost.hessian[i, j] = 0.0
    for i in range(size):
        cost.hessian[i, i] = weights.state_cost[i]
        no_gap[i] = 0.0
    for j in range(len(feedforward)):
        cost.hessian[size + j, size + j] = weights.input_cost[j]
    riccati.add_future(knot.step, no_gap, work.future, cost)
    riccati.minimise(cost, knot.feedback, feedforward)
    change = 0.0
    for i in range(size):
        change = max(change, abs(cost.hessian[i, i] / work.future.hessian[i, i] - 1))
    work.future = cost
    return change


@kernel
def _filter(model: Model, question: Question, path: Out[Path]) -> None:
    """Sweep forwards from the start box, whose half-widths stand for standard deviations."""
    knots, covariance = items(path.knots), scratch(path.rest_cost)
    for i in range(len(covariance)):
        for j in range(len(covariance)):
            covariance[i, j] = question.half_widths[i] * question.half_widths[i] if i == j else 0.0
    for k in range(model.steps):
        _filter_knot(model.weights, knots[k], covariance, knots[k + 1])
    rest = knots[model.steps]
    for _ in range(_MOST_ROUNDS if model.has_tail else 0):
        if not _filter_knot(model.weights, rest, covariance, rest) > _SETTLED:
            break


@kernel
def _filter_knot(weights: Weights, knot: Knot, covariance: Out[Floats], next_knot: Out[Knot]) -> float:
    """Predict over one knot, and read at the next. Returns the largest share by which a variance changed."""
    size, moved = len(covariance), scratch(covariance)
    before, shared = scratch(knot.following), scratch(knot.following)
    for i in range(size):
        before[i] = covariance[i, i]
        combine(knot.step[i][:size], covariance, moved[i])
    for i in range(size):
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = dot(moved[i], knot.step[j])
        covariance[i, i] += weights.process_variance[i]
    for r in range(len(next_knot.expected)):  # One channel at a time, which needs no inverse.
        combine(next_knot.sensor[r], covariance, shared)
        inverse = 1 / (dot(shared, next_knot.sensor[r]) + weights.noise_variance[r])
        for i in range(size):
            for j in range(size):
                covariance[i, j] -= shared[i] * shared[j] * inverse
    for r in range(len(next_knot.expected)):
        combine(next_knot.sensor[r], covariance, shared)
        for i in range(size):
            next_knot.correction[i, r] = shared[i] / weights.noise_variance[r]
    change = 0.0
    for i in range(len(knot.middle)):
        change = max(change, abs(covariance[i, i] / before[i] - 1))
    return change
