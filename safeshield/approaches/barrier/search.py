"""From the desired input to an answer: make rows for a window of inputs, solve, and narrow it if need be."""

from safeshield.approaches.barrier.detour import solve_with_detours
from safeshield.approaches.barrier.records import Findings, Model, State, Work
from safeshield.approaches.base import Answer, Request
from safeshield.bounds import intervals
from safeshield.bounds.window import Window
from safeshield.enclosures.forecast import begin
from safeshield.enclosures.plant import Plant
from safeshield.native import Floats, call, compact, items, kernel, math, separate
from safeshield.qp import fallback
from safeshield.qp.problem import ACCEPTED, Problem, Solution, row_value
from safeshield.stages import actuator
from safeshield.stages.belief import Belief

_ATTEMPTS = 3  # at finding a feasible input, each with bounds taken closer to the last answer
_UNLIMITED_ATTEMPTS = 10
_HALVINGS = 2  # of an error set that no input can protect
_ACTIVE = 1e-7  # a row with less than this share of its size to spare has shaped the input


@compact
@separate
def decide(
    plant: Plant, model: Model, belief: Belief, request: Request, state: State, work: Work, answer: Answer
) -> None:
    """The nearest input that protects the error set, or if there is none, the least-violating one.

    That is then moved to the nearest that protects the middle of the set. As a rule it does so already, but
    a very wide set's rows conflict so much that their least violation may not protect even the estimate.
    Where the decay may give way, the least-violating input is feasible if it keeps every h ≥ 0 until the next
    sample. A choice is only tested, and its shortfall ranks it by the same rules.
    """
    margins, problem, solution = items(state.margins), work.problem, work.solution
    for j in range(len(items(answer.limiting))):
        items(answer.limiting)[j] = False
    for j in range(len(margins)):
        items(work.findings.barriers)[j].slack = 0.0
    for j in range(len(margins) if model.carries and not request.repeated else 0):
        margins[j].now = margins[j].foreseen if request.followed else math.nan
    for i in range(len(answer.input)):
        answer.input[i] = request.desired[i]
        problem.desired[i] = request.wanted[i]
        problem.scale[i] = model.scale[i]
    gives_way = model.gives_way or (model.foresees and belief.nested)
    share = 1.0 if model.robust else 0.0
    for halvings in range(_HALVINGS + 1):
        for i in range(len(answer.input)):
            problem.desired[i] = answer.input[i] if halvings == 1 else problem.desired[i]
            solution.input[i] = answer.input[i]
        feasible = False
        for attempt in range(_UNLIMITED_ATTEMPTS):
            attempts = _attempt(plant, model, belief, request, share, attempt, state, work)
            feasible, inside = _summary(solution, work.findings)
            if halvings == 0:
                answer.feasible, answer.inside, answer.assured = feasible, inside, False
                _note_limiting(model, request, problem, solution, work.findings, answer)
            if feasible or attempt + 1 == attempts:
                break
        for i in range(len(answer.input)):
            answer.input[i] = solution.input[i]
        if halvings == 0 and (model.carries or (gives_way and not feasible)):
            stays_inside = _foresee(plant, model, problem, solution, work.findings, state)
            if gives_way and stays_inside:  # h may then fall faster than α, which is still safe.
                answer.decay_gave_way = not feasible
                feasible = answer.feasible = True
        if model.pinned and halvings == 0:
            answer.shortfall = _violation(problem, solution)
        if model.pinned and not feasible:
            answer.shortfall += 1
        if feasible or not model.robust:
            return
        share /= 2


@kernel
def _attempt(
    plant: Plant,
    model: Model,
    belief: Belief,
    request: Request,
    share: float,
    attempt: int,
    state: State,
    work: Work,
) -> int:
    """Write `work.solution` and `work.findings` for a share of the error set. Each attempt is a whole proof.

    Returns how many attempts are worth making.
    """
    problem, findings, forecast = work.problem, items(work.findings.barriers), work.scratch.forecast
    for j in range(len(findings)):
        findings[j].bounded = findings[j].inside = True
        findings[j].turned = False
    begin(belief.estimate, belief.half_widths, share, forecast)
    forecast.region.time = request.sample.step * plant.dt
    if model.look_ahead:
        call(model.look_ahead, (plant, model, request, work.scratch, problem.window, work.findings))
    limited = _place_window(plant, request, problem.desired, work.solution.input, attempt, problem.window)
    call(model.constrain, (plant, model, belief, request, state, work.scratch, problem, work.findings))
    if model.pinned:
        fallback.accept(problem, request.desired, work.solution)
        return 1
    joint, chosen = items(model.input_rows), work.solution.input
    for spared in range(2):  # The policy's own input may touch an input constraint, but no other answer may.
        actuator.write_rows(joint, chosen, spared * actuator.SPARE, problem)
        if model.detours and (share == 1 or not model.robust):  # Later rounds aim for an earlier answer.
            solve_with_detours(model, work)
        else:
            call(model.solve, (problem, work.solver, work.solution))
        if actuator.meets(joint, chosen, actuator.SPARE, False) or _is_same(chosen, request.desired):
            break
    return _UNLIMITED_ATTEMPTS if not limited else _ATTEMPTS if model.robust else 1


@kernel
def _is_same(first: Floats, second: Floats) -> bool:
    same = True
    for i in range(len(first)):
        same &= first[i] == second[i]
    return same


@kernel
def _violation(problem: Problem, solution: Solution) -> float:
    """The worst weighted violation v of a row, as v/(1 + v), which is below 1."""
    rows, worst = items(problem.rows), 0.0
    for j in range(len(rows)):
        worst = max(worst, -rows[j].weight * row_value(rows[j], problem.window, solution.input, ACCEPTED))
    return worst / (1 + worst)


@kernel
def _place_window(
    plant: Plant, request: Request, desired: Floats, best: Floats, attempt: int, window: Window
) -> bool:
    """Bounds are tightest near a window's reference, so after the widest come narrower ones about the best.

    An unlimited input gets a finite window, which grows. Returns whether every input is limited.
    """
    limited = True
    for i in range(len(best)):
        low, high = intervals.load(request.reachable[i])
        center = best[i]
        if not math.isfinite(high - low):
            limited, reach = False, (1 + abs(desired[i])) * math.pow(4.0, float(attempt))
        elif attempt == 0:
            narrowed = low > plant.limits[i].low or high < plant.limits[i].high
            center, reach = (low + high) / 2 if narrowed else plant.reference_input[i], high - low
        else:
            reach = (high - low) / math.pow(5.0, float(attempt))
        window.reference[i] = center
        intervals.store(window.inputs[i], (max(low, center - reach), min(high, center + reach)))
    return limited


@kernel
def _summary(solution: Solution, findings: Findings) -> tuple[bool, bool]:
    feasible, inside, each = solution.feasible, True, items(findings.barriers)
    for j in range(len(each)):
        feasible, inside = feasible & each[j].bounded, inside & each[j].inside
    return feasible, inside


@kernel
def _note_limiting(
    model: Model, request: Request, problem: Problem, solution: Solution, findings: Findings, answer: Answer
) -> None:
    """Add the barriers whose rows are violated or hold the input back, and those that block the proof."""
    rows, barriers, limiting = items(problem.rows), items(model.barriers), items(answer.limiting)
    changed = not solution.feasible
    for i in range(len(solution.input)):
        changed |= solution.input[i] != problem.desired[i]
    for j in range(0 if changed else len(limiting)):  # What conflicted in a wider window did not matter.
        limiting[j] = False
    for k in range(len(rows) - len(items(model.input_rows)) if changed else 0):
        if row_value(rows[k], problem.window, solution.input, -_ACTIVE if solution.feasible else 0.0) < 0:
            limiting[barriers[k % len(barriers)].owner] = True
    for j in range(len(barriers)):
        finding = items(findings.barriers)[j]
        if finding.turned or not (finding.bounded and (finding.inside or request.continued)):
            limiting[barriers[j].owner] = True


@kernel
def _foresee(
    plant: Plant, model: Model, problem: Problem, solution: Solution, findings: Findings, state: State
) -> bool:
    """Write each barrier's H at the next sample under the solution. Returns whether all are at least 0.

    A stiff model has no H. Its rows for the sub-steps, which come before those for the decay, say the same.
    """
    margins, bounded, stays_inside = items(state.margins), True, True
    for j in range(len(margins)):
        bounded &= items(findings.barriers)[j].bounded
    if not model.foresees:
        for k in range(plant.substeps * len(margins)):
            stays_inside &= row_value(items(problem.rows)[k], problem.window, solution.input, ACCEPTED) >= 0
        return bounded and stays_inside
    for j in range(len(margins)):
        value = row_value(items(problem.rows)[j], problem.window, solution.input, 0.0)
        margins[j].foreseen = plant.dt * (value + margins[j].reserve) if bounded else math.nan
        stays_inside &= margins[j].foreseen >= 0
    return stays_inside
