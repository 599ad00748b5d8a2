"""How fast h may fall: at α, or more cautiously where the actuator or the sensor is slow.

A barrier's α takes for granted that the input can jump, and that the error set moves only a little with each
reading. Where that is not so, a row would be met until the last moment, and then by no input at all. So h is
let fall only as fast as the input can still turn it round, and towards a level above 0. This only ever
tightens a row, and the decay can give way by as much, so no proof rests on it.
"""

import numpy as np

from safeshield.approaches.barrier.records import BarrierSettings, Caution
from safeshield.bounds import intervals
from safeshield.enclosures.lie import Curves, Lie
from safeshield.native import call, kernel, math
from safeshield.system import System

_RATE_SHARE = 0.35  # of a rate limit that a stop counts on. Where α takes over, it needs twice as much.
_BUFFER = 0.5  # of h's spread over the error set
_INSTANT = 1e100  # the rate of an input that has no rate limit


def write_caution(system: System, caution: Caution) -> None:
    """Fill in the record for a system."""
    caution.needed = bool(system.features_in_use & {"input_rate_limits", "sensor_delay", "sensor_period"})
    caution.rates[:] = system.input_rate_limits.clip(max=_INSTANT)
    low, high = system.input_limits
    limited = np.isfinite(system.input_rate_limits)
    caution.sweep_time = np.max((high - low)[limited] / caution.rates[limited], initial=system.dt)


@kernel
def cautious_decay(
    caution: Caution, barrier: BarrierSettings, lie: Lie, level: float, curves: Curves
) -> float:
    """How fast h may fall from a lower bound `level`.

    With z = level − buffer, that is α(z), or sqrt(2·J·z) if that is less. J is the rate at which the inputs
    can raise dh/dt, so this is the speed from which they can stop h within z. Where they have next to no
    effect, z may still fall in the time that they take to sweep their range twice.
    """
    room = level - _BUFFER * max(intervals.middle(lie.h) - level, 0.0)
    allowed = decay(barrier, room, curves)
    if room <= 0:
        return allowed
    turning = 0.0
    for i in range(len(caution.rates)):
        turning += _RATE_SHARE * abs(intervals.middle(lie.effects[i])) * caution.rates[i]
    return min(allowed, max(math.sqrt(2 * turning * room), room / (2 * caution.sweep_time)))


@kernel
def decay(barrier: BarrierSettings, level: float, curves: Curves) -> float:
    """α(level). It leaves κ(level) in `curves`."""
    curves.level, curves.alpha, curves.kappa = level, 0.0, 1.0
    if barrier.curves:
        call(barrier.curves, (curves,))
    return barrier.alpha * level + curves.alpha
