"""The constraints, where this episode's parameters put them (predictive-proof.md, step 1)."""

from safeshield.approaches.predictive.online.model import NO_CONSTRAINT, MovableNumber, PartGroup
from safeshield.approaches.predictive.online.records import Conditions
from safeshield.native import Floats, Out, items, kernel, math


@kernel
def place_constraints(group: PartGroup, parameters: Floats, conditions: Out[Conditions]) -> bool:
    """Step 1: write `conditions.limits` and `conditions.balls`.

    Returns False if a parameter on which the design rests has changed. No plan may then be accepted.
    """
    total = 0.0
    for b in range(len(items(group.bands))):
        band, limits = items(group.bands)[b], items(conditions.limits)[b]
        limits.low, limits.high = band.low, band.high
        limits.low_constraint = limits.high_constraint = NO_CONSTRAINT
        for f in range(len(items(band.faces))):
            face = items(band.faces)[f]
            end = -_evaluate(face.offset, parameters) / face.gain
            total += end
            if face.gain > 0 and end >= limits.low:
                limits.low = end
                limits.low_constraint = face.constraint
            if face.gain < 0 and end <= limits.high:
                limits.high = end
                limits.high_constraint = face.constraint
    for k in range(len(items(group.balls))):
        ball, place = items(group.balls)[k], items(conditions.balls)[k]
        place.radius = _evaluate(ball.radius, parameters)
        total += place.radius
        for s in range(len(items(ball.sides))):
            items(place.offsets)[s] = _evaluate(items(ball.sides)[s].offset, parameters)
            total += items(place.offsets)[s]
    return math.isfinite(total)


@kernel
def _evaluate(level: MovableNumber, parameters: Floats) -> float:
    value = level.declared
    for t in range(len(items(level.terms))):
        term = items(level.terms)[t]
        change = parameters[term.parameter] - term.declared
        if change != 0:
            value += term.slope * change
    return value
