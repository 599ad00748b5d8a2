"""Noise and disturbance, as fractions of their declared bounds."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from safeshield import Gaussian
from safeshield.declaration import checks
from safeshield.native import Floats, Record, kernel, math

Source = str | Callable[[float, np.ndarray, np.random.Generator], ArrayLike]

NONE, UNIFORM, SWITCHING, ADVERSARIAL, GAUSSIAN, GIVEN = range(6)
"""Values of `Law.mode`."""

_MODES = {"none": NONE, "uniform": UNIFORM, "switching": SWITCHING, "adversarial": ADVERSARIAL}
_SWITCH_CHANCE = 0.07  # a step: an extreme lasts about as long as the observer takes to believe it
_MOST_AXES_BY_REJECTION = 4  # A ball fills ever less of its box: 31% at four axes, 0.2% at ten.


class Law(Record):
    """How a signal is drawn."""

    mode: int
    in_ball: bool  # or else in a box


class Stream(Record):
    """A SplitMix64 generator."""

    state: np.uint64
    fresh: bool  # No signal has been drawn from it in this episode.


@kernel
def uniform(stream: Stream) -> float:
    """The next number, from −1 to 1."""
    stream.state += np.uint64(0x9E3779B97F4A7C15)
    bits = (stream.state ^ (stream.state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-52 - 1


@kernel
def _normal(stream: Stream) -> float:
    """A standard normal number, by the Box-Muller transform."""
    radius = math.sqrt(-2 * math.log((1 - uniform(stream)) / 2))
    return radius * math.cos(math.pi * uniform(stream))


@kernel
def draw(law: Law, worst: Floats, given: Floats, stream: Stream, value: Floats) -> None:
    """Move `value` on by a step. `worst` is the adversary's choice, and `given` the caller's."""
    if law.in_ball and (law.mode == UNIFORM or law.mode == SWITCHING):
        if law.mode == UNIFORM or _switches(stream):
            _in_ball(law.mode == SWITCHING, stream, value)
    else:
        for i in range(len(value)):
            value[i] = _entry(law.mode, worst[i], given[i], value[i], stream)
    stream.fresh = False


@kernel
def _entry(mode: int, worst: float, given: float, last: float, stream: Stream) -> float:
    if mode == UNIFORM:
        return uniform(stream)
    if mode == SWITCHING:
        if not _switches(stream):
            return last
        return math.copysign(1.0, uniform(stream) if stream.fresh else -last)
    if mode == GAUSSIAN:
        return _normal(stream)
    return worst if mode == ADVERSARIAL else given if mode == GIVEN else 0.0


@kernel
def _switches(stream: Stream) -> bool:
    return stream.fresh or abs(uniform(stream)) < _SWITCH_CHANCE


@kernel
def _in_ball(on_surface: bool, stream: Stream, value: Floats) -> None:
    """Draw evenly from the unit ball, or from its surface."""
    few, squares = len(value) <= _MOST_AXES_BY_REJECTION, math.inf
    while squares > (1.0 if few else 1e300):
        squares = 0.0
        for i in range(len(value)):
            value[i] = uniform(stream) if few else _normal(stream)
            squares += value[i] * value[i]
    if on_surface or not few:
        radius = 1.0 if on_surface else math.pow(abs(uniform(stream)), 1 / len(value))
        for i in range(len(value)):
            value[i] = radius * value[i] / max(math.sqrt(squares), 1e-300)


def new_stream(rng: np.random.Generator) -> np.uint64:
    """A state for a `Stream`."""
    return rng.integers(2**64, dtype=np.uint64)


class Signal:
    """The `noise` or `disturbance` option of an env.

    Args:
        kind: "noise" or "disturbance".
        source: A name, or a callable `(t, state, rng)`.
        size: The number of channels or axes.
        in_ball: Whether its bound is on the Euclidean norm, and not on each entry.
        may_be_given: Whether the name "given" is allowed, as it is in a batch.
    """

    def __init__(
        self, kind: str, source: Source, size: int, in_ball: bool = False, may_be_given: bool = False
    ) -> None:
        self.kind, self.size, self.in_ball = kind, size, in_ball
        self.function = source if callable(source) else None
        modes = _MODES | ({"gaussian": GAUSSIAN} if kind == "noise" else {})
        modes |= {"given": GIVEN} if may_be_given else {}
        self.mode = GIVEN if callable(source) else modes[checks.choice(kind, source, modes)]

    def fill(self, law: Law) -> None:
        """Write the signal into a record."""
        law.mode, law.in_ball = self.mode, self.in_ball

    def unit(self, bound: np.ndarray, declared: Gaussian | None) -> np.ndarray:
        """What a noise of 1 stands for: the bound, or for Gaussian noise the standard deviation.

        If none is declared, it is the one for which 1% of episodes of 1,000 steps pass the bound, at most.
        """
        if self.mode != GAUSSIAN:
            return bound
        if declared:
            return np.broadcast_to(declared.std, len(bound))
        return bound / Gaussian(1.0, risk=0.01, steps=1000).bound(len(bound))

    def ask(self, t: float, state: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The callable's answer, checked. NaN noise is a dropout of that channel."""
        assert self.function
        name = f"What the {self.kind} callable returns"
        value = checks.array(name, self.function(t, state.copy(), rng))
        if value.ndim == 0 and (not self.in_ball or self.size == 1 or value == 0):
            value = np.full(self.size, value)
        checks.shaped(name, value, (self.size,))
        extent = np.linalg.norm(value) if self.in_ball else np.abs(value)
        if np.any(extent > 1 + 1e-6) or (self.kind == "disturbance" and np.isnan(value).any()):
            raise ValueError(
                f"{name} must be fractions of the bound, within "
                f"{'the unit ball' if self.in_ball else '−1 to 1'}, not {value.tolist()}. "
                f"To exceed the bound, use {self.kind}_scale."
            )
        return value / np.maximum(extent, 1.0)
