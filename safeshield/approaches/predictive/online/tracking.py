"""The tracker: the estimator and the feedback that hold the plant near a plan (predictive-proof.md, step 3).

u_k = U_k + K·(X̃_k − Z_k)          x̃_{k+1} = x⁻ + L·(y_{k+1} − β − C·x⁻)          x⁻ = F·x̃_k + G·u_{k−δ} + b̄
"""

from safeshield.approaches.predictive.online.gaps import virtual_reading
from safeshield.approaches.predictive.online.linalg import add_product, clear, copy, dot
from safeshield.approaches.predictive.online.model import Part
from safeshield.approaches.predictive.online.records import EstimatorSignals, PartPlan, RecentPast, StartSet
from safeshield.bounds.intervals import floor
from safeshield.native import Floats, Grid, Out, items, kernel, math, row


@kernel
def first_state(part: Part, start: StartSet, i: int) -> float:
    """Step 3: entry i of Z₀, which is the steered states of x̃₀ and then the inputs in flight."""
    unsteered = part.estimated - part.steered
    return items(start.tracker_state)[i if i < part.steered else i + unsteered]


@kernel
def excess(part: Part, plan: PartPlan) -> float:
    """Step 2: τ, by which a plan's first inputs exceed the window. It is the last of the variables."""
    return items(plan.variables)[part.variables - 1]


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
def advance(
    part: Part,
    reading: Floats,
    past: RecentPast,
    age: int,
    flown: PartPlan,
    signals: Out[EstimatorSignals],
    kept: Out[PartPlan],
) -> bool:
    """Step 3, the second half of (3): move the tracker of the last period's plan on, to the given `age`.

    Returns whether every channel was read. If one was not, `kept.tracker_state` means nothing.
    """
    was_read = _gather(part, reading, flown, signals)
    if part.has_slow_channel:
        was_read &= read_slow_channels(part, age, past, past.tracker_estimates, signals)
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
def _gather(part: Part, reading: Floats, flown: PartPlan, signals: Out[EstimatorSignals]) -> bool:
    """Write the signals, but for the slow channels'. Returns whether every other channel was read."""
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
        if channel.period == 1:
            was_read &= _put_reading(part, j, reading[channel.index], channel.is_angle, values)
    return was_read


@kernel
def read_slow_channels(
    part: Part, age: int, past: RecentPast, estimates: Grid, signals: Out[EstimatorSignals]
) -> bool:
    """Step 11: write the virtual readings of an estimator of this `age`, whose x̃ is in the signals.

    Returns whether every slow channel was read in time.
    """
    was_read = True
    for j in range(len(items(part.channels))):
        channel = items(part.channels)[j]
        if channel.period > 1:
            value = virtual_reading(channel, j, age, past, estimates)
            was_read &= _put_reading(
                part, j, value, channel.is_angle and age >= channel.period, items(signals.values)
            )
    return was_read


@kernel
def _put_reading(part: Part, j: int, value: float, is_angle: bool, signals: Out[Floats]) -> bool:
    """Write channel j's signal, and return whether it is a number.

    By condition f of step 7, an angle's true turn is the one nearest to what the estimator expects.
    """
    if is_angle:
        expected = dot(row(part.estimator.expectation, j), signals, len(signals))
        value += 2 * math.pi * floor((expected - value) / (2 * math.pi) + 0.5)
    signals[len(signals) - 1 - len(items(part.channels)) + j] = value
    return math.isfinite(value)
