"""One period of a nested shield: from the declared system's request to the recast one's, and back.

The nested shield *begins* at a reset, and again whenever the plant did not get its answer. With a lag it has
no complete reading for that many periods. Until then it is begun anew in each period from the same start,
with the inputs decided so far in flight, and the reference input for those still to come.
"""

from safeshield.approaches.base import Answer, Input, Request
from safeshield.bounds import intervals
from safeshield.bounds.intervals import Span
from safeshield.enclosures.lie import Parameters
from safeshield.enclosures.plant import Plant
from safeshield.native import (
    Flags,
    Floats,
    Ints,
    Items,
    Record,
    Table,
    address,
    array,
    call,
    items,
    kernel,
    math,
    table,
)
from safeshield.observers.late import Past, file_sample
from safeshield.runtime import loop
from safeshield.stages.actions import Scale, to_single
from safeshield.stages.belief import Audit, Belief, contradict, intact

BEGIN, ADVANCE, REPEAT = range(3)
"""What `ask` does before it filters: reset and take the first reading, take the next one, or nothing."""

_POLICYS, _RESTING, _LEAST_BAD = range(3)  # the inputs that are tried while there is no complete reading
_ROUNDING = 1e-3  # of the slack: by so much, an input that was rounded may seem to break its rate limit


class Nested(Record):
    """The nested shield's routines, and what its actions mean."""

    reset: int
    observe: int
    filter: int
    scale: Scale


class GridPoint(Record):
    input: Floats = array("inputs")  # a choice
    code: Floats = array("inputs")  # and the recast input that it stands for


class RecastModel(Record):
    """The fields of `change.Recast`, and where the nested shield is."""

    ask: int  # the routine
    model: int  # bytes from each of the three records to the nested shield's
    state: int
    work: int
    nested: Nested
    alarms: bool  # the declared shield's observer is guaranteed, so a start that is taken from it is sound
    lag: int
    delays: Ints = array("channels")
    resting: Floats = array(
        "inputs"
    )  # the recast system's reference input, or if that is not admissible, one that is
    held_place: Ints = array("inputs")  # which of the added states each input is, or −1
    rates: Floats = array("inputs")
    ranges: Items[Span] = array("inputs")  # of the inputs for which the recast system covers the plant
    slack: Floats = array("inputs")
    to_code: Floats = array("inputs", "inputs")  # the inverse of the grid's basis, or the identity
    half_gaps: Floats = array("inputs")
    reading_lever: Floats = array("channels", "inputs")
    grid: Table[GridPoint] = table("grid")


class Decided(Record):
    """One period's decision, and what it leaves when the plant has had it."""

    input: Floats = array("inputs")  # the recast system's
    held: Floats = array("inputs")
    carried: Floats = array("inputs")  # the sum of the rounding errors


class Query(Record):
    """A question for the nested shield, in the recast system's terms, and its reply."""

    start_center: Floats = array("recast_states")
    start_widths: Floats = array("recast_states")
    reading: Floats = array("recast_channels")
    desired: Floats = array("inputs")
    in_flight: Table[Input] = table("recast_delay")  # read only when it begins
    parameters: Table[Parameters] = table("barriers")
    input: Floats = array("inputs")  # the reply from here on
    planned: bool  # the answer keeps the state safe if no bound is broken
    not_inside: bool
    certified: bool
    assured: bool
    kept_plan: bool
    audit: Audit
    limiting: Table[bool] = table("barriers")


class RecastState(Record):
    age: int  # periods since the nested shield began
    origin: int  # the step at which it did
    rooted: bool  # its start set held the state
    covered: bool  # every input since has been one that the recast system covers
    covered_before: bool  # the same, without this period's answer
    was_assured: bool  # the last period was
    is_double: Flags = array("channels")  # some reading since it began had more digits than float32 holds
    query: Query
    decided: Table[Decided] = table("decisions")  # this period's first
    history: Table[Past] = table("history")


@kernel
def decide(
    plant: Plant,
    model: RecastModel,
    belief: Belief,
    request: Request,
    state: RecastState,
    work: int,
    answer: Answer,
) -> None:
    """Put the request to the nested shield, and turn its reply into an answer."""
    query, decided = state.query, items(state.decided)
    if not request.repeated:
        _take_reading(plant, model, belief, request, state)
    for j in range(len(items(request.parameters))):
        items(query.parameters)[j] = items(request.parameters)[j]
        items(query.parameters)[j].time -= state.origin * plant.dt
    now = decided[0].input
    if state.age > model.lag:
        _recast_desired(plant, model, request, state, query.desired)
        _ask(model, state, work, REPEAT if request.repeated else ADVANCE)
        for i in range(len(now)):
            now[i] = query.input[i]
    else:
        _begin(plant, model, request, state, work)

    state.covered = state.covered_before
    if len(items(model.grid)):
        _round(model, request, decided[1], decided[0], answer)
    else:
        state.covered &= _hold(plant, model, request, decided[1], decided[0], answer)
    sound = state.covered and state.rooted
    answer.inside = sound and query.certified
    answer.feasible = state.covered and (query.planned or (query.not_inside and not request.continued))
    answer.feasible &= answer.inside or not request.continued or not intact(belief.audit)
    answer.assured = sound and query.assured
    answer.kept_plan = query.kept_plan
    answer.shortfall = 0.0 if query.planned else 1.0
    if query.audit.broken and sound and model.alarms and query.audit.channel < len(model.delays):
        contradict(query.audit.channel, query.audit.excess, answer.alarm)
    for j in range(len(items(answer.limiting))):
        items(answer.limiting)[j] = items(query.limiting)[j]
    answer.witness.given = True  # The nested shield has an observer of its own. It tells of no box.
    for i in range(len(belief.estimate)):
        answer.witness.center[i] = 0.0
        answer.witness.half_widths[i] = math.inf


@kernel
def _take_reading(
    plant: Plant, model: RecastModel, belief: Belief, request: Request, state: RecastState
) -> None:
    """Move on by a period, or begin again, and write the recast reading that is due."""
    query, decided, history = state.query, items(state.decided), items(state.history)
    file_sample(model.delays, request.sample, history)
    void = not (state.covered and state.rooted and intact(query.audit))
    if not request.followed or (void and intact(belief.audit)):
        _set_start(plant, model, belief, request, state)
    else:
        state.age += 1
        state.was_assured = query.assured
        state.covered_before = state.covered
        for age in range(len(decided) - 1, 0, -1):
            decided[age] = decided[age - 1]
    if state.age == 0 or state.age > model.lag:
        past, then = history[min(state.age, model.lag)], decided[len(decided) - 1]
        for j in range(len(past.reading)):
            query.reading[j] = past.reading[j]
            for i in range(len(then.carried)):
                query.reading[j] -= model.reading_lever[j, i] * then.carried[i]
            # A plan may allow for rounding only while its readings look rounded, so keep them looking so.
            state.is_double[j] |= (
                math.isfinite(past.reading[j]) and to_single(past.reading[j]) != past.reading[j]
            )
            if not state.is_double[j]:
                query.reading[j] = to_single(query.reading[j])
        for i in range(len(then.held)):
            if model.held_place[i] >= 0:
                query.reading[len(past.reading) + model.held_place[i]] = then.held[i]


@kernel
def _set_start(
    plant: Plant, model: RecastModel, belief: Belief, request: Request, state: RecastState
) -> None:
    """Start from the present error set and the inputs in flight, with no rounding error carried."""
    query, decided, sample = state.query, items(state.decided), request.sample
    in_flight, size = items(request.in_flight), len(belief.estimate)
    state.age, state.origin = 0, sample.step
    state.was_assured = False
    state.rooted = sample.step == 0 or intact(belief.audit)
    state.covered_before = True
    for j in range(len(state.is_double)):
        state.is_double[j] = False
    for i in range(size):
        query.start_center[i] = belief.estimate[i] if sample.step else sample.start_center[i]
        query.start_widths[i] = belief.half_widths[i] if sample.step else sample.start_widths[i]
    for age in range(len(decided) - 1, 0, -1):
        flying = age <= len(in_flight)
        entry = decided[age]
        for i in range(len(entry.held)):
            entry.held[i] = in_flight[len(in_flight) - age].values[i] if flying else sample.applied[i]
            entry.carried[i] = 0.0
        _encode(model, entry.held, entry.input)
        for i in range(len(entry.held) if flying else 0):
            state.covered_before &= model.ranges[i].low <= entry.input[i] <= model.ranges[i].high
            if model.held_place[i] >= 0:
                change = entry.held[i] - decided[age + 1].held[i]
                state.covered_before &= abs(change) <= model.rates[i] * plant.dt + _ROUNDING * model.slack[i]
                entry.input[i] = change / plant.dt
    for i in range(len(sample.applied)):
        if model.held_place[i] >= 0:
            query.start_center[size + model.held_place[i]] = sample.applied[i]
            query.start_widths[size + model.held_place[i]] = 0.0


@kernel
def _begin(plant: Plant, model: RecastModel, request: Request, state: RecastState, work: int) -> None:
    """Decide a period for which there is no complete reading yet, or the first for which there is.

    The second attempt is the very question that the last period ended with, so a plan is never lost here.
    """
    query, decided = state.query, items(state.decided)
    in_flight, now = items(query.in_flight), decided[0].input
    present = len(in_flight) - model.lag + state.age  # this period's place among the inputs in flight
    last = present == len(in_flight)  # It is the nested shield's own decision.
    for attempt in range(_LEAST_BAD + 1 if not last else _RESTING + 1 if model.lag else 1):
        if attempt == _POLICYS:
            _recast_desired(plant, model, request, state, now)
        for i in range(len(now)):
            now[i] = (
                now[i] if attempt == _POLICYS else model.resting[i] if attempt == _RESTING else query.input[i]
            )
            query.desired[i] = now[i] if last else model.resting[i]
            for k in range(len(in_flight)):
                in_flight[k].values[i] = decided[present - k].input[i] if k <= present else model.resting[i]
        _ask(model, state, work, BEGIN)
        if query.assured or (query.certified and not state.was_assured):
            break
    for i in range(len(now) if last else 0):
        now[i] = query.input[i]


@kernel
def _recast_desired(
    plant: Plant, model: RecastModel, request: Request, state: RecastState, desired: Floats
) -> None:
    """The recast input that gives the desired one; for a choice, also leaving as little error as it can."""
    before = items(state.decided)[1]
    _encode(model, request.desired, desired)
    for i in range(len(desired)):
        if model.held_place[i] >= 0:
            desired[i] = min(max((desired[i] - before.held[i]) / plant.dt, -model.rates[i]), model.rates[i])
        else:
            desired[i] = intervals.clip(model.ranges[i], desired[i] + before.carried[i])


@kernel
def _hold(
    plant: Plant, model: RecastModel, request: Request, before: Decided, now: Decided, answer: Answer
) -> bool:
    """Move each held input by its rate, and answer with it. Returns whether the answer is near enough."""
    covered = True
    for i in range(len(now.input)):
        now.held[i] = answer.input[i] = now.input[i]
        now.carried[i] = 0.0
        if model.held_place[i] >= 0:
            asked = (request.desired[i] - before.held[i]) / plant.dt
            passed = abs(now.input[i] - asked) <= intervals.PAD * model.rates[i]
            now.held[i] = before.held[i] + plant.dt * now.input[i]
            answer.input[i] = (
                request.desired[i] if passed else intervals.clip(request.reachable[i], now.held[i])
            )
            covered &= abs(answer.input[i] - now.held[i]) <= model.slack[i]
    return covered


@kernel
def _round(model: RecastModel, request: Request, before: Decided, now: Decided, answer: Answer) -> None:
    """Answer with the desired choice if the error then stays within its bound, or else with the nearest."""
    code, grid = now.carried, items(model.grid)
    _encode(model, request.desired, code)
    passed = True
    for i in range(len(code)):
        passed &= abs(before.carried[i] + code[i] - now.input[i]) <= model.half_gaps[i]
    nearest, least = 0, math.inf
    for k in range(0 if passed else len(grid)):
        squares = 0.0
        for i in range(len(code)):
            error = (before.carried[i] + grid[k].code[i] - now.input[i]) / model.half_gaps[i]
            squares += error * error
        if squares < least:
            nearest, least = k, squares
    for i in range(len(code)):
        now.held[i] = answer.input[i] = request.desired[i] if passed else grid[nearest].input[i]
        now.carried[i] = before.carried[i] + (code[i] if passed else grid[nearest].code[i]) - now.input[i]


@kernel
def _encode(model: RecastModel, given: Floats, code: Floats) -> None:
    for i in range(len(code)):
        code[i] = 0.0
        for k in range(len(code)):
            code[i] += model.to_code[i, k] * given[k]


@kernel
def _ask(model: RecastModel, state: RecastState, work: int, mode: int) -> None:
    nested_model, nested_state = address(model) + model.model, address(state) + model.state
    call(model.ask, (model.nested, nested_model, nested_state, work + model.work, state.query, mode))


@kernel
def ask(nested: Nested, model: loop.Model, state: loop.State, work: int, query: Query, mode: int) -> None:
    """Run the nested shield. This routine is compiled for the recast system's sizes."""
    request, answer, verdict = state.request, state.answer, state.port.verdict
    if mode == BEGIN:
        call(nested.reset, (model, state, work))
        for i in range(len(query.start_center)):
            request.sample.start_center[i] = query.start_center[i]
            request.sample.start_widths[i] = query.start_widths[i]
    for j in range(len(items(query.parameters))):
        items(request.parameters)[j] = items(query.parameters)[j]
    if mode != REPEAT:
        for j in range(len(query.reading)):
            state.port.reading[j] = query.reading[j]
        call(nested.observe, (model, state, work))
    for k in range(len(items(query.in_flight)) if mode == BEGIN else 0):
        items(request.in_flight)[k] = items(query.in_flight)[k]
    for i in range(len(query.desired)):
        state.port.action[i] = query.desired[i]
    call(nested.filter, (model, state, work, nested.scale))

    for i in range(len(query.input)):
        query.input[i] = state.latest_input[i]
    query.planned = answer.feasible and (answer.inside or request.continued)
    query.not_inside = answer.feasible and not query.planned
    query.certified = verdict.certified
    query.assured = verdict.assured
    query.kept_plan = verdict.kept_plan
    query.audit = state.belief.audit
    query.audit.lost = 0 if verdict.assured else query.audit.lost
    for j in range(len(items(query.limiting))):
        items(query.limiting)[j] = items(answer.limiting)[j]
