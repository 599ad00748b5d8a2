"""The tracker: the estimator and the feedback that hold the plant near a plan (predictive-proof.md, step 3).

u_k = U_k + K·(X̃_k − Z_k)          x̃_{k+1} = x⁻ + L·(y_{k+1} − β − C·x⁻)          x⁻ = F·x̃_k + G·u_{k−δ} + b̄
"""

from safeshield.approaches.predictive.online.linalg import add_product, clear, copy, dot
from safeshield.approaches.predictive.online.model import Part
from safeshield.approaches.predictive.online.records import PartPlan, Signals, StartSet
from safeshield.bounds.intervals import floor
from safeshield.native import Floats, Out, items, kernel, math, row


@kernel
def first_state(part: Part, start: StartSet, i: int) -> float:
    """Step 3: entry i of Z₀, which is the steered states of x̃₀ and then the inputs in flight."""
    unsteered = len(items(part.states)) - part.steered
    return items(start.tracker_state)[i if i < part.steered else i + unsteered]


@kernel
def begin(part: Part, start: StartSet, variables: Floats, plan: Out[PartPlan]) -> None:
    """Step 3: take up a new plan. Its tracker starts on the path, so its first input is U₀ itself."""
    copy(variables, plan.variables)
    copy(variables[part.first_input :], plan.input)
    copy(items(start.half_widths), plan.start_widths)
    copy(items(start.allowances), plan.allowances)
    copy(items(start.tracker_state), plan.tracker_state)


@kernel
def follow(part: Part, step: int, kept: PartPlan, plan: Out[PartPlan]) -> None:
    """Step 3, the first half of (3): fly a kept plan on. `step` is the lesser of its age and N."""
    _copy_path(kept, plan)
    copy(items(kept.tracker_state), plan.tracker_state)
    clear(plan.input)
    add_product(items(kept.variables), items(part.controller.feedforward)[step].gain, items(plan.input))
    add_product(items(kept.tracker_state), part.controller.feedback, items(plan.input))


@kernel
def advance(part: Part, reading: Floats, flown: PartPlan, signals: Out[Signals], kept: Out[PartPlan]) -> bool:
    """Step 3, the second half of (3): move the tracker of the last period's plan on to this period.

    Returns whether every channel was read. If one was not, `kept.tracker_state` means nothing.
    """
    was_read = _gather(part, reading, flown, signals)
    _copy_path(flown, kept)
    clear(kept.tracker_state)
    add_product(items(signals.values), part.estimator.update, items(kept.tracker_state))
    return was_read


@kernel
def _copy_path(source: PartPlan, target: Out[PartPlan]) -> None:
    """Copy all of a plan but its tracker."""
    copy(items(source.variables), target.variables)
    copy(items(source.start_widths), target.start_widths)
    copy(items(source.allowances), target.allowances)


@kernel
def _gather(part: Part, reading: Floats, flown: PartPlan, signals: Out[Signals]) -> bool:
    """Write the signals. Returns whether every channel was read.

    By condition f of step 7, an angle's true turn is the one nearest to what the tracker expects.
    """
    values, tracker_state, decided = items(signals.values), items(flown.tracker_state), items(flown.input)
    clear(signals.values)
    for i in range(len(tracker_state)):
        values[i] = tracker_state[i]
    for j in range(len(decided)):
        values[len(tracker_state) + j] = decided[j]
    values[len(values) - 1] = 1.0
    was_read = True
    for j in range(len(items(part.channels))):
        channel = items(part.channels)[j]
        value = reading[channel.index]
        was_read &= math.isfinite(value)
        if channel.is_angle:
            expected = dot(row(part.estimator.expectation, j), values, len(values))
            value += 2 * math.pi * floor((expected - value) / (2 * math.pi) + 0.5)
        values[len(tracker_state) + len(decided) + j] = value
    return was_read
