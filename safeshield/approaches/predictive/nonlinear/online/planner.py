"""The planner: one step of sequential quadratic programming from an earlier plan. It only chooses.

It seeks a path that starts at the estimate, ends at rest, and keeps the earlier tube's margins and a buffer.
Among those it takes the one whose first input is nearest to the aim, and then the calmest.
"""

from safeshield.approaches.predictive.nonlinear.online import interior, limits, riccati
from safeshield.approaches.predictive.nonlinear.online.interior import STIFFNESS, Program, Row, Term
from safeshield.approaches.predictive.nonlinear.online.period import Expansion, absolute_dot, dot
from safeshield.approaches.predictive.nonlinear.online.records import Face, Knot, Model, Path, Plan, Question
from safeshield.approaches.predictive.nonlinear.online.tracker import whole_turns
from safeshield.bounds import intervals
from safeshield.native import Floats, Items, Out, Record, array, call, items, kernel, math, scratch

# Lengths are in the tube's usual half-widths, and costs in changes of the first input over its whole range.
_CALM = 0.1  # the cost of the state's squared steps, over those of the earlier plan
_INERTIA = 1.0  # of the mean squared change of its inputs, which keeps the path where its linear models hold
_HOMEWARD = 0.03  # of the squared distance from home, over that of the earlier plan
_LATE = 100.0  # how much more a step costs at the end of the path
_AT_REST = 0.01  # a step of the state at the last knot that costs as much as using up a buffer
_STRAY = 3.0  # how far the path may stray from the program's before it is cut, and goes on with a gap


class Goal(Record):
    aim: Floats = array("inputs")  # the first input that is wanted
    buffer: float  # what each row keeps spare, in the tube's usual half-widths
    homeward: float  # how hard to draw the rest towards the model's home, as a multiple of `_HOMEWARD`


class PlannerScratch(Record):
    program: Program
    expansion: Expansion


@kernel
def improve(model: Model, question: Question, goal: Goal, work: Out[PlannerScratch], plan: Out[Plan]) -> None:
    """Replace the plan's path by a better one, and linearise along that. Its tube is read, and left stale."""
    knots, program = items(plan.path.knots)[: model.steps + 1], work.program
    size = len(program.start)
    for i in range(size):
        program.start[i] = question.center[i] - knots[0].point[i]
    for j in range(len(program.aim)):
        program.aim[j] = goal.aim[j] - knots[0].point[size + j]
        program.input_unit[j] = model.input_unit[j]
    for k in range(len(knots)):
        _take_bias(model.dt, items(plan.tube.widths)[k].bias, knots[k])
    rows, motion = 0, _motion(model, knots)
    for k in range(len(knots)):
        term = items(program.terms)[k]
        _set_cost(model, knots[k], knots[min(k + 1, model.steps)], k, motion, term)
        term.first_row = rows
        rows = _add_input_rows(model, goal, plan, k, rows, program)
        rows = _add_constraint_rows(model, goal, plan, k, rows, program)
        term.end_row = rows
    if goal.homeward > 0:
        _draw_home(
            model, question, _HOMEWARD * goal.homeward, knots[model.steps], items(program.terms)[model.steps]
        )
    interior.solve(knots, program)
    _roll_out(model, question, goal, work, plan.path)


@kernel
def _take_bias(dt: float, bias: Floats, knot: Out[Knot]) -> None:
    """Give a knot the bias that the checker suggested. `following` is only corrected roughly."""
    for i in range(len(bias)):
        knot.following[i] += dt * (bias[i] - knot.bias[i])
        knot.bias[i] = bias[i]


@kernel
def _motion(model: Model, knots: Items[Knot]) -> float:
    """The sum of the state's squared steps, with a floor, lest calm outweigh the aim when it stands still."""
    total = model.least_motion
    for k in range(len(knots)):
        for i in range(len(knots[k].following)):
            step = (knots[k].following[i] - knots[k].point[i]) / model.scale[i]
            total += _lateness(model, k) * step * step
    return total


@kernel
def _lateness(model: Model, k: int) -> float:
    """The weight of a step at knot k. Motion widens the tube, which needs time to settle before its tail."""
    share = k / model.steps
    return 1 + _LATE * share * share * share * share if model.has_tail else 1.0


@kernel
def _set_cost(model: Model, knot: Knot, next_knot: Knot, k: int, motion: float, term: Out[Term]) -> None:
    size, cost = len(knot.following), term.cost
    for i in range(len(cost.gradient)):
        cost.gradient[i] = 0.0
        for j in range(len(cost.gradient)):
            cost.hessian[i, j] = 0.0
    for j in range(len(model.input_unit)):
        unit = model.input_unit[j]
        cost.hessian[size + j, size + j] = _INERTIA / (model.steps * unit * unit)
    must_rest = k == model.steps and model.can_rest
    weight = STIFFNESS / (_AT_REST * _AT_REST) if must_rest else _CALM * _lateness(model, k) / motion
    row = scratch(knot.point)
    for i in range(size):  # The state's step over this period.
        for j in range(len(row)):
            row[j] = knot.step[i, j]
        row[i] -= 1.0
        unit = model.scale[i]
        riccati.add_square(weight / (unit * unit), row, knot.following[i] - knot.point[i], cost)
        term.gap[i] = knot.following[i] - next_knot.point[i]


@kernel
def _draw_home(model: Model, question: Question, weight: float, rest: Knot, term: Out[Term]) -> None:
    """Add a cost on the rest's distance from home, in the states on which the model's curvature depends."""
    offsets, distance = scratch(rest.middle), 1.0
    for i in range(len(offsets)):
        offset = rest.point[i] - model.home[i] if model.curved[i] else 0.0
        offsets[i] = (offset - (whole_turns(offset) if question.periodic[i] else 0.0)) / model.scale[i]
        distance += offsets[i] * offsets[i]
    for i in range(len(offsets)):
        if model.curved[i]:
            term.cost.hessian[i, i] += weight / (distance * model.scale[i] * model.scale[i])
            term.cost.gradient[i] += weight * offsets[i] / (distance * model.scale[i])


@kernel
def _add_input_rows(model: Model, goal: Goal, plan: Plan, k: int, count: int, program: Out[Program]) -> int:
    """Add knot k's rows for the input limits after the first `count` rows. Returns the new count."""
    knot, deviation = items(plan.path.knots)[k], items(plan.tube.widths)[k].deviation
    size, input_limits = len(knot.following), items(model.input_limits)
    for r in range(len(input_limits)):
        limit, row = input_limits[r], items(program.rows)[count + r]
        buffer = goal.buffer * absolute_dot(limit.normal, model.scale[size:])
        # The first input has no tube, and may lie on a limit.
        spare = absolute_dot(limit.normal, deviation[size:]) + buffer if k > 0 else 0.0
        for i in range(len(row.normal)):
            row.normal[i] = 0.0 if i < size else -limit.normal[i - size] / buffer
        row.offset = (limit.bound - dot(limit.normal, knot.point[size:]) - spare) / buffer
        row.constraint = -1
    return count + len(input_limits)


@kernel
def _add_constraint_rows(
    model: Model, goal: Goal, plan: Plan, k: int, count: int, program: Out[Program]
) -> int:
    """Likewise for each output, at the start and the end of the period.

    A row at the start is left out where the last period's row at its end says the same.
    """
    outputs, faces, margins = items(model.outputs), items(plan.path.faces), items(plan.tube.margins)
    knot, rows = items(plan.path.knots)[k], items(program.rows)
    for c in range(len(outputs) if k < model.steps or model.has_tail else 0):
        here = k * len(outputs) + c
        face, margin = faces[here], margins[here].end
        buffer = goal.buffer * absolute_dot(face.gradient, model.scale)
        if not buffer > 0:
            continue
        if k > 0 and not _is_same_plane(faces[here - len(outputs)], face):
            _set_row(face, knot, False, margins[here].start, buffer, rows[count])
            rows[count].constraint = outputs[c].constraint
            count += 1
        if k < model.steps and _is_same_plane(face, faces[here + len(outputs)]):
            margin = max(margin, margins[here + len(outputs)].start)
        _set_row(face, knot, True, margin, buffer, rows[count])
        rows[count].constraint = outputs[c].constraint
        count += 1
    return count


@kernel
def _is_same_plane(face: Face, other: Face) -> bool:
    same = True
    for i in range(len(face.gradient)):
        same &= face.gradient[i] == other.gradient[i]
    return same


@kernel
def _set_row(face: Face, knot: Knot, at_end: bool, margin: float, buffer: float, row: Out[Row]) -> None:
    """The face at one end of its period, less its margin and the buffer, in buffers."""
    for j in range(len(row.normal)):
        row.normal[j] = 0.0
    for i in range(len(face.gradient)):
        slope = face.gradient[i] / buffer
        if at_end:
            for j in range(len(row.normal)):
                row.normal[j] += slope * knot.step[i, j]
        else:
            row.normal[i] = slope
    value = limits.value_at(face, knot, knot.following) if at_end else limits.value_at(face, knot, knot.point)
    row.offset = (value - margin - buffer) / buffer


@kernel
def _roll_out(
    model: Model, question: Question, goal: Goal, work: Out[PlannerScratch], path: Out[Path]
) -> None:
    """Fly the model from the estimate, with the earlier tracker holding it to the program's answer."""
    knots, terms = items(path.knots), items(work.program.terms)
    size, stray = len(question.center), scratch(question.center)
    is_at_aim = interior.distance_from_aim(terms[0].change, work.program) < interior.AT_AIM
    for k in range(model.steps + 1):
        for i in range(len(knots[k].point)):
            knots[k].point[i] += terms[k].change[i]
    for k in range(model.steps + 1):
        knot, next_knot = knots[k], knots[min(k + 1, model.steps)]
        for i in range(size):
            if k == 0:
                stray[i], knot.point[i] = 0.0, question.center[i]
            elif k == model.steps:
                stray[i] = 0.0  # The program's last state is at rest, and the flown one only nearly.
            else:
                furthest = _STRAY * model.scale[i]
                stray[i] = min(max(knots[k - 1].following[i] - knot.point[i], -furthest), furthest)
                knot.point[i] += stray[i]
        for j in range(len(goal.aim)):
            steered = knot.point[size + j] + dot(stray, knot.feedback[j])
            knot.point[size + j] = intervals.clip(
                model.input_box[j], goal.aim[j] if k == 0 and is_at_aim else steered
            )
        for i in range(len(knot.middle)):
            knot.middle[i] = (knot.point[i] + next_knot.point[i] + stray[i]) / 2
        call(model.linearise, (model, question, k, work.expansion, path))


@kernel
def stand_still(model: Model, question: Question, work: Out[PlannerScratch], plan: Out[Plan]) -> None:
    """A first plan to improve on: every knot is at the estimate, with no tracker and no margins."""
    knots, outputs, size = items(plan.path.knots), len(items(model.outputs)), len(question.center)
    for k in range(model.steps + 1):
        knot = knots[k]
        for i in range(len(knot.point)):
            knot.point[i] = question.center[i] if i < size else model.home[i]
            items(plan.tube.widths)[k].deviation[i] = 0.0
        for i in range(len(knot.middle)):
            knot.middle[i] = question.center[i]
            knot.bias[i] = items(plan.tube.widths)[k].bias[i] = 0.0
        for j in range(len(knot.feedback)):
            for i in range(size):
                knot.feedback[j, i] = 0.0
        call(model.linearise, (model, question, k, work.expansion, plan.path))
    for c in range((model.steps + 1) * outputs):
        margin = items(plan.tube.margins)[c]
        margin.start = margin.end = 0.0
    plan.path.rest_cost[0, 0] = math.nan
    plan.reach = 1.0
    plan.homeward = 0
