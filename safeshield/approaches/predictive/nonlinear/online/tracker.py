"""The kept plan's tracker (nonlinear-proof.md, steps 4 and 8): its estimate, its input, and its error box."""

from safeshield.approaches.predictive.nonlinear.online import period
from safeshield.approaches.predictive.nonlinear.online.period import Expansion, dot
from safeshield.approaches.predictive.nonlinear.online.records import Kept, Model, Question
from safeshield.bounds import intervals
from safeshield.bounds.intervals import PAD
from safeshield.native import Floats, Out, items, kernel, math, scratch
from safeshield.stages.belief import Audit, contradict

TURN = 2 * math.pi


@kernel
def steer(model: Model, kept: Kept, age: int, chosen: Out[Floats]) -> None:
    """chosen = U + K·(the estimated deviation), for a plan of this age."""
    knot = items(kept.plan.path.knots)[min(age, model.steps)]
    for j in range(len(chosen)):
        planned = knot.point[len(kept.deviation) + j]
        chosen[j] = intervals.clip(model.input_box[j], planned + dot(kept.deviation, knot.feedback[j]))


@kernel
def follow(
    model: Model, question: Question, age: int, expansion: Out[Expansion], kept: Out[Kept], alarm: Out[Audit]
) -> None:
    """Bring the estimated deviation from the last period to this one, in which the plan has this age.

    It raises the alarm at a reading that the plan's tube rules out.
    """
    _predict(model, items(question.parameters), min(age - 1, model.steps), expansion, kept)
    knot, reading = items(kept.plan.path.knots)[min(age, model.steps)], question.reading
    size, surprise = len(kept.deviation), scratch(reading)
    for r in range(len(reading)):
        surprise[r] = reading[r] - knot.expected[r] - dot(kept.deviation, knot.sensor[r])
        if model.wrapped[r]:
            surprise[r] -= whole_turns(surprise[r])
        excess = abs(surprise[r]) - items(kept.plan.tube.widths)[min(age, model.steps)].surprise[r]
        if excess > 0 and kept.rooted:
            contradict(model.channel_index[r], excess, alarm)
    for i in range(size):
        kept.deviation[i] += dot(surprise, knot.correction[i])


@kernel
def _predict(model: Model, parameters: Floats, k: int, expansion: Out[Expansion], kept: Out[Kept]) -> None:
    """Move the estimated deviation over knot k by its linear model, and by the foreseen remainders."""
    knot, widths = items(kept.plan.path.knots)[k], items(kept.plan.tube.widths)[k]
    size, steered, inputs = len(kept.deviation), len(knot.middle), len(knot.feedback)
    joint, inside, remainder = scratch(knot.point), scratch(knot.point), scratch(knot.middle)
    for i in range(size):
        joint[i] = kept.deviation[i]
    for j in range(inputs):
        joint[size + j] = dot(kept.deviation, knot.feedback[j])
    for i in range(len(joint)):  # The true deviation is in the tube, so this only brings the estimate nearer.
        inside[i] = min(max(joint[i], -widths.deviation[i]), widths.deviation[i])
    period.evaluate_remainder(model, parameters, knot, inside[: steered + inputs], expansion, remainder)
    for i in range(size):
        kept.deviation[i] = dot(joint, knot.step[i])
    for i in range(steered):
        if widths.foreseen[i]:
            kept.deviation[i] += model.dt * remainder[i]


@kernel
def whole_turns(angle: float) -> float:
    """The multiple of 2π that is nearest to the angle."""
    return TURN * intervals.floor(angle / TURN + 0.5)


@kernel
def narrow(model: Model, kept: Kept, age: int, question: Out[Question]) -> None:
    """Cut the question's box to the tracker's own. If the observer's is lost, the tracker's replaces it."""
    k = min(age, model.steps)
    knot, widths = items(kept.plan.path.knots)[k], items(kept.plan.tube.widths)[k]
    for i in range(len(knot.middle)):
        estimate = knot.point[i] + kept.deviation[i]
        low, high = intervals.around(estimate, widths.error[i])
        # The two boxes of an angle may be on different turns if together they span one.
        is_comparable = not model.is_angle[i] or question.half_widths[i] + widths.error[i] < math.pi
        if is_comparable and not question.lost:
            turns = whole_turns(question.center[i] - estimate) if model.is_angle[i] else 0.0
            observed = intervals.around(question.center[i] - turns, question.half_widths[i])
            common = intervals.tighter((low, high), observed)
            if common[0] <= common[1]:
                low, high = common
            elif not kept.rooted:  # The plan began from a box that had no guarantee.
                low, high = observed
        question.center[i] = (low + high) / 2
        question.half_widths[i] = (high - low) / 2 + PAD * (1 + abs(estimate))
