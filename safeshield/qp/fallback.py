"""Choosing the input, also when no input meets every row."""

import math

from safeshield._native import Record, call, kernel
from safeshield.qp import exact

_ROUNDS = 60


@kernel
def choose_input(shield: Record) -> bool:
    """Set `shield.input`, and return whether it meets every row. The solver's word is not taken for that."""
    shield.qp.relaxation = 0.0
    if shield.qp.solve:
        call(shield.qp.solve, (shield,))
        if shield.qp.solved and _accept(shield):
            return True
    _least_violation(shield)
    return _accept(shield)


@kernel
def _least_violation(shield: Record) -> None:
    """Of the inputs whose worst weighted violation is least, find the nearest. It may be no violation.

    Each failure of the exact solver proves how much more the rows must be loosened, so this never overshoots.
    """
    qp = shield.qp
    for _ in range(_ROUNDS):
        exact.solve(shield)
        if qp.solved:
            return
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
