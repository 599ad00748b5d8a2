"""A slow channel's virtual reading, which comes in every period (predictive-proof.md, step 11)."""

from safeshield.approaches.predictive.online.linalg import dot
from safeshield.approaches.predictive.online.model import Channel, Part
from safeshield.approaches.predictive.online.records import OwnFilter, PartPlan, RecentPast
from safeshield.native import Floats, Grid, Out, items, kernel, math, row


@kernel
def record(part: Part, reading: Floats, flown: PartPlan, own: OwnFilter, past: Out[RecentPast]) -> None:
    """Step 11: add the last period's estimates and applied input, and this period's readings, to the past."""
    _push(items(flown.tracker_state), past.tracker_estimates)
    _push(items(own.estimate), past.filter_estimates)
    in_flight = items(flown.tracker_state)[part.estimated :]
    _push(in_flight if len(in_flight) > 0 else items(flown.input), past.inputs)
    for j in range(len(items(part.channels))):
        value = reading[items(part.channels)[j].index]
        items(past.ages)[j] += 1
        if math.isfinite(value):
            items(past.readings)[j] = value
            items(past.ages)[j] = 0


@kernel
def virtual_reading(channel: Channel, j: int, age: int, past: RecentPast, estimates: Grid) -> float:
    """Step 11: slow channel j's virtual reading, for an estimator that began `age` periods ago.

    `estimates` are that estimator's. It is NaN if the gap is longer than the declared period.
    """
    if age < channel.period:  # It is of a time before the beginning, when the registers were set to 0.
        return 0.0
    gap = items(past.ages)[j]
    if gap >= channel.period:
        return math.nan
    value = items(past.readings)[j] - items(channel.offsets)[gap]
    for back in range(channel.period - gap):
        value -= dot(row(channel.input_responses, back), row(past.inputs, gap + back), past.inputs.columns)
    return value - dot(row(channel.tilts, gap), row(estimates, channel.period - 1), estimates.columns)


@kernel
def _push(newest: Floats, history: Out[Grid]) -> None:
    """Move each row down by one, and put the first entries of `newest` in row 0."""
    for k in range(history.rows - 1, -1, -1):
        for i in range(history.columns):
            row(history, k)[i] = row(history, k - 1)[i] if k > 0 else newest[i]
