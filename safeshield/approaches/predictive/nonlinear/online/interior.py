"""The planner's quadratic program, by a primal-dual interior-point method. Nothing rests on its answer.

The unknowns are a change y_k of each knot's (X, u). They follow the knots' linear models, and pay each knot's
cost. Each row  normal·y_k + offset ≥ 0  is soft: a shortfall pays its square. So there always is an answer.
One iteration is one Riccati sweep, in which a row is a weighted square (Rao, Wright and Rawlings, 1998).
"""

from safeshield.approaches.predictive.nonlinear.online import riccati
from safeshield.approaches.predictive.nonlinear.online.period import dot
from safeshield.approaches.predictive.nonlinear.online.records import Knot
from safeshield.approaches.predictive.nonlinear.online.riccati import Quadratic
from safeshield.native import Floats, Items, Out, Record, Table, array, items, kernel, math, table

STIFFNESS = 30.0
"""The weight of a row's squared shortfall. To move the first input over its whole range costs 1."""

AT_AIM = 2e-3
"""Within this share of its range, the first input counts as being at its aim."""

_MOST_ITERATIONS = 25
_FIRST_BARRIER = 1e-2  # μ, the product of each row's slack and multiplier
_LAST_BARRIER = 1e-4
_BARRIER_SHRINK = 0.15
_TO_BOUNDARY = 0.95  # the most of a slack or a multiplier that one iteration may take
_NEARLY_FULL = 0.8  # a share of the full step, after which the next would be small
_CLOSING = 0.7  # while an iteration shrinks the distance from the aim by this factor, another is worth it
_PINNED = 1e-4  # the least such distance that is weighed


class Row(Record):
    normal: Floats = array("joint")
    offset: float
    constraint: int  # the one that it stands for, or −1 for a limit of the input
    slack: float
    multiplier: float
    weight: float  # in this iteration the row is the cost ½·weight·(its value − target)²
    target: float
    next_slack: float  # after a full step
    next_multiplier: float


class Term(Record):
    """One knot's share of the program."""

    cost: Quadratic
    gap: Floats = array("augmented")  # the next change of X is step·y + gap
    first_row: int
    end_row: int
    feedback: Floats = array(
        "inputs", "augmented"
    )  # the best change of u is feedforward + feedback·(that of X)
    feedforward: Floats = array("inputs")
    full_step: Floats = array("joint")  # y, if this iteration went all the way
    change: Floats = array("joint")  # y


class Program(Record):
    terms: Table[Term] = table("knots")
    rows: Table[Row] = table("rows")
    start: Floats = array("augmented")  # the change of the first X, which is given
    aim: Floats = array("inputs")  # the change of the first u that is wanted. The distance from it is a cost
    input_unit: Floats = array("inputs")
    cost: Quadratic  # scratch
    future: Quadratic


@kernel
def solve(knots: Items[Knot], program: Out[Program]) -> None:
    """Write each term's `change`, and each row's `slack` and `multiplier`."""
    terms = items(program.terms)[: len(knots)]
    rows = items(program.rows)[: terms[len(terms) - 1].end_row]
    barrier = _FIRST_BARRIER
    for r in range(len(rows)):
        rows[r].slack = max(rows[r].offset, 1.0)
        rows[r].multiplier = barrier / rows[r].slack
    for k in range(len(terms)):
        for i in range(len(terms[k].change)):
            terms[k].change[i] = 0.0
    distance = 0.1
    for _ in range(_MOST_ITERATIONS):
        _sweep_backwards(knots, barrier, distance, program)
        share = _sweep_forwards(knots, program)
        _advance(share, terms, rows)
        last_distance, distance = distance, max(distance_from_aim(terms[0].change, program), _PINNED)
        is_closing_in = AT_AIM < distance < _CLOSING * last_distance
        if not share > 0 or (barrier == _LAST_BARRIER and share > _NEARLY_FULL and not is_closing_in):
            return
        barrier = max(barrier * (1 - share * (1 - _BARRIER_SHRINK)), _LAST_BARRIER)


@kernel
def distance_from_aim(change: Floats, program: Program) -> float:
    """Of the first input, in the inputs' units."""
    squares = 0.0
    for j in range(len(program.aim)):
        miss = (change[len(program.start) + j] - program.aim[j]) / program.input_unit[j]
        squares += miss * miss
    return math.sqrt(squares)


@kernel
def _sweep_backwards(knots: Items[Knot], barrier: float, distance: float, program: Out[Program]) -> None:
    """Write each row's square, and each term's `feedback` and `feedforward`.

    The first input pays its distance from the aim, not the square of that, so that it stays exactly there
    unless it must move. Near its present `distance`, that is the square divided by the distance.
    """
    terms, rows, cost = items(program.terms), items(program.rows), program.cost
    for k in range(len(knots) - 1, -1, -1):
        term = terms[k]
        program.cost = term.cost
        for r in range(term.first_row, term.end_row):
            row = rows[r]
            inverse = 1 / row.multiplier
            row.weight = 1 / (1 / STIFFNESS + row.slack * inverse)
            row.target = row.slack + barrier * inverse
            riccati.add_square(row.weight, row.normal, row.offset - row.target, cost)
        for j in range(len(program.aim) if k == 0 else 0):
            i = len(program.start) + j
            weight = 1 / (distance * program.input_unit[j] * program.input_unit[j])
            cost.hessian[i, i] += weight
            cost.gradient[i] -= weight * program.aim[j]
        if k < len(knots) - 1:
            riccati.add_future(knots[k].step, term.gap, program.future, cost)
        riccati.minimise(cost, term.feedback, term.feedforward)
        program.future = cost


@kernel
def _sweep_forwards(knots: Items[Knot], program: Out[Program]) -> float:
    """Write the full step. Returns the share of it that keeps every slack and multiplier positive."""
    terms, rows, size = items(program.terms), items(program.rows), len(program.start)
    steepest = _TO_BOUNDARY  # the largest share of itself that any of them would lose
    for k in range(len(knots)):
        term, step = terms[k], terms[k].full_step
        for i in range(size):
            if k == 0:
                step[i] = program.start[i]
            else:
                step[i] = terms[k - 1].gap[i] + dot(terms[k - 1].full_step, knots[k - 1].step[i])
        for j in range(len(program.aim)):
            step[size + j] = term.feedforward[j] + dot(term.feedback[j], step)
        for r in range(term.first_row, term.end_row):
            row = rows[r]
            value = row.offset + dot(row.normal, step)
            row.next_multiplier = row.weight * (row.target - value)
            row.next_slack = value + row.next_multiplier * (1 / STIFFNESS)
            if row.slack - row.next_slack > steepest * row.slack:
                steepest = 1 - row.next_slack / row.slack
            if row.multiplier - row.next_multiplier > steepest * row.multiplier:
                steepest = 1 - row.next_multiplier / row.multiplier
    return _TO_BOUNDARY / steepest


@kernel
def _advance(share: float, terms: Out[Items[Term]], rows: Out[Items[Row]]) -> None:
    for r in range(len(rows)):
        row = rows[r]
        row.slack += share * (row.next_slack - row.slack)
        row.multiplier += share * (row.next_multiplier - row.multiplier)
    for k in range(len(terms)):
        change = terms[k].change
        for i in range(len(change)):
            change[i] += share * (terms[k].full_step[i] - change[i])
