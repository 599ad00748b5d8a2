"""The linear predictive shield as a stage of the loop.

Only these kernels are compiled for a system's sizes. They put the loop's request to `period.run`, whose code
is the same for every system, and turn its result into the loop's answer.
"""

from safeshield.approaches.base import Answer, Request
from safeshield.approaches.predictive.online import period
from safeshield.approaches.predictive.online.model import Model
from safeshield.approaches.predictive.online.records import (
    ObservedSet,
    PeriodProblem,
    PeriodResult,
    PlanState,
    StageWork,
    SupportQuery,
)
from safeshield.enclosures.plant import Plant
from safeshield.native import Block, Out, address, call, items, kernel, math, routine, row
from safeshield.stages.belief import Belief, Sample, contradict, support
from safeshield.stages.stage import Stage


def build(design: Block[Model], plant: Block[Plant]) -> Stage:
    """The stage that flies a stored design."""
    model = design.repeat(1)
    model.first.period_routine = routine(period.run, {}).address
    model.first.support_routine = routine(_answer_query, plant.sizes).address
    state, work = Block(PlanState, model.sizes), Block(StageWork, model.sizes)
    return Stage(routine(decide, plant.sizes), model, state, work)


@kernel
def decide(
    plant: Plant,
    model: Model,
    belief: Belief,
    request: Request,
    state: Out[PlanState],
    work: Out[StageWork],
    answer: Out[Answer],
) -> None:
    """Step 8: a step is assured if every group has a plan, new or kept."""
    _write_problem(model, belief, request, work.problem)
    call(model.period_routine, (model, work.problem, state, work.scratch, work.result))
    _write_answer(plant, request, work.result, answer)


@kernel
def _write_problem(model: Model, belief: Belief, request: Request, problem: Out[PeriodProblem]) -> None:
    problem.repeated = request.repeated
    problem.followed = request.followed and not belief.audit.broken
    _write_observed(belief, request.sample, problem.observed)
    for j in range(len(request.sample.reading)):
        items(problem.reading)[j] = request.sample.reading[j]
    in_flight = items(request.in_flight)
    for j in range(len(request.desired)):
        items(problem.desired)[j] = request.desired[j]
        for k in range(len(in_flight)):
            row(problem.queue, k)[j] = in_flight[k].values[j]
    for k in range(len(items(model.parameters))):
        source = items(model.parameters)[k]
        items(problem.parameters)[k] = items(request.parameters)[source.constraint].values[source.position]


@kernel
def _write_observed(belief: Belief, sample: Sample, observed: Out[ObservedSet]) -> None:
    observed.belief = address(belief)
    observed.is_lost = belief.audit.lost != 0
    center, half_widths = items(observed.center), items(observed.half_widths)
    for i in range(len(belief.estimate)):
        center[i] = belief.estimate[i]
        half_widths[i] = belief.half_widths[i]
        if sample.step == 0 and belief.outer.ellipsoid:  # One around the start set is far wider than the set.
            low = max(center[i] - half_widths[i], sample.start_center[i] - sample.start_widths[i])
            high = min(center[i] + half_widths[i], sample.start_center[i] + sample.start_widths[i])
            if low <= high:
                center[i] = (low + high) / 2
                half_widths[i] = (high - low) / 2


@kernel
def _write_answer(plant: Plant, request: Request, result: PeriodResult, answer: Out[Answer]) -> None:
    for j in range(len(answer.input)):
        answer.input[j] = items(result.input)[j]
    for k in range(len(items(answer.limiting))):
        items(answer.limiting)[k] = items(result.limiting)[k]
    answer.assured = answer.inside = result.planned
    answer.kept_plan = result.planned and result.kept_plan
    # A step that has no plan because it begins outside the constraints is NOT_INSIDE, and not INFEASIBLE.
    answer.feasible = result.planned or not (result.inside or request.continued)
    if result.broken_channel >= 0:
        contradict(result.broken_channel, result.broken_by, answer.alarm)
    witness = answer.witness
    witness.given = result.filter_is_valid
    for i in range(len(witness.center)):
        is_known = not plant.periodic[i]  # The observer may move such an angle by whole turns.
        witness.center[i] = items(result.filter_center)[i] if is_known else 0.0
        witness.half_widths[i] = items(result.filter_widths)[i] if is_known else math.inf


@kernel
def _answer_query(belief: Belief, query: Out[SupportQuery]) -> None:
    """Step 4: write the largest |direction·(x − center)| over the observer's set. It may flip `direction`."""
    direction = items(query.direction)
    shift = 0.0
    is_lopsided = belief.nested != 0
    for i in range(len(direction)):
        shift += abs(direction[i] * (belief.estimate[i] - items(query.center)[i]))
        is_lopsided |= belief.estimate[i] != belief.outer.center[i]
    reach = support(belief, direction)
    if is_lopsided:
        for i in range(len(direction)):
            direction[i] = -direction[i]
        other = support(belief, direction)
        reach = reach if reach >= other else other if other >= reach else math.inf  # if either is NaN
    query.reach = reach + shift
