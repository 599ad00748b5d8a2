"""Single precision at any size (predictive-proof.md, step 10).

A *source* of rounding is a channel or a state, and a part lists its channels first. The design has allowed
for readings of ordinary size, and for the steered states wherever a plan can take them. Other readings, and
the states that are not steered, can grow for ever. So the own filter records their *need*, which is the
largest error so far, and a plan is made with an *allowance* and kept for as long as that covers the need.
"""

from safeshield.approaches.predictive.online.linalg import clear
from safeshield.approaches.predictive.online.model import Part
from safeshield.approaches.predictive.online.records import OwnFilter, PartPlan, RoundingNeeds, StartSet
from safeshield.native import Floats, Out, items, kernel, math
from safeshield.stages.actions import to_single

_READING_ROUNDING = 2.0**-23  # of a reading's size
_HEADROOM = 2.0  # A plan lasts until the numbers are this many times as large.
_FIRST_TRAVEL = 1000.0  # in its unit: how far a state near 0 may go before that


@kernel
def forget(needs: Out[RoundingNeeds]) -> None:
    """Begin again, as in an episode's first period."""
    clear(needs.largest)
    for j in range(len(items(needs.is_double))):
        items(needs.is_double)[j] = False


@kernel
def note_readings(part: Part, reading: Floats, needs: Out[RoundingNeeds]) -> None:
    """Step 10: raise each channel's need to the most that rounding can have changed its reading.

    A channel that has given a number with more digits than single precision holds is not rounded to that.
    """
    for j in range(len(items(part.channels))):
        value = reading[items(part.channels)[j].index]
        if math.isfinite(value):
            items(needs.is_double)[j] |= to_single(value) != value
            largest = max(items(needs.largest)[j], _READING_ROUNDING * abs(value))
            items(needs.largest)[j] = 0.0 if items(needs.is_double)[j] else largest


@kernel
def note_states(part: Part, own: OwnFilter, needs: Out[RoundingNeeds]) -> None:
    """Step 10: raise each state's need to the jump that rounding can have given it in the last period.

    That is a share of its size and of its change, which the filter's boxes before and after the period bound.
    """
    largest = items(needs.largest)[len(items(part.channels)) :]
    for i in range(len(items(part.states)) if part.state_rounding > 0 else 0):
        axis, estimate = items(part.states)[i], items(own.estimate)[i]
        width = axis.settled_width + items(own.unsettled)[i]
        low = min(items(own.last_low)[i], estimate - width)
        high = max(items(own.last_high)[i], estimate + width)
        size = max(abs(axis.origin / axis.unit + low), abs(axis.origin / axis.unit + high))
        largest[i] = max(largest[i], part.state_rounding * (size + high - low))


@kernel
def restart_states(part: Part, own: OwnFilter, needs: Out[RoundingNeeds]) -> None:
    """Step 10: let the states' needs begin again with the filter, whose old box may have been far wider."""
    for s in range(len(items(part.channels)), len(items(needs.largest))):
        items(needs.largest)[s] = 0.0
    note_states(part, own, needs)


@kernel
def beyond_design(part: Part, needs: RoundingNeeds, s: int, times: float) -> float:
    """Step 10: by how much `times` the need of source s exceeds what (1) allows for it."""
    allowed = items(part.channels)[s].rounding if s < len(items(part.channels)) else 0.0
    return max(times * items(needs.largest)[s] - allowed, 0.0)


@kernel
def set_allowances(part: Part, needs: RoundingNeeds, start: Out[StartSet]) -> None:
    """Step 10: write a new plan's allowances. The steered states' are in the design's slacks already."""
    channels, allowances = len(items(part.channels)), items(start.allowances)
    for s in range(len(allowances)):
        if s < channels:
            allowances[s] = beyond_design(part, needs, s, _HEADROOM)
        elif s >= channels + part.steered:
            allowances[s] = beyond_design(part, needs, s, _HEADROOM) + part.state_rounding * _FIRST_TRAVEL
        else:
            allowances[s] = 0.0


@kernel
def is_covered(part: Part, needs: RoundingNeeds, plan: PartPlan) -> bool:
    """Step 10: whether a plan's allowances cover all rounding so far."""
    channels, covered = len(items(part.channels)), True
    for s in range(len(items(plan.allowances))):
        is_steered = channels <= s < channels + part.steered
        covered &= is_steered or beyond_design(part, needs, s, 1.0) <= items(plan.allowances)[s]
    return covered
