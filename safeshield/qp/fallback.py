"""Choosing the input, also when no input meets every row."""

import math

from safeshield._native import Record, call, kernel, scratch
from safeshield.qp import exact

_ROUNDS = 60


@kernel
def choose_input(shield: Record) -> bool:
    """Set `shield.input`, and return whether it meets every row. The solver's word is not taken for that."""
    for j in range(shield.count):
        shield.barriers[j].settled = 0.0
    if shield.qp.solve:
        call(shield.qp.solve, (shield,))
        if shield.qp.solved and _accept(shield):
            return True
    _least_violation(shield)
    return _accept(shield)


@kernel
def _least_violation(shield: Record) -> None:
    """Make the worst weighted violation least, then the worst of the other rows, and so on. It may be none.

    Stopping at the first would let the policy break every other row by as much as the worst.
    """
    qp = shield.qp
    conflict, best = scratch(qp.owners), scratch(qp.answer)
    for stage in range(2 * len(conflict)):
        _loosen(shield, conflict)
        if stage > 0 and not qp.solved:  # Rounding has closed what little room the settled rows left.
            for i in range(len(best)):
                qp.answer[i] = best[i]
        if not qp.solved or qp.relaxation == 0:
            return
        for i in range(len(best)):
            best[i] = qp.answer[i]
        for j in conflict:
            if j >= 0 and not shield.barriers[j].settled:
                shield.barriers[j].settled = qp.relaxation / shield.barriers[j].weight


@kernel
def _loosen(shield: Record, conflict: Record) -> None:
    """Solve with the least relaxation that allows it, and note the rows whose conflict needed that much.

    Each failure of the exact solver proves how much more the rows must be loosened, so this never overshoots.
    """
    qp = shield.qp
    qp.relaxation = 0.0
    for _ in range(_ROUNDS):
        exact.solve(shield)
        if qp.solved:
            return
        for slot in range(len(conflict)):
            conflict[slot] = qp.owners[slot]
        needed = qp.shortfall if 0 < qp.shortfall < math.inf else qp.relaxation
        qp.relaxation += needed + 1e-10 * (1 + qp.relaxation)


@kernel
def _accept(shield: Record) -> bool:
    for i in range(len(shield.input)):
        answer = shield.qp.answer[i] if math.isfinite(shield.qp.answer[i]) else shield.hold.reference[i]
        shield.input[i] = min(max(answer, shield.hold.window[i].low), shield.hold.window[i].high)
    for j in range(shield.count):
        if not exact.row_value(shield, shield.barriers[j], shield.input, exact.ACCEPTED) >= 0:
            return False
    return True
