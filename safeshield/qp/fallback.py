"""Choosing the input, also when no input meets every row."""

from safeshield.bounds import intervals
from safeshield.native import Floats, Ints, Record, items, kernel, math, scratch, separate
from safeshield.qp import exact
from safeshield.qp.exact import ActiveSet, Loosening
from safeshield.qp.problem import ACCEPTED, Problem, Solution, row_value

_ROUNDS = 60


class Work(Record):
    loosening: Loosening
    active_set: ActiveSet


@separate
def choose_input(problem: Problem, work: Work, solution: Solution) -> None:
    """Make the worst weighted violation least, then the worst of the other rows, and so on. It may be none.

    Stopping at the first would let the policy break every other row by as much as the worst.
    """
    qp, rows, settled = work.active_set, items(problem.rows), items(work.loosening.settled)
    for j in range(len(rows)):
        settled[j] = 0.0
    conflict, best = scratch(qp.owners), scratch(qp.answer)
    for stage in range(2 * len(conflict)):
        _loosen(problem, work.loosening, qp, conflict)
        if qp.solved or stage == 0:  # Or else rounding has closed what little room the settled rows left.
            for i in range(len(best)):
                best[i] = qp.answer[i]
        if not qp.solved or work.loosening.shared == 0:
            break
        for slot in range(len(conflict)):
            j = conflict[slot]
            if j >= 0 and not settled[j]:
                settled[j] = work.loosening.shared / rows[j].weight
    accept(problem, best, solution)


@kernel
def _loosen(problem: Problem, loosening: Loosening, qp: ActiveSet, conflict: Ints) -> None:
    """Solve with the least loosening that allows it, and note the rows whose conflict needed that much.

    Each failure of the exact solver proves how much more the rows must be loosened, so this never overshoots.
    """
    loosening.shared = 0.0
    for _ in range(_ROUNDS):
        exact.solve(problem, loosening, qp)
        if qp.solved:
            return
        proved = qp.shortfall != 0  # Or else the solver ran out of iterations, and knows of no conflict.
        for slot in range(len(conflict)):
            conflict[slot] = qp.owners[slot] if proved else -1
        needed = qp.shortfall if 0 < qp.shortfall < math.inf else loosening.shared
        loosening.shared += needed + 1e-10 * (1 + loosening.shared)


@kernel
def accept(problem: Problem, answer: Floats, solution: Solution) -> None:
    """Clip an answer to the window, and test it on every row. The solver's word is not taken for that."""
    window, rows = problem.window, items(problem.rows)
    for i in range(len(answer)):
        value = answer[i] if math.isfinite(answer[i]) else window.reference[i]
        solution.input[i] = intervals.clip(window.inputs[i], value)
    feasible = True
    for j in range(len(rows)):
        feasible &= row_value(rows[j], window, solution.input, ACCEPTED) >= 0
    solution.feasible = feasible
