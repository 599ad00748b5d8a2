"""The units that an action comes in."""

from safeshield._native import Record, kernel

PHYSICAL, SINGLE, NORMALISED = range(3)
"""The input itself; the input, which the plant rounds to float32; or 0 for the neutral input and ±1 for the
limits, linear on each side."""


@kernel
def to_input(action: float, limits: Record, neutral: float) -> float:
    """An action outside ±1 is clipped."""
    if action >= 0:
        return min(neutral + action * (limits.high - neutral), limits.high)
    return max(neutral + action * (neutral - limits.low), limits.low)


@kernel
def to_action(value: float, limits: Record, neutral: float) -> float:
    return (value - neutral) / (limits.high - neutral if value >= neutral else neutral - limits.low)
