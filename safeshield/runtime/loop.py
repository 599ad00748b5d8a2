"""One period of the shield: reading → observer → belief → approach → answer → status."""

from safeshield.approaches.base import Answer, Request
from safeshield.bounds import intervals
from safeshield.enclosures.lie import Parameters
from safeshield.enclosures.plant import Plant
from safeshield.native import (
    Floats,
    Record,
    Table,
    address,
    array,
    call,
    items,
    kernel,
    math,
    separate,
    table,
)
from safeshield.stages import actions
from safeshield.stages.actions import Scale
from safeshield.stages.belief import Audit, Belief
from safeshield.status import Status


class Link(Record):
    """A stage. Its records follow the loop's own in each block, at these distances in bytes."""

    routine: int
    model: int
    state: int
    work: int


class Model(Record):
    """What is fixed. All the envs of a batch share one."""

    plant: Plant
    claimed_steps: int  # how many steps of an episode the approach and the observer can prove: 0 for none
    bounded_steps: int  # the last step at whose reading the noise has a bound. Later ones raise no alarm
    observer: Link
    approach: Link
    signs: Link  # The routines of these three are 0 where there is no need: see `signs.py`,
    actuator: Link  # `admission.py`
    choices: Link  # and `choices.py`.
    start_center: Floats = array("states")  # what an episode has unless it is given its own
    start_widths: Floats = array("states")
    parameters: Table[Parameters] = table("barriers")


class Verdict(Record):
    """What is reported of the latest decision, as `Decision` describes it."""

    intervened: bool
    correction: float
    feasible: bool
    certified: bool
    bounds_broken: bool
    status: int
    assured: bool
    decay_gave_way: bool
    kept_plan: bool


class Port(Record):
    """What the caller gives and takes."""

    reading: Floats = array("channels")  # given before `observe`
    action: Floats = array("inputs")  # given before `filter`
    applied_action: Floats = array("inputs")  # written by `filter`
    verdict: Verdict  # written by `filter`, and by `observe` if the reading voids it
    choice: int  # written by `filter`, if the system has input choices: which of them it applied
    allowed: Table[bool] = table("choices")  # written by `list_allowed`


class State(Record):
    """What one env carries from step to step. It holds no address, so to copy it copies the shield."""

    port: Port
    readings: int  # since the reset
    latest_input: Floats = array("inputs")  # of the latest decision, as the plant will get it
    signs_held: bool  # every symbol is known to have had its declared sign since the reset
    signs_hold: bool  # and to keep it until the latest decision has been applied
    request: Request
    answer: Answer
    belief: Belief


@kernel
def certify(audit: Audit, claimed: bool, continued: bool, answer: Answer) -> int:
    """The theorem of docs/guarantee.md, clause by clause. Nothing else decides a status."""
    if audit.broken:
        return Status.BOUNDS_BROKEN.value
    needs_observer = not (claimed and answer.assured and answer.witness.given)
    if audit.lost and needs_observer:
        return Status.SET_LOST.value
    if not claimed:
        return Status.NO_CLAIM.value
    if not answer.feasible:
        return Status.INFEASIBLE.value
    if not (continued or answer.inside):
        return Status.NOT_INSIDE.value
    return Status.CERTIFIED.value


@kernel
def _report(status: int, answer: Answer, verdict: Verdict) -> None:
    verdict.status, verdict.bounds_broken = status, status == Status.BOUNDS_BROKEN.value
    verdict.certified = status == Status.CERTIFIED.value
    verdict.assured = verdict.certified and answer.assured


@kernel
def reset(model: Model, state: State, work: int) -> None:
    """Begin an episode from the design's start set and parameters. The stages start afresh by themselves."""
    request, audit, verdict = state.request, state.belief.audit, state.port.verdict
    state.readings, audit.broken, audit.lost = 0, False, 0
    state.signs_held = state.signs_hold = True
    request.repeated = verdict.intervened = verdict.decay_gave_way = verdict.kept_plan = False
    _report(Status.NO_CLAIM.value, state.answer, verdict)
    for i in range(len(model.start_center)):
        request.sample.start_center[i] = model.start_center[i]
        request.sample.start_widths[i] = model.start_widths[i]
    in_flight, parameters = items(request.in_flight), items(request.parameters)
    for i in range(len(state.latest_input)):
        state.latest_input[i] = model.plant.reference_input[i]
        for k in range(len(in_flight)):
            in_flight[k].values[i] = state.latest_input[i]
    for j in range(len(parameters)):
        parameters[j] = items(model.parameters)[j]


@kernel
def _check_signs(model: Model, state: State, work: int, deciding: int) -> None:
    link = model.signs
    if link.routine:
        call(link.routine, (model.plant, address(model) + link.model, state, work + link.work, deciding))


@separate
def observe(model: Model, state: State, work: int) -> None:
    """Take in `port.reading`, one period after the last."""
    request, verdict, link = state.request, state.port.verdict, model.observer
    sample, in_flight, audit = request.sample, items(request.in_flight), state.belief.audit
    for j in range(len(sample.reading)):
        sample.reading[j] = state.port.reading[j]
    for i in range(len(sample.applied)):
        passing = request.previous[i] = state.latest_input[i]
        for k in range(len(in_flight) - 1, -1, -1):
            in_flight[k].values[i], passing = passing, in_flight[k].values[i]
        sample.applied[i] = passing
    sample.step, state.readings = state.readings, state.readings + 1
    request.followed = request.repeated and not state.answer.altered
    request.continued = request.followed and verdict.certified
    request.repeated = False
    sample.witness.given = request.continued and verdict.assured and state.answer.witness.given
    if sample.witness.given:
        sample.witness = state.answer.witness
    _check_signs(model, state, work, 0)
    broken = audit.broken
    own_model, own_state = address(model) + link.model, address(state) + link.state
    call(link.routine, (model.plant, own_model, sample, state.belief, own_state, work + link.work))
    if sample.step > model.bounded_steps and audit.broken and not broken:
        audit.broken = request.followed = False  # It is no fault, but a kept plan does not cover it.
    if audit.broken or (audit.lost and not sample.witness.given):  # The last decision's premise is false.
        request.continued = False
        _report(certify(audit, False, False, state.answer), state.answer, verdict)


@separate
def filter_action(model: Model, state: State, work: int, scale: Scale) -> None:
    """From `port.action`, decide this period's input. Calling it again replaces the decision."""
    if model.choices.routine:
        _select(model, state, work, 0)
        return
    port, request, answer = state.port, state.request, state.answer
    for i in range(len(port.action)):
        wanted = actions.to_input(scale.axes[i], port.action[i])
        request.desired[i] = request.wanted[i] = intervals.clip(model.plant.limits[i], wanted)
        request.reachable[i] = model.plant.limits[i]
    request.rounding = max(actions.rounding(scale), model.plant.input_rounding)
    in_flight = items(request.in_flight)
    for k in range(len(in_flight) if scale.single and request.sample.step == 0 else 0):
        for i in range(len(port.action)):  # The plant gets the reference input rounded too.
            in_flight[k].values[i] = actions.to_single(in_flight[k].values[i])
    _admit(model, state, work, scale, 0)
    consult(model, state, work)
    _admit(model, state, work, scale, 1)

    squares = 0.0
    for i in range(len(port.action)):
        axis, chosen = scale.axes[i], answer.input[i]
        asked = intervals.clip(axis.actions, port.action[i])
        applied = asked if chosen == actions.to_input(axis, asked) else actions.to_action(axis, chosen)
        squares += (applied - asked) * (applied - asked)
        if scale.single:
            applied = actions.to_single_within(applied, request.reachable[i])
            chosen = actions.to_input(axis, applied)
        port.applied_action[i], state.latest_input[i] = applied, chosen
    conclude(model, state, work, squares)


@kernel
def list_allowed(model: Model, state: State, work: int) -> None:
    """For a system with input choices, write `port.allowed`: those that `filter_action` would let through."""
    _select(model, state, work, 1)


@kernel
def consult(model: Model, state: State, work: int) -> None:
    """Put the request to the approach, and take over any alarm that it raises."""
    request, answer, audit, link = state.request, state.answer, state.belief.audit, model.approach
    answer.decay_gave_way = answer.kept_plan = answer.alarm.broken = False
    answer.shortfall = 0.0
    answer.altered = False
    own_model, own_state = address(model) + link.model, address(state) + link.state
    call(link.routine, (model.plant, own_model, state.belief, request, own_state, work + link.work, answer))
    request.repeated = True
    if answer.alarm.broken and not audit.broken and request.sample.step <= model.bounded_steps:
        audit.broken, audit.channel, audit.excess = True, answer.alarm.channel, answer.alarm.excess


@kernel
def conclude(model: Model, state: State, work: int, squared_correction: float) -> None:
    """Write the verdict on the answer."""
    request, answer, verdict = state.request, state.answer, state.port.verdict
    _check_signs(model, state, work, 1)
    verdict.correction = math.sqrt(squared_correction)
    verdict.intervened = squared_correction > 0
    verdict.feasible = answer.feasible
    verdict.decay_gave_way = answer.decay_gave_way
    verdict.kept_plan = answer.kept_plan
    claimed = request.sample.step < model.claimed_steps and state.signs_hold
    _report(certify(state.belief.audit, claimed, request.continued, answer), answer, verdict)


@kernel
def _admit(model: Model, state: State, work: int, scale: Scale, answered: int) -> None:
    link = model.actuator
    if link.routine:
        own_model = address(model) + link.model
        call(link.routine, (own_model, scale, state.request, state.answer, work + link.work, answered))


@kernel
def _select(model: Model, state: State, work: int, listing: int) -> None:
    link = model.choices
    call(link.routine, (model, address(model) + link.model, state, work, work + link.work, listing))
