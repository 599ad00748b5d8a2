"""The inputs that the plant can take: within its limits, its rate limits and its joint constraints.

Such an input is *admissible*. The loop makes sure that every answer is, whether or not it is certified.
"""

import numpy as np

from safeshield.bounds import intervals
from safeshield.bounds.intervals import Span
from safeshield.native import (
    Block,
    Floats,
    Items,
    Record,
    Table,
    array,
    items,
    kernel,
    math,
    raw,
    routine,
    table,
)
from safeshield.qp import fallback
from safeshield.qp.problem import Problem, Solution
from safeshield.stages.actions import SINGLE_PRECISION, to_single
from safeshield.system import System

SPARE = 2 * SINGLE_PRECISION
"""An input that is moved to a constraint stops short by this share of its terms, so it can be rounded."""

_EXACT = 1e-14  # of a constraint's terms: what another order of summing them may change
_FLOOR = 1e-3  # added to the size of each input, so that a constraint through 0 has a spare there too


class InputRow(Record):
    """The constraint normal·u ≤ bound."""

    normal: Floats = array("inputs")
    bound: float


class Actuator(Record):
    admit: int  # the routine
    limits: Items[Span] = array("inputs")
    steps: Floats = array("inputs")  # the most that each may change from one period to the next, or inf
    scale: Floats = array("inputs")  # as in `Problem`
    rows: Table[InputRow] = table("rows")


class Work(Record):
    """What `admit` is given and gives back, then its scratch."""

    previous: Floats = array("inputs")  # given: the last period's input
    single: bool  # given: the input must still be admissible when it is rounded to float32
    input: Floats = array("inputs")  # given, and replaced by the nearest admissible one
    reachable: Items[Span] = array("inputs")  # written: the limits, narrowed by the rate limits
    problem: Problem
    solver: fallback.Work
    solution: Solution


def build(system: System) -> Block[Actuator]:
    """The system's actuator. Its `sizes` are those of a `Work`."""
    inputs = len(system.inputs)
    block = Block(Actuator, {"inputs": inputs, "rows": len(system.input_rows[1]), "slots": inputs + 1})
    fields = block.first
    fields.admit = routine(admit, block.sizes).address
    raw(fields.limits)["low"], raw(fields.limits)["high"] = system.input_limits
    fields.steps[:] = system.input_rate_limits * system.dt
    fields.scale[:] = input_scale(system)
    write_constraints(system, fields.rows)
    return block


def input_scale(system: System) -> np.ndarray:
    """Distances between inputs are measured in each one's range, or if that is infinite, in its unit."""
    low, high = system.input_limits
    return np.where(np.isfinite(high - low), high - low, 1.0)


def write_constraints(system: System, rows: Table[InputRow]) -> None:
    """Fill a table with the system's `input_rows`."""
    for row, normal, bound in zip(items(rows), *system.input_rows, strict=True):
        row.normal[:] = normal
        row.bound = bound


@kernel
def admit(actuator: Actuator, work: Work) -> None:
    """Write `work.reachable`, and make `work.input` admissible. An admissible one is left as it is.

    A previous input that was not admissible, as after an override, counts as the nearest one that is.
    """
    for i in range(len(work.input)):
        work.reachable[i] = actuator.limits[i]
    _project(actuator, work.previous, work)
    for i in range(len(work.input)):
        low, high = intervals.around(work.solution.input[i], actuator.steps[i])
        limits = actuator.limits[i]
        intervals.store(work.reachable[i], (max(low, limits.low), min(high, limits.high)))
    _project(actuator, work.input, work)
    for i in range(len(work.input)):
        work.input[i] = work.solution.input[i]


@kernel
def _project(actuator: Actuator, point: Floats, work: Work) -> None:
    """Make `work.solution` the nearest input to a point that is in `work.reachable` and meets the rows."""
    problem, nearest, rows = work.problem, work.solution.input, items(actuator.rows)
    for i in range(len(point)):
        nearest[i] = intervals.clip(work.reachable[i], point[i])
    if meets(rows, nearest, 0.0, work.single):
        return
    for i in range(len(point)):
        problem.desired[i] = point[i]
        problem.scale[i] = actuator.scale[i]
        problem.window.reference[i] = nearest[i]
        problem.window.inputs[i] = work.reachable[i]
    for _ in range(2):  # The second time, the spare is sized by an input near the answer.
        write_rows(rows, nearest, SPARE, problem)
        fallback.choose_input(problem, work.solver, work.solution)


@kernel
def meets(rows: Items[InputRow], point: Floats, spare: float, single: bool) -> bool:
    """Whether a point meets every row with a share of its terms to spare; if `single`, rounded too."""
    for r in range(len(rows)):
        value = rounded = 0.0
        for i in range(len(point)):
            value += rows[r].normal[i] * point[i]
            rounded += rows[r].normal[i] * (to_single(point[i]) if single else point[i])
        if max(value, rounded) > rows[r].bound + (_EXACT - spare) * _size(rows[r], point):
            return False
    return True


@kernel
def write_rows(rows: Items[InputRow], near: Floats, spare: float, problem: Problem) -> None:
    """Make the constraints the problem's last rows, which no fallback loosens. `near` sizes their spare."""
    targets = items(problem.rows)
    for r in range(len(rows)):
        target = targets[len(targets) - len(rows) + r]
        target.weight = math.inf
        target.offset = rows[r].bound - spare * _size(rows[r], near)
        for i in range(len(near)):
            target.offset -= rows[r].normal[i] * problem.window.reference[i]
            intervals.store(target.slopes[i], (-rows[r].normal[i], -rows[r].normal[i]))


@kernel
def _size(row: InputRow, point: Floats) -> float:
    size = abs(row.bound)
    for i in range(len(point)):
        size += abs(row.normal[i]) * (abs(point[i]) + _FLOOR)
    return size
