"""The dual active-set method of Goldfarb and Idnani (1983), for a distance objective.

A row is the least of 2^m linear ones. They are never listed: the one that the current point violates most
is read off the signs of δ. Work is in the variable δ/scale, where the objective is the plain distance.
"""

from safeshield.native import Floats, Ints, Record, Table, array, items, kernel, math, table
from safeshield.qp.problem import Problem, Row, row_value

_SOLVED = 1e-12  # a violation below this share of a row's size counts as none


class Loosening(Record):
    """By how much the rows may be violated."""

    shared: float  # a row that is not settled is loosened by this over its weight
    settled: Table[float] = table("rows")  # a row's own final loosening, or 0


class ActiveSet(Record):
    """The method's state. There is a slot for each active constraint, and then for the one that enters."""

    answer: Floats = array("inputs")
    solved: bool
    shortfall: float  # after a failure: how much more shared loosening is certainly needed
    normals: Floats = array("slots", "inputs")
    softness: Floats = array("slots")  # how far the shared loosening moves each constraint
    owners: Ints = array("slots")  # each one's row, or −1; after a failure, only the rows in conflict
    multipliers: Floats = array("slots")
    basis: Floats = array("slots", "inputs")
    triangle: Floats = array("inputs", "slots")
    exchange: Floats = array("inputs")


@kernel
def solve(problem: Problem, loosening: Loosening, qp: ActiveSet) -> None:
    """Set `qp.solved` and `qp.answer`, or else `qp.shortfall` and `qp.owners`."""
    for i in range(len(qp.answer)):
        qp.answer[i] = problem.desired[i]
    qp.solved, qp.shortfall, active = False, 0.0, 0
    for _ in range(50 + 20 * len(qp.answer)):
        violation = _most_violated(problem, loosening, active, qp)
        if violation == 0:
            qp.solved = True
            return
        active = _enter(problem.scale, active, violation, qp)
        if active < 0:
            return


@kernel
def _most_violated(problem: Problem, loosening: Loosening, slot: int, qp: ActiveSet) -> float:
    """Put the constraint that the answer is furthest from in `slot`, and return its violation."""
    window, rows, settled = problem.window, items(problem.rows), items(loosening.settled)
    furthest = violation = 0.0
    for i in range(len(qp.answer)):
        below, above = window.inputs[i].low - qp.answer[i], qp.answer[i] - window.inputs[i].high
        distance = max(below, above) / problem.scale[i]
        if distance > max(furthest, _SOLVED * (1 + abs(qp.answer[i]) / problem.scale[i])):
            furthest = violation = distance
            qp.softness[slot], qp.owners[slot] = 0.0, -1
            for k in range(len(qp.answer)):
                qp.normals[slot, k] = math.copysign(1.0, below) if k == i else 0.0
    for j in range(len(rows)):
        row = rows[j]
        softness = 0.0 if settled[j] else 1 / row.weight
        loosened = settled[j] + loosening.shared * softness
        if row_value(row, window, qp.answer, _SOLVED) + loosened >= 0:
            continue
        missing, length = -row_value(row, window, qp.answer, 0.0) - loosened, 0.0
        for i in range(len(qp.answer)):
            normal = _normal(problem, row, qp.answer, i)
            length += normal * normal
        if missing > furthest * math.sqrt(length):
            furthest, violation = missing / math.sqrt(length), missing
            qp.softness[slot], qp.owners[slot] = softness, j
            for i in range(len(qp.answer)):
                qp.normals[slot, i] = _normal(problem, row, qp.answer, i)
    return violation


@kernel
def _normal(problem: Problem, row: Row, point: Floats, i: int) -> float:
    rising = point[i] >= problem.window.reference[i]
    return (row.slopes[i].low if rising else row.slopes[i].high) * problem.scale[i]


@kernel
def _enter(scale: Floats, active: int, violation: float, qp: ActiveSet) -> int:
    """Move until the constraint in slot `active` holds. Returns the new count of active ones, or −1."""
    qp.multipliers[active] = 0.0
    for _ in range(len(qp.owners)):  # Each turn but the last drops an active constraint.
        freedom = _decompose(active, qp)
        full = violation / freedom if freedom > 0 else math.inf
        step, leaving = full, -1
        for j in range(active):
            if qp.exchange[j] > 0 and qp.multipliers[j] / qp.exchange[j] < step:
                step, leaving = qp.multipliers[j] / qp.exchange[j], j
        if not step < math.inf:
            # The normals cancel with non-negative weights: a proof that the constraints conflict.
            softness = qp.softness[active]
            for j in range(active):
                softness -= qp.exchange[j] * qp.softness[j]
            qp.shortfall = violation / softness
            for j in range(len(qp.owners)):
                if j > active or (j < active and qp.exchange[j] > -_SOLVED):
                    qp.owners[j] = -1
            return -1
        for i in range(len(qp.answer)):
            qp.answer[i] += step * math.sqrt(freedom) * qp.basis[active, i] * scale[i]
        for j in range(active):
            qp.multipliers[j] -= step * qp.exchange[j]
        qp.multipliers[active] += step
        if leaving < 0:
            return active + 1
        violation -= step * freedom
        for j in range(leaving, active):
            qp.multipliers[j], qp.softness[j] = qp.multipliers[j + 1], qp.softness[j + 1]
            qp.owners[j] = qp.owners[j + 1]
            for i in range(len(qp.answer)):
                qp.normals[j, i] = qp.normals[j + 1, i]
        active -= 1
    return -1


@kernel
def _decompose(active: int, qp: ActiveSet) -> float:
    """Write the entering normal as Σ exchange·(active normals) + a part along `basis[active]`.

    Returns that part's squared length: 0 if the active normals span the entering one.
    """
    size = len(qp.answer)
    square = 0.0
    for j in range(active + 1):
        whole = 0.0
        for i in range(size):
            qp.basis[j, i] = qp.normals[j, i]
            whole += qp.normals[j, i] * qp.normals[j, i]
        for k in range(j):
            overlap = 0.0
            for i in range(size):
                overlap += qp.basis[k, i] * qp.basis[j, i]
            qp.triangle[k, j] = overlap
            for i in range(size):
                qp.basis[j, i] -= overlap * qp.basis[k, i]
        square = 0.0
        for i in range(size):
            square += qp.basis[j, i] * qp.basis[j, i]
        if j == size or square <= 1e-20 * whole:
            square = 0.0
        for i in range(size):
            qp.basis[j, i] = qp.basis[j, i] / math.sqrt(square) if square > 0 else 0.0
        if j < active:
            qp.triangle[j, j] = math.sqrt(square)
    for j in range(active - 1, -1, -1):
        entry = qp.triangle[j, active]
        for k in range(j + 1, active):
            entry -= qp.triangle[j, k] * qp.exchange[k]
        qp.exchange[j] = entry / qp.triangle[j, j]
    return square
