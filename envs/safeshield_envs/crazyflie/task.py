"""The task: track a figure of eight, one lobe of which lies beyond the wall."""

from safeshield.native import Record, kernel, math
from safeshield_envs.crazyflie.vectors import Vector

REFERENCE_SIZE = 9
HALF_LENGTH = 1.0  # m, along x
HALF_WIDTH = 0.5  # m, along y
ALTITUDE = 1.0  # m
LAP = 6.0  # s
EASE = 0.5  # s, the time constant with which the reference gathers speed from rest

REWARD_LENGTH = 0.5  # m
OPEN_AIR = 0.5  # m; tracking is judged where the reference is at least this far from every surface
TOLERANCE = 0.15  # m RMS


class Score(Record):
    """The episode so far."""

    squares: float  # m², of the distances from the reference in open air
    samples: int
    violated: bool
    success: bool


@kernel
def reference(t: float) -> tuple[Vector, Vector, Vector]:
    """The position, velocity and acceleration to track at time `t`."""
    top_rate, easing = 2 * math.pi / LAP, math.exp(-t / EASE)
    phase = top_rate * (t - EASE * (1 - easing))
    rate, gain = top_rate * (1 - easing), top_rate * easing / EASE
    x = _sine(-HALF_LENGTH, phase, rate, gain)
    y = _sine(HALF_WIDTH, 2 * phase, 2 * rate, 2 * gain)
    return (x[0], y[0], ALTITUDE), (x[1], y[1], 0.0), (x[2], y[2], 0.0)


@kernel
def _sine(amplitude: float, phase: float, rate: float, gain: float) -> tuple[float, float, float]:
    """amplitude·sin(phase) and its two derivatives, where phase' = rate and phase'' = gain."""
    sin, cos = amplitude * math.sin(phase), amplitude * math.cos(phase)
    return sin, cos * rate, cos * gain - sin * rate**2


@kernel
def reward(distance: float) -> float:
    """For a safe step that ends `distance` from the reference. It is positive, so a crash cannot pay."""
    return math.exp(-distance / REWARD_LENGTH)


@kernel
def clear(score: Score) -> None:
    score.squares, score.samples = 0.0, 0
    score.violated = score.success = False


@kernel
def count(score: Score, t: float, distance: float, room_at_reference: float, violated: bool) -> None:
    """Add the step that ends at `t`. Success is a full lap tracked within the tolerance."""
    if room_at_reference >= OPEN_AIR:
        score.squares += distance**2
        score.samples += 1
    score.violated |= violated
    tracked = t >= LAP + EASE and score.samples > 0 and tracking_error(score) <= TOLERANCE
    score.success = (score.success or tracked) and not score.violated


@kernel
def tracking_error(score: Score) -> float:
    """The RMS distance from the reference over the steps in open air so far, in metres."""
    return math.sqrt(score.squares / max(score.samples, 1))
