"""One period: carry the last plan over, and seek a new one (nonlinear-proof.md, step 8)."""

from safeshield.approaches.predictive.nonlinear.online import planner, tracker
from safeshield.approaches.predictive.nonlinear.online.checker import CheckerScratch
from safeshield.approaches.predictive.nonlinear.online.gains import GainScratch
from safeshield.approaches.predictive.nonlinear.online.planner import Goal, PlannerScratch
from safeshield.approaches.predictive.nonlinear.online.records import Model, Plan, Question, State
from safeshield.approaches.predictive.online import keeping
from safeshield.approaches.predictive.online.keeping import NO_PLAN
from safeshield.native import Floats, Out, Record, array, call, items, kernel, math, scratch
from safeshield.stages.belief import Audit

_BUFFER = 0.1  # in the tube's usual half-widths. It doubles over the next two tries
_TRIES_WITH_PLAN = 4
_TRIES_WITHOUT = 12
_PATIENCE = 4  # of those, the ones that aim at the desired input
_HOMEWARD_TRIES = 20  # after a tail that had no bound
_HARDEST_PULL = 30.0
_SHRINK = 0.3  # of the reach, after a retreat that failed
_LEAST_REACH = 1e-3


class Result(Record):
    input: Floats = array("inputs")
    assured: bool  # the plan that is flown has a tail
    rooted: bool  # it started from a box that had a guarantee
    is_kept_input: bool  # it is the kept plan's, even if a new plan was made round it
    alarm: Audit


class Work(Record):
    question: Question
    result: Result
    goal: Goal
    planner: PlannerScratch
    gains: GainScratch
    checker: CheckerScratch


@kernel
def seek(model: Model, state: Out[State], work: Out[Work]) -> None:
    """From `work.question`, write `work.result`. A second call in a period replaces the first."""
    question, result, kept = work.question, work.result, state.kept
    is_native = state.identity == model.identity  # A pickle may come from a machine with another design.
    state.identity = model.identity
    result.alarm.broken = result.is_kept_input = False
    if not (question.repeated and is_native):
        _open_period(model, question.followed and is_native, work, state)
    is_kept = state.ages.kept != NO_PLAN
    fallback = scratch(result.input)
    if is_kept:
        tracker.narrow(model, kept, state.ages.kept, question)
        tracker.steer(model, kept, state.ages.kept, fallback)
    _match_turns(state.guess, question)
    state.draft_rooted = kept.rooted if is_kept else question.trusted

    _copy(model, state.guess, 0, state.draft)
    if is_kept:
        accepted = _better_the_kept_plan(model, fallback, work, state)
    else:
        accepted = _find_first_plan(model, work, state)
    keeping.close_period(accepted, state.ages)
    is_flying_kept = is_kept and not accepted
    first_input = items(state.draft.path.knots)[0].point[len(question.center) :]
    for j in range(len(result.input)):
        chosen = fallback[j] if is_flying_kept else first_input[j]
        result.input[j] = chosen if math.isfinite(chosen) else model.home[len(question.center) + j]
    result.assured = kept.plan.tube.tail_safe if is_flying_kept else accepted and state.draft.tube.tail_safe
    result.rooted = state.draft_rooted


@kernel
def _open_period(model: Model, followed: bool, work: Out[Work], state: Out[State]) -> None:
    """Keep or void the plan that was flown, and make the last draft this period's guess."""
    question, kept = work.question, state.kept
    if followed and state.ages.flown == 0:
        _copy(model, state.draft, 0, kept.plan)
        kept.rooted = state.draft_rooted
        for i in range(len(kept.deviation)):
            kept.deviation[i] = 0.0
    was_read = True
    for r in range(len(question.reading)):
        was_read &= math.isfinite(question.reading[r])
    # A plan with no tail must still cover the period in which this period's input acts.
    delay = (len(question.center) - len(question.periodic)) // len(question.desired)
    lasts = kept.plan.tube.tail_safe or state.ages.flown + 1 + delay < model.steps
    if keeping.open_period(followed and lasts, was_read, state.ages):
        tracker.follow(model, question, state.ages.kept, work.planner.expansion, kept, work.result.alarm)
    if followed and _is_finite(model, state.draft):
        _copy(model, state.draft, 1, state.guess)
    elif state.ages.kept != NO_PLAN:
        _copy(model, kept.plan, state.ages.kept, state.guess)
    else:
        planner.stand_still(model, question, work.planner, state.guess)


@kernel
def _better_the_kept_plan(model: Model, fallback: Floats, work: Out[Work], state: Out[State]) -> bool:
    """Seek a plan in `state.draft`, whose first input is as near to the desired one as can be had.

    If that fails, the aim retreats towards the kept plan's input, `fallback`. The last two tries start
    from the kept plan itself, and the very last aims at its input. Returns whether a plan was accepted.
    """
    goal, draft, desired = work.goal, state.draft, work.question.desired
    reach, is_retreating, age = state.guess.reach, False, state.ages.kept
    for j in range(len(desired)):
        goal.aim[j] = desired[j]
    for attempt in range(_TRIES_WITH_PLAN - 1):
        # The longer it is stuck, the harder it pulls. But the way home may be worse than the kept rest.
        pull = 0.0 if attempt == 2 and age % 2 == 0 else min(float(age), _HARDEST_PULL)
        if _try(model, attempt, pull, work, draft):
            draft.reach = max(2 * reach if is_retreating else reach, _LEAST_REACH)
            return True
        is_wild = draft.tube.bounded < model.steps or not _is_finite(model, draft)
        if attempt > 0 or is_wild:
            reach = _retreat(model, fallback, reach * (_SHRINK if is_retreating else 1.0), draft, goal)
            is_retreating = True
        homeward = draft.homeward
        if attempt > 0:
            _copy(model, state.kept.plan, state.ages.kept, draft)
        elif is_wild:
            _copy(model, state.guess, 0, draft)
        draft.homeward = homeward
    for j in range(len(desired)):
        goal.aim[j] = fallback[j]
    work.result.is_kept_input = True
    is_accepted = _try(model, _TRIES_WITH_PLAN - 1, 0.0, work, draft)
    draft.reach = max(reach, _LEAST_REACH)
    return is_accepted or (draft.tube.path_safe and not state.kept.plan.tube.tail_safe)


@kernel
def _retreat(model: Model, calm: Floats, reach: float, draft: Plan, goal: Out[Goal]) -> float:
    """Aim halfway from a calm input to the draft's first, or less, to stay within `reach` of the calm one.

    Returns the aim's distance from that, in the inputs' ranges.
    """
    first_input, squares = items(draft.path.knots)[0].point[len(model.home) - len(calm) :], 0.0
    for j in range(len(calm)):
        goal.aim[j] = first_input[j] if math.isfinite(first_input[j]) else goal.aim[j]
        miss = (goal.aim[j] - calm[j]) / model.input_unit[j]
        squares += miss * miss
    distance = math.sqrt(squares)
    share = reach / distance if 2 * reach < distance else 0.5
    for j in range(len(calm)):
        goal.aim[j] = calm[j] + share * (goal.aim[j] - calm[j])
    return share * distance


@kernel
def _find_first_plan(model: Model, work: Out[Work], state: Out[State]) -> bool:
    """With no plan to fall back on, seek any in `state.draft`. Returns whether one was accepted.

    The first tries aim at the desired input, and the others at the draft's own second input, which is calm.
    In an episode's first period those start afresh, lest a wild desired input have spoiled the draft.
    """
    question, goal, draft, size = work.question, work.goal, state.draft, len(work.question.center)
    for attempt in range(_TRIES_WITHOUT):
        if (attempt == _PATIENCE and not question.followed) or not _is_finite(model, draft):
            planner.stand_still(model, question, work.planner, draft)
        for j in range(len(goal.aim)):
            calm = items(draft.path.knots)[1].point[size + j]
            goal.aim[j] = question.desired[j] if attempt < _PATIENCE else calm
        if _try(model, attempt, 1.0, work, draft):
            return True
    return draft.tube.path_safe


@kernel
def _try(model: Model, attempt: int, pull: float, work: Out[Work], draft: Out[Plan]) -> bool:
    """Improve the draft towards `work.goal.aim`, and check it. It must have a tail if the design has one.

    If a tail has lately had no bound, the rest is drawn towards home with this `pull`.
    """
    question, goal = work.question, work.goal
    goal.homeward = pull if draft.homeward > 0 else 0.0
    goal.buffer = _BUFFER * (1 + min(attempt, 2) / 2)
    call(model.improve, (model, question, goal, work.planner, draft))
    call(model.choose_gains, (model, question, work.gains, draft.path))
    call(model.check, (model, question, draft.path, work.checker, draft.tube))
    if draft.tube.bounded < model.steps:  # The path is too violent already, without a journey home.
        draft.homeward = 0
    elif model.has_tail and draft.tube.bounded == model.steps:
        draft.homeward = _HOMEWARD_TRIES
    else:
        draft.homeward = max(draft.homeward - 1, 0)
    return draft.tube.tail_safe if model.has_tail else draft.tube.path_safe


@kernel
def _match_turns(guess: Plan, question: Out[Question]) -> None:
    """Move the box of each periodic angle to the turn that the guess is on."""
    for i in range(len(question.periodic)):
        if question.periodic[i]:
            question.center[i] -= tracker.whole_turns(
                question.center[i] - items(guess.path.knots)[0].point[i]
            )


@kernel
def _is_finite(model: Model, plan: Plan) -> bool:
    total = 0.0
    for k in range(model.steps + 1):
        knot = items(plan.path.knots)[k]
        for i in range(len(knot.following)):
            total += knot.following[i] + knot.feedback[0, i]
    for c in range((model.steps + 1) * len(items(model.outputs))):
        margin = items(plan.tube.margins)[c]
        total += items(plan.path.faces)[c].value + margin.start + margin.end
    return math.isfinite(total)


@kernel
def _copy(model: Model, source: Plan, elapsed: int, target: Out[Plan]) -> None:
    """Copy a plan as of some periods later, with its rest repeated to fill the horizon.

    The tube does not move up with the path, since a new plan's tube starts afresh.
    """
    outputs = len(items(model.outputs))
    for k in range(model.steps + 1):
        later = min(k + elapsed, model.steps)
        items(target.path.knots)[k] = items(source.path.knots)[later]
        items(target.tube.widths)[k] = items(source.tube.widths)[k]
        for c in range(outputs):
            items(target.path.faces)[k * outputs + c] = items(source.path.faces)[later * outputs + c]
            items(target.tube.margins)[k * outputs + c] = items(source.tube.margins)[k * outputs + c]
    for i in range(len(source.path.rest_cost)):
        for j in range(len(source.path.rest_cost)):
            target.path.rest_cost[i, j] = source.path.rest_cost[i, j]
    target.reach = source.reach
    target.homeward = source.homeward
    target.tube.path_safe, target.tube.tail_safe = source.tube.path_safe, source.tube.tail_safe
