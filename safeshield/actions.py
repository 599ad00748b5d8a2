"""Normalised actions: 0 is the neutral input, ±1 are the limits, and each side is linear."""

from safeshield._native import Record, kernel


@kernel
def to_input(action: float, limits: Record, neutral: float) -> float:
    """An action outside ±1 is clipped."""
    if action >= 0:
        return min(neutral + action * (limits.high - neutral), limits.high)
    return max(neutral + action * (neutral - limits.low), limits.low)


@kernel
def to_action(value: float, limits: Record, neutral: float) -> float:
    return (value - neutral) / (limits.high - neutral if value >= neutral else neutral - limits.low)
