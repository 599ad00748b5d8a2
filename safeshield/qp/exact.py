"""The dual active-set method of Goldfarb and Idnani (1983), for a distance objective.

A row is the least of 2^m linear ones. They are never listed: the one that the current point violates most
is read off the signs of δ. Work is in the variable δ/scale, where the objective is the plain distance.
"""

import math

from safeshield._native import Record, kernel

_SOLVED = 1e-12  # a violation below this share of a row's size counts as none
ACCEPTED = 1e-10  # the same, for the final check; far below the allowance for rounding in the rows


@kernel
def row_value(shield: Record, barrier: Record, candidate: Record, tolerance: float) -> float:
    """The row's left side at an input, plus `tolerance` times the size of its terms."""
    value, size = barrier.offset, 1 + abs(barrier.offset)
    for i in range(len(candidate)):
        change = candidate[i] - shield.hold.reference[i]
        term = min(barrier.slopes[i].low * change, barrier.slopes[i].high * change)
        value, size = value + term, size + abs(term)
    return value + tolerance * size


@kernel
def solve(shield: Record) -> None:
    """Set `qp.solved` and `qp.answer`, or else `qp.shortfall` and `qp.owners`."""
    qp = shield.qp
    for i in range(len(qp.answer)):
        qp.answer[i] = qp.desired[i]
    qp.solved, qp.shortfall, active = False, 0.0, 0
    for _ in range(50 + 20 * len(qp.answer)):
        violation = _most_violated(shield, active)
        if violation == 0:
            qp.solved = True
            return
        active = _enter(qp, active, violation)
        if active < 0:
            return


@kernel
def _most_violated(shield: Record, slot: int) -> float:
    """Put the constraint that the answer is furthest from in `slot`, and return its violation."""
    qp, window = shield.qp, shield.hold.window
    furthest = violation = 0.0
    for i in range(len(qp.answer)):
        below, above = window[i].low - qp.answer[i], qp.answer[i] - window[i].high
        distance = max(below, above) / qp.scale[i]
        if distance > max(furthest, _SOLVED * (1 + abs(qp.answer[i]) / qp.scale[i])):
            furthest = violation = distance
            qp.softness[slot], qp.owners[slot] = 0.0, -1
            for k in range(len(qp.answer)):
                qp.normals[slot, k] = math.copysign(1.0, below) if k == i else 0.0
    for j in range(shield.count):
        barrier = shield.barriers[j]
        softness = 0.0 if barrier.settled else 1 / barrier.weight
        loosened = barrier.settled + qp.relaxation * softness
        if row_value(shield, barrier, qp.answer, _SOLVED) + loosened >= 0:
            continue
        missing, length = -row_value(shield, barrier, qp.answer, 0.0) - loosened, 0.0
        for i in range(len(qp.answer)):
            length += _normal(shield, barrier, i) ** 2
        if missing > furthest * math.sqrt(length):
            furthest, violation = missing / math.sqrt(length), missing
            qp.softness[slot], qp.owners[slot] = softness, j
            for i in range(len(qp.answer)):
                qp.normals[slot, i] = _normal(shield, barrier, i)
    return violation


@kernel
def _normal(shield: Record, barrier: Record, i: int) -> float:
    rising = shield.qp.answer[i] >= shield.hold.reference[i]
    return (barrier.slopes[i].low if rising else barrier.slopes[i].high) * shield.qp.scale[i]


@kernel
def _enter(qp: Record, active: int, violation: float) -> int:
    """Move until the constraint in slot `active` holds. Returns the new count of active ones, or −1."""
    qp.multipliers[active] = 0.0
    while True:
        freedom = _decompose(qp, active)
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
            qp.answer[i] += step * math.sqrt(freedom) * qp.basis[active, i] * qp.scale[i]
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


@kernel
def _decompose(qp: Record, active: int) -> float:
    """Write the entering normal as Σ exchange·(active normals) + a part along `basis[active]`.

    Returns that part's squared length: 0 if the active normals span the entering one.
    """
    size = len(qp.answer)
    square = 0.0
    for j in range(active + 1):
        whole = 0.0
        for i in range(size):
            qp.basis[j, i] = qp.normals[j, i]
            whole += qp.normals[j, i] ** 2
        for k in range(j):
            overlap = 0.0
            for i in range(size):
                overlap += qp.basis[k, i] * qp.basis[j, i]
            qp.triangle[k, j] = overlap
            for i in range(size):
                qp.basis[j, i] -= overlap * qp.basis[k, i]
        square = 0.0
        for i in range(size):
            square += qp.basis[j, i] ** 2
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
