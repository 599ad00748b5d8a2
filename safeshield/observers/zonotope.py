"""The default observer: a Kalman gain, with the worst-case error carried along as a zonotope."""

import math
from typing import Any

from safeshield import _checks
from safeshield._native import Record, kernel, scratch_row
from safeshield.observers.base import Observer
from safeshield.observers.kalman import start_covariance, update_gain
from safeshield.observers.linearise import correct, measure_widths, transform
from safeshield.system import System

_PROCESS_WEIGHT = 4.0  # A steady push does more harm than white noise of its size: lean on the sensor.
_FORGETTING = 1.05  # a step; keeps the gain on an undisturbed state from fading to nothing


@kernel
def _update(shield: Record) -> None:
    """Generators come in chains, one for each source of error, newest first. A step adds one to each."""
    belief, sources = shield.belief, shield.observer.sources
    size, count = sources.shape
    if belief.steps == 0:
        start_covariance(shield, 1.0)
        for i in range(size):
            belief.generators[i, i] = shield.motion.spill[i]
    else:
        update_gain(shield)
        _reduce(shield)
        correct(shield)
        transform(shield.observer.closed, belief.generators)
        for i in range(size):
            for k in range(count):
                belief.generators[i, k] = sources[i, k]
    measure_widths(belief)


@kernel
def _reduce(shield: Record) -> None:
    """Free the first place of every chain, without losing any point of the set.

    Neighbours in a chain are nearly parallel. Write one as g = a·newer + b·older + rest: lengthening the
    two by |a| and |b| and adding |rest| to `spill` encloses it, whatever a and b are. The least-squares a
    and b, and the generator for which this adds the least length, keep the set tight.
    """
    generators = shield.belief.generators
    size, count = generators.shape
    stride = shield.observer.sources.shape[1]
    square, near, far = scratch_row(generators), scratch_row(generators), scratch_row(generators)
    newer, older, loss = scratch_row(generators), scratch_row(generators), scratch_row(generators)
    for k in range(count):
        square[k] = near[k] = far[k] = newer[k] = older[k] = loss[k] = 0.0
    for i in range(size):
        unit = 1 / shield.belief.half_widths[i]
        for k in range(count):
            square[k] += (generators[i, k] * unit) ** 2
        for k in range(count - stride):
            near[k] += generators[i, k] * generators[i, k + stride] * unit**2
        for k in range(count - 2 * stride):
            far[k] += generators[i, k] * generators[i, k + 2 * stride] * unit**2
        for k in range(count - stride, count):
            loss[k] += abs(generators[i, k]) * unit  # The oldest can only be boxed.
    for k in range(stride, count - stride):
        before, after, across = square[k - stride], square[k + stride], far[k - stride]
        before, after = before * (1 + 1e-9) + 1e-40, after * (1 + 1e-9) + 1e-40
        inverse = 1 / (before * after - across**2)
        a = newer[k] = (near[k - stride] * after - near[k] * across) * inverse
        b = older[k] = (near[k] * before - near[k - stride] * across) * inverse
        rest = abs(square[k] - a * near[k - stride] - b * near[k])
        loss[k] = abs(a) * math.sqrt(before) + abs(b) * math.sqrt(after) + math.sqrt(rest)
    for k in range(stride, count):
        loss[k] -= math.sqrt(square[k])

    for chain in range(stride):
        gone = count - stride + chain
        for k in range(chain + stride, count - stride, stride):
            gone = k if loss[k] < loss[gone] else gone
        _merge(shield, gone, stride, newer[gone], older[gone])


@kernel
def _merge(shield: Record, gone: int, stride: int, a: float, b: float) -> None:
    generators = shield.belief.generators
    before, after = gone - stride, gone + stride if b != 0 else gone
    for i in range(len(generators)):
        shield.motion.spill[i] += abs(
            generators[i, gone] - a * generators[i, before] - b * generators[i, after]
        )
        generators[i, before] *= 1 + abs(a)
        generators[i, after] *= 1 + abs(b)
    for k in range(gone, stride - 1, -stride):
        for i in range(len(generators)):
            generators[i, k] = generators[i, k - stride]


class Zonotopic(Observer):
    """A zonotopic Kalman filter (Combastel, 2015). Guaranteed: it bounds the linearisation remainder too.

    Args:
        shape: "zonotope", or "box" to report and use only the box around it.
    """

    guaranteed = True
    input_to_state_stable = True
    _update = staticmethod(_update)

    def __init__(self, shape: str = "zonotope") -> None:
        self.shape = _checks.choice("shape", shape, ("zonotope", "box"))

    def _configure(self, settings: Any, system: System, approach: int | str) -> None:
        settings["coarse"] = self.shape == "box"
        settings["growth"], settings["process"], settings["sensor"] = _FORGETTING, _PROCESS_WEIGHT, 1.0
