"""The tracker's own error set, and the set that a new plan starts from (predictive-proof.md, step 9).

The *own filter* is the tracker's estimator, but a new plan does not restart it. So its error settles to a set
that the design knows in advance, and a plan can start from that when the shield's observer offers only a
wider one. The error is the sum of three terms:

- the *transient*, Φᵏ times the first error;
- the effect of noise and disturbance, which is in the *settled set*; and
- the effect of inputs outside the window, which is in a ball of the norm ‖Ω·e‖₂.
"""

from safeshield.approaches.predictive.online.linalg import clear
from safeshield.approaches.predictive.online.model import Part
from safeshield.approaches.predictive.online.records import ObservedSet, OwnFilter, Signals, StartSet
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
    clear(own.transient)
    for i in range(len(items(part.states))):
        axis = items(part.states)[i]
        items(own.estimate)[i] = (items(observed.center)[axis.index] - axis.origin) / axis.unit
        row(own.transient, i)[i] = items(observed.half_widths)[axis.index] / axis.unit
    own.has_transient = True
    own.norm = 0.0


@kernel
def advance(part: Part, excess: float, signals: Out[Signals], own: Out[OwnFilter]) -> None:
    """Step 9: one period of the filter and of its error set. `excess` is τ of the input that was applied.

    `signals` are the tracker's, and are used up.
    """
    estimator, values = part.estimator, items(signals.values)
    _transform(estimator.update, len(values), values, items(own.estimate))
    own.norm = estimator.norm_decay * own.norm + estimator.norm_per_excess * excess
    if own.has_transient:
        transient_norm = 0.0
        for k in range(own.transient.rows):
            generator = row(own.transient, k)
            _transform(estimator.update, len(generator), values, generator)
            for i in range(len(generator)):
                transient_norm += abs(generator[i]) * items(part.states)[i].norm_weight
        if transient_norm < _NEGLIGIBLE_NORM:
            own.norm += transient_norm
            own.has_transient = False
    own.norm = max(own.norm, _LEAST_NORM)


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
def unsettled_width(part: Part, own: OwnFilter, i: int) -> float:
    """Step 9: the most that the transient and the norm ball add to the error of state i."""
    width = items(part.states)[i].norm_extent * own.norm
    for k in range(own.transient.rows if own.has_transient else 0):
        width += abs(row(own.transient, k)[i])
    return width


@kernel
def choose_start(
    part: Part, observed: ObservedSet, own: OwnFilter, prefer_filter: bool, start: Out[StartSet]
) -> None:
    """Step 9: write the set x̃₀ + 𝓔 for a new plan, which is the observer's or the filter's.

    Either is sound, unless the observer's is lost or leaves an angle's turn in doubt.
    """
    axes, estimate, widths = items(part.states), items(start.tracker_state), items(start.half_widths)
    observed_is_usable = not observed.is_lost
    observed_cost = filter_cost = 0.0
    for i in range(len(axes)):
        axis = axes[i]
        estimate[i] = (items(observed.center)[axis.index] - axis.origin) / axis.unit
        widths[i] = items(observed.half_widths)[axis.index] / axis.unit
        items(start.unsettled)[i] = unsettled_width(part, own, i)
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
