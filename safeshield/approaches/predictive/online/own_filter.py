"""The tracker's own error set, and the set that a new plan starts from (predictive-proof.md, step 9).

The *own filter* is the tracker's estimator, but a new plan does not restart it. So its error settles to a set
that the design knows in advance, and a plan can start from that when the shield's observer offers only a
wider one. The error is the sum of three terms:

- the *transient*, Φᵏ times the first error;
- the effect of noise and disturbance, which is in the *settled set*; and
- the effect of inputs outside the window and of step 10's rounding, which is in a ball of the norm ‖Ω·e‖₂.
"""

from safeshield.approaches.predictive.online import rounding, tracking
from safeshield.approaches.predictive.online.linalg import clear, dot
from safeshield.approaches.predictive.online.model import Part
from safeshield.approaches.predictive.online.records import (
    EstimatorSignals,
    ObservedSet,
    OwnFilter,
    RecentPast,
    RoundingNeeds,
    StartSet,
)
from safeshield.bounds.intervals import floor
from safeshield.native import Floats, Grid, Out, items, kernel, math, row

# The filter's set is used if its box takes less of the limits' room than this share of the observer's box.
_CLEARLY_NARROWER = 0.8
_WORTH_A_TRY = 3.0  # the same when the observer's set has failed: a box does not show how thin a set is
_NEGLIGIBLE_NORM = 1e-4  # of a transient. The settled set's is above 1
_LEAST_NORM = 1e-100  # Subnormal numbers are slow.


@kernel
def restart(part: Part, observed: ObservedSet, own: Out[OwnFilter]) -> None:
    """Step 9: begin from the observer's box."""
    clear(own.estimate)  # A slow channel's registers begin at 0, with no error.
    clear(own.unsettled)
    clear(own.transient)
    for i in range(len(items(part.states))):
        axis = items(part.states)[i]
        estimate = (items(observed.center)[axis.index] - axis.origin) / axis.unit
        width = items(observed.half_widths)[axis.index] / axis.unit
        items(own.estimate)[i] = items(own.last_low)[i] = items(own.last_high)[i] = estimate
        items(own.unsettled)[i] = row(own.transient, i)[i] = width
    own.has_transient = True
    own.norm = 0.0


@kernel
def take_over_signals(
    part: Part, age: int, past: RecentPast, own: OwnFilter, signals: Out[EstimatorSignals]
) -> bool:
    """Step 11: put the filter's own x̃ and virtual readings in the place of the tracker's.

    Returns whether every slow channel was read in time.
    """
    for i in range(part.estimated):
        items(signals.values)[i] = items(own.estimate)[i]
    return tracking.read_slow_channels(part, age, past, past.filter_estimates, signals)


@kernel
def advance(
    part: Part, excess: float, signals: Out[EstimatorSignals], needs: Out[RoundingNeeds], own: Out[OwnFilter]
) -> None:
    """Step 9: one period of the filter and of its error set. `excess` is τ of the input that was applied.

    `signals.values` are the tracker's, and are used up. It writes `signals.overshoots`, for the alarm.
    """
    estimator, values = part.estimator, items(signals.values)
    for i in range(len(items(part.states))):
        width = items(part.states)[i].settled_width + items(own.unsettled)[i]
        items(own.last_low)[i] = items(own.estimate)[i] - width
        items(own.last_high)[i] = items(own.estimate)[i] + width
    _transform(estimator.update, len(values), values, items(own.estimate))
    _test_residuals(part, excess, own, signals)
    own.norm = estimator.norm_decay * own.norm + estimator.norm_per_excess * excess
    if own.has_transient:
        _advance_transient(part, values, own)
    own.norm = max(own.norm, _LEAST_NORM)
    _add_rounding(part, signals, needs, own)


@kernel
def _test_residuals(part: Part, excess: float, own: OwnFilter, signals: Out[EstimatorSignals]) -> None:
    """Step 9: write by how much each |y − β − C·x⁻| exceeds its bound, from the last period's error set."""
    estimator, values, unsettled = part.estimator, items(signals.values), items(own.unsettled)
    channels = len(items(part.channels))
    for j in range(channels):
        reading = values[len(values) - 1 - channels + j]
        residual = reading - dot(row(estimator.expectation, j), values, len(values))
        bound = items(estimator.settled_residual)[j] + items(estimator.residual_per_excess)[j] * excess
        bound += dot(row(estimator.residual_per_width, j), unsettled, len(unsettled))
        items(signals.overshoots)[j] = abs(residual) - bound


@kernel
def _advance_transient(part: Part, room: Out[Floats], own: Out[OwnFilter]) -> None:
    """Multiply each generator by Φ. Once they are negligible, the norm ball takes them in."""
    transient_norm = 0.0
    for k in range(own.transient.rows):
        generator = row(own.transient, k)
        _transform(part.estimator.update, len(generator), room, generator)
        for i in range(len(generator)):
            transient_norm += abs(generator[i]) * items(part.estimator.norm_weights)[i]
    if transient_norm < _NEGLIGIBLE_NORM:
        own.norm += transient_norm
        own.has_transient = False


@kernel
def _add_rounding(
    part: Part, signals: Out[EstimatorSignals], needs: Out[RoundingNeeds], own: Out[OwnFilter]
) -> None:
    """Step 10: widen the norm ball, and the residuals' bounds, by the period's rounding.

    A state's jump is bounded from the filter's box, which the jump widens. `norm_per_rounding` allows for
    that, and the second bound on the jumps is from the box that is then sound.
    """
    estimator, channels = part.estimator, len(items(part.channels))
    for s in range(channels):
        own.norm += items(estimator.norm_per_rounding)[s] * rounding.beyond_design(part, needs, s, 1.0)
    _measure_unsettled(part, own)
    if part.state_rounding > 0:
        rounding.note_states(part, own, needs)
        for s in range(channels, len(items(needs.largest))):
            own.norm += items(estimator.norm_per_rounding)[s] * items(needs.largest)[s]
        _measure_unsettled(part, own)
        rounding.note_states(part, own, needs)
    for s in range(len(items(needs.largest))):
        error = rounding.beyond_design(part, needs, s, 1.0)
        for j in range(channels):
            items(signals.overshoots)[j] -= row(estimator.residual_per_rounding, j)[s] * error


@kernel
def _transform(update: Grid, count: int, signals: Out[Floats], vector: Out[Floats]) -> None:
    """Put `vector` in the place of x̃ in the signals, and then make it (the first `count` signals)·update."""
    for i in range(len(vector)):
        signals[i] = vector[i]
        vector[i] = 0.0
    for j in range(count):
        for i in range(len(vector)):
            vector[i] += row(update, j)[i] * signals[j]


@kernel
def _measure_unsettled(part: Part, own: Out[OwnFilter]) -> None:
    """Write the most that the transient and the norm ball add to the error of each entry of x̃."""
    for i in range(part.estimated):
        width = items(part.estimator.norm_extents)[i] * own.norm
        for k in range(own.transient.rows if own.has_transient else 0):
            width += abs(row(own.transient, k)[i])
        items(own.unsettled)[i] = width


@kernel
def choose_start(
    part: Part, observed: ObservedSet, own: OwnFilter, prefer_filter: bool, start: Out[StartSet]
) -> None:
    """Step 9: write the set x̃₀ + 𝓔 for a new plan, which is the observer's or the filter's.

    Either is sound, unless the observer's is lost or leaves an angle's turn in doubt.
    """
    axes, estimate, widths = items(part.states), items(start.tracker_state), items(start.half_widths)
    for i in range(len(axes), part.estimated):  # A slow channel's registers begin at 0.
        estimate[i] = 0.0
    observed_is_usable = not observed.is_lost
    observed_cost = filter_cost = 0.0
    for i in range(len(axes)):
        axis = axes[i]
        estimate[i] = (items(observed.center)[axis.index] - axis.origin) / axis.unit
        widths[i] = items(observed.half_widths)[axis.index] / axis.unit
        items(start.unsettled)[i] = items(own.unsettled)[i]
        filter_width = axis.settled_width + items(start.unsettled)[i]
        if axis.is_angle:  # An observer may give an angle on any turn. Plans keep to the filter's.
            turn = 2 * math.pi / axis.unit
            gap = items(own.estimate)[i] - estimate[i]
            shift = turn * floor(gap / turn + 0.5)
            estimate[i] += shift
            observed_is_usable &= abs(gap - shift) + widths[i] + filter_width < turn
        observed_cost += axis.tube_per_width * widths[i]
        filter_cost += axis.tube_per_width * filter_width
    share = _WORTH_A_TRY if prefer_filter else _CLEARLY_NARROWER
    start.from_filter = not observed_is_usable or filter_cost < share * observed_cost
    if start.from_filter:
        for i in range(len(axes)):
            estimate[i] = items(own.estimate)[i]
            widths[i] = axes[i].settled_width + items(start.unsettled)[i]
