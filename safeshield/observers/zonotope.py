"""The default observer: a Kalman gain, with the worst-case error carried along as a zonotope."""

from safeshield.declaration import checks
from safeshield.enclosures.forecast import Forecast
from safeshield.enclosures.plant import Plant
from safeshield.native import (
    Block,
    Floats,
    Record,
    array,
    kernel,
    math,
    scratch,
    scratch_row,
    separate,
    transform,
)
from safeshield.observers import filtering, kalman
from safeshield.observers.base import Compiled
from safeshield.observers.filtering import Correction, FilterModel
from safeshield.observers.innovation import Innovation
from safeshield.stages.belief import Generated, measure_widths
from safeshield.stages.stage import Design, Stage

_PROCESS_WEIGHT = 4.0  # A steady push does more harm than white noise of its size: lean on the sensor.
_FORGETTING = 1.05  # a step; keeps the gain on an undisturbed state from fading to nothing
_CEILING = 16.0  # of a variance, over the squared half-width; only an unseen direction comes near it


class Model(FilterModel):
    weights: kalman.Weights


class State(Record):
    covariance: Floats = array("states", "states")


@separate
def correct(
    model: Model,
    starting: int,
    innovation: Innovation,
    forecast: Forecast,
    outer: Generated,
    state: State,
    correction: Correction,
) -> None:
    """The Kalman gain, and the set that follows from it."""
    if starting:
        kalman.start_covariance(1.0, forecast.padding, state.covariance)
    else:
        kalman.update_gain(model.weights, forecast, innovation, state.covariance, correction.gain)
    carry(starting, innovation, forecast.padding, outer, correction)
    for i in range(len(outer.center)):
        kalman.cap_variance(i, _CEILING * outer.half_widths[i] * outer.half_widths[i], state.covariance)


@kernel
def carry(
    starting: int, innovation: Innovation, padding: Floats, outer: Generated, correction: Correction
) -> None:
    """From the prior to the corrected zonotope, for any `correction.gain`.

    Generators come in chains, one for each source of error, newest first. A step adds one to each.
    """
    size, sources = correction.sources.shape
    if starting:
        for i in range(size):
            outer.generators[i, i] = padding[i]
    else:
        _reduce(sources, outer, padding)
        filtering.correct(innovation, padding, outer.center, correction)
        transform(correction.closed, outer.generators)
        for i in range(size):
            for k in range(sources):
                outer.generators[i, k] = correction.sources[i, k]
    measure_widths(outer)


@kernel
def _reduce(stride: int, outer: Generated, padding: Floats) -> None:
    """Free the first place of every chain, without losing any point of the set.

    Neighbours in a chain are nearly parallel. Write one as g = a·newer + b·older + rest: lengthening the
    two by |a| and |b| and adding |rest| to the padding encloses it, whatever a and b are. The
    least-squares a and b, and the generator for which this adds the least length, keep the set tight.
    """
    generators = outer.generators
    size, count = generators.shape
    square, near, far = scratch_row(generators), scratch_row(generators), scratch_row(generators)
    newer, older, loss = scratch_row(generators), scratch_row(generators), scratch_row(generators)
    unit = scratch(padding)
    for i in range(size):
        unit[i] = 1 / outer.half_widths[i]
    for k in range(count):
        total = 0.0
        for i in range(size):
            total += (generators[i, k] * unit[i]) * (generators[i, k] * unit[i])
        square[k] = total
    _overlaps(generators, stride, unit, near)
    _overlaps(generators, 2 * stride, unit, far)
    for k in range(count - stride, count):  # The oldest can only be boxed.
        total = 0.0
        for i in range(size):
            total += abs(generators[i, k]) * unit[i]
        loss[k] = total
        newer[k] = older[k] = 0.0
    for k in range(stride, count - stride):
        before, after, across = square[k - stride], square[k + stride], far[k - stride]
        before, after = before * (1 + 1e-9) + 1e-40, after * (1 + 1e-9) + 1e-40
        inverse = 1 / (before * after - across * across)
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
        _merge(gone, stride, newer[gone], older[gone], generators, padding)


@kernel
def _overlaps(generators: Floats, apart: int, unit: Floats, products: Floats) -> None:
    """The inner product of each generator with the one so many places on, with each state in its unit."""
    size, count = generators.shape
    for k in range(count - apart):
        total = 0.0
        for i in range(size):
            total += generators[i, k] * generators[i, k + apart] * (unit[i] * unit[i])
        products[k] = total


@kernel
def _merge(gone: int, stride: int, a: float, b: float, generators: Floats, padding: Floats) -> None:
    before, after = gone - stride, gone + stride if b != 0 else gone
    for i in range(len(generators)):
        padding[i] += abs(generators[i, gone] - a * generators[i, before] - b * generators[i, after])
        generators[i, before] *= 1 + abs(a)
        generators[i, after] *= 1 + abs(b)
    for k in range(gone, stride - 1, -stride):
        for i in range(len(generators)):
            generators[i, k] = generators[i, k - stride]


def set_weights(model: Model) -> None:
    """Give the Kalman gain its weights."""
    weights = model.weights
    weights.growth, weights.process[:], weights.sensor[:] = _FORGETTING, _PROCESS_WEIGHT, 1.0


class Zonotopic(Compiled):
    """A zonotopic Kalman filter (Combastel, 2015). Guaranteed: it bounds the linearisation remainder too.

    Args:
        shape: "zonotope", or "box" to report and use only the box around it.

    >>> Zonotopic("box")
    Zonotopic(shape='box')
    """

    guaranteed = True

    def __init__(self, shape: str = "zonotope") -> None:
        self.shape = checks.choice("shape", shape, ("zonotope", "box"))

    def build(self, design: Design, plant: Block[Plant]) -> Stage:
        model = Block(Model, plant.sizes)
        model.first.guaranteed, model.first.coarse = True, self.shape == "box"
        set_weights(model.first)
        return filtering.stage(model, correct, State)
