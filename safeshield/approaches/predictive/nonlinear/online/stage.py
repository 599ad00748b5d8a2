"""The nonlinear predictive shield as a stage of the loop: it turns a request into a question, and back."""

from safeshield.approaches.base import Answer, Request
from safeshield.approaches.predictive.nonlinear.online import checker, gains, limits, period, planner, search
from safeshield.approaches.predictive.nonlinear.online.period import absolute_dot
from safeshield.approaches.predictive.nonlinear.online.records import Model, Question, State
from safeshield.approaches.predictive.nonlinear.online.search import Work
from safeshield.approaches.predictive.online.keeping import NO_PLAN
from safeshield.bounds import intervals
from safeshield.enclosures.plant import Plant
from safeshield.native import Block, Out, call, items, kernel, math, routine
from safeshield.stages.belief import Belief, Witness
from safeshield.stages.stage import Stage


def link(model: Block[Model]) -> None:
    """Compile the routines for a model's sizes, and give it their addresses."""
    fields = model.first
    fields.seek = routine(search.seek, model.sizes).address
    fields.linearise = routine(period.linearise, model.sizes).address
    fields.improve = routine(planner.improve, model.sizes).address
    fields.choose_gains = routine(gains.choose_gains, model.sizes).address
    fields.check = routine(checker.check, model.sizes).address


def build(designed: Block[Model], plant: Block[Plant], guaranteed: bool) -> Stage:
    """The stage for a design, behind an observer that is `guaranteed` or not."""
    model = designed.repeat(1)
    model.first.guaranteed = guaranteed
    link(model)
    decision = routine(decide, {**plant.sizes, **model.sizes})
    return Stage(decision, model, Block(State, model.sizes), Block(Work, model.sizes))


@kernel
def decide(
    plant: Plant,
    model: Model,
    belief: Belief,
    request: Request,
    state: Out[State],
    work: Out[Work],
    answer: Out[Answer],
) -> None:
    _ask(plant, model, belief, request, work.question)
    call(model.seek, (model, state, work))
    result, has_plan = work.result, state.ages.flown != NO_PLAN
    for j in range(len(answer.input)):
        answer.input[j] = result.input[j]
    answer.assured = result.assured
    answer.inside = has_plan
    answer.kept_plan = result.is_kept_input
    # With no plan the step is INFEASIBLE, or NOT_INSIDE if that is why.
    answer.feasible = has_plan or not (request.continued or _starts_inside(model, work.question, state))
    if result.alarm.broken:
        answer.alarm = result.alarm
    _testify(model, work.question, result.rooted, answer.witness)
    _name_limiting(model, work, answer)


@kernel
def _ask(plant: Plant, model: Model, belief: Belief, request: Request, question: Out[Question]) -> None:
    sample, steered, in_flight = request.sample, len(model.state_index), items(request.in_flight)
    question.followed = request.followed and not belief.audit.broken
    question.repeated = request.repeated
    question.lost = belief.audit.lost != 0
    question.trusted = model.guaranteed and not question.lost
    for i in range(steered):
        own = model.state_index[i]
        question.periodic[i] = plant.periodic[own]
        question.center[i], question.half_widths[i] = belief.estimate[own], belief.half_widths[own]
        if sample.step == 0 and belief.outer.ellipsoid:  # which is far wider than the start set in it
            observed = intervals.around(belief.estimate[own], belief.half_widths[own])
            declared = intervals.around(sample.start_center[own], sample.start_widths[own])
            low, high = intervals.tighter(observed, declared)
            if low <= high:
                question.center[i], question.half_widths[i] = (low + high) / 2, (high - low) / 2
    for j in range(len(question.desired)):
        question.desired[j] = request.desired[j]
        for k in range(len(in_flight)):
            i = steered + k * len(question.desired) + j
            question.center[i], question.half_widths[i] = in_flight[k].values[j], 0.0
    for r in range(len(question.reading)):
        question.reading[r] = sample.reading[model.channel_index[r]]
    slots = items(model.slots)
    for s in range(len(slots)):
        items(question.parameters)[s] = items(request.parameters)[slots[s].constraint].values[slots[s].place]


@kernel
def _starts_inside(model: Model, question: Question, state: State) -> bool:
    """Whether the box meets the constraints, to first order. It picks one of two uncertified statuses."""
    knot, inside = items(state.draft.path.knots)[0], True
    for c in range(len(items(model.outputs))):
        face = items(state.draft.path.faces)[c]
        inside &= limits.value_at(face, knot, knot.point) >= absolute_dot(face.gradient, question.half_widths)
    return inside


@kernel
def _testify(model: Model, question: Question, rooted: bool, witness: Out[Witness]) -> None:
    """The box from which plans start. It is silent on an angle, whose turn the observer may change."""
    witness.given = rooted
    for i in range(len(witness.center)):
        witness.center[i], witness.half_widths[i] = 0.0, math.inf
    for i in range(len(model.state_index)):
        if not model.is_angle[i]:
            witness.center[model.state_index[i]] = question.center[i]
            witness.half_widths[model.state_index[i]] = question.half_widths[i]


@kernel
def _name_limiting(model: Model, work: Work, answer: Out[Answer]) -> None:
    """If the desired input did not pass, mark the constraints whose rows are in their buffers."""
    limiting, program = items(answer.limiting), work.planner.program
    passed = answer.inside
    for j in range(len(answer.input)):
        passed &= answer.input[j] == work.question.desired[j]
    for c in range(len(limiting)):
        limiting[c] = False
    for r in range(0 if passed else items(program.terms)[model.steps].end_row):
        row = items(program.rows)[r]
        if row.constraint >= 0 and row.slack < 1:
            limiting[row.constraint] = True
