"""Turn the desired input away from a barrier that blocks it, so that a wheeled robot does not park there.

This changes only what the QP aims for. The rows, and so feasibility and the proof, stay as they are.
"""

from safeshield.approaches.barrier.records import Detour, Model, Work
from safeshield.bounds import intervals
from safeshield.bounds.window import Window
from safeshield.native import Floats, call, items, kernel, scratch
from safeshield.qp.problem import Row, row_value


@kernel
def solve_with_detours(model: Model, work: Work) -> None:
    """Write `work.solution`, and each finding's `turned`. The problem is left as it was."""
    problem, barriers, findings = work.problem, items(model.barriers), items(work.findings.barriers)
    desired = scratch(problem.desired)
    for i in range(len(desired)):
        desired[i] = problem.desired[i]
    for j in range(len(barriers)):
        row = items(problem.rows)[j]
        findings[j].turned = _add_turn(barriers[j].detour, row, problem.window, desired, problem.desired)
    call(model.solve, (problem, work.solver, work.solution))
    for i in range(len(desired)):
        problem.desired[i] = desired[i]


@kernel
def _add_turn(detour: Detour, row: Row, window: Window, desired: Floats, aim: Floats) -> bool:
    """Add to `aim` a turn for as much of the desired drive as the row denies. Returns whether it denies any.

    The turn is towards the nearer way past. The middle of the row's slopes tells which that is, even
    head-on, where their two ends have opposite signs and the nearest safe input would not turn at all.
    """
    drive = turn_slope = drive_cost = 0.0
    for i in range(len(desired)):
        drive += detour.drive[i] * desired[i]
        turn_slope += detour.turn[i] * intervals.middle(row.slopes[i])
    for i in range(len(desired)):
        drive_cost -= intervals.scale(intervals.load(row.slopes[i]), drive * detour.drive[i])[0]
    denied = min(-row_value(row, window, desired, 0.0), drive_cost)
    if not denied > 0:
        return False
    for i in range(len(desired)):
        aim[i] += (denied if turn_slope * drive >= 0 else -denied) * detour.turn[i]
    return True
