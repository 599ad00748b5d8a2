"""Noise and disturbance, as fractions of their declared bounds."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from safeshield import _checks
from safeshield._native import Record, allocate, kernel, record

Source = str | Callable[[float, np.ndarray, np.random.Generator], ArrayLike]

NAMES = ("none", "uniform", "switching", "adversarial")
NONE, UNIFORM, SWITCHING, ADVERSARIAL, GIVEN = range(5)
_SWITCH_CHANCE = 0.07  # a step: an extreme lasts about as long as the observer takes to believe it


def layout(size: int) -> np.dtype:
    """The record type of one signal."""
    return record(mode=int, in_ball=bool, fresh=bool, stream=np.uint64, worst=(size,), value=(size,))


@kernel
def uniform(owner: Record) -> float:
    """The next number, from −1 to 1, of the SplitMix64 generator whose state is `owner.stream`."""
    owner.stream += np.uint64(0x9E3779B97F4A7C15)
    bits = (owner.stream ^ (owner.stream >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-52 - 1


@kernel
def draw(signal: Record) -> None:
    """Set `value`. A signal that is GIVEN has it already."""
    value = signal.value
    if signal.mode == ADVERSARIAL:
        for i in range(len(value)):
            value[i] = signal.worst[i]
    elif signal.mode == UNIFORM:
        _spread_evenly(signal)
    elif signal.mode == SWITCHING and signal.in_ball:
        if _switches(signal):
            length = _spread_evenly(signal)
            for i in range(len(value)):
                value[i] /= max(length, 1e-300)
    elif signal.mode == SWITCHING:
        for i in range(len(value)):
            if _switches(signal):
                value[i] = math.copysign(1.0, uniform(signal) if signal.fresh else -value[i])
    signal.fresh = False


@kernel
def _switches(signal: Record) -> bool:
    return signal.fresh or abs(uniform(signal)) < _SWITCH_CHANCE


@kernel
def _spread_evenly(signal: Record) -> float:
    """Draw from the box, or by rejection from the ball, and return the length."""
    while True:
        squares = 0.0
        for i in range(len(signal.value)):
            signal.value[i] = uniform(signal)
            squares += signal.value[i] ** 2
        if squares <= 1 or not signal.in_ball:
            return math.sqrt(squares)


def new_stream(rng: np.random.Generator) -> np.uint64:
    """A state for `uniform`."""
    return rng.integers(2**64, dtype=np.uint64)


class Signal:
    """The `noise` or `disturbance` option of an env.

    Args:
        kind: "noise", which lies in a box, or "disturbance", which lies in a ball.
        source: A name, or a callable `(t, state, rng)`.
        size: The number of channels or axes.
    """

    def __init__(self, kind: str, source: Source, size: int) -> None:
        self.kind, self.size = kind, size
        self.function = source if callable(source) else None
        self.records = allocate(layout(size))
        self.records["in_ball"] = kind == "disturbance"
        self.records["mode"] = GIVEN if callable(source) else NAMES.index(_checks.choice(kind, source, NAMES))

    def ask(self, t: float, state: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The callable's answer, checked. NaN noise is a dropout of that channel."""
        assert self.function
        name = f"What the {self.kind} callable returns"
        value = _checks.array(name, self.function(t, state.copy(), rng))
        if value.ndim == 0 and (self.kind == "noise" or self.size == 1 or value == 0):
            value = np.full(self.size, value)
        _checks.shaped(name, value, (self.size,))
        extent = np.abs(value) if self.kind == "noise" else np.nan_to_num(np.linalg.norm(value), nan=np.inf)
        if np.any(extent > 1 + 1e-6):
            region = "−1 to 1" if self.kind == "noise" else "the unit ball"
            raise ValueError(
                f"{name} must be fractions of the bound, within {region}, not {value.tolist()}. "
                f"To exceed the bound, use {self.kind}_scale."
            )
        return value / np.maximum(extent, 1.0)
