"""Reading what a system declares of its channels: which are late, which slow, and which wrap."""

import functools
import math
import random
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from safeshield.declaration import checks, symbolic

_SAMPLES = 4  # states at which a channel is turned


def periods(name: str, value: Any, channels: int, least: int, most: int) -> np.ndarray:
    """A whole number of periods for each channel. One number serves all, and None is the `least`."""
    given = checks.vector(name, least if value is None else value, channels)
    if isinstance(value, bool) or (given % 1).any() or given.min() < least or given.max() > most:
        raise ValueError(
            f"{name} must be whole numbers of periods from {least} to {most}, not {value!r}. "
            "For a time in seconds, divide it by dt."
        )
    return given.astype(np.int64)


@functools.lru_cache(maxsize=1024)
def turns(channel: sp.Expr, angle: sp.Symbol) -> float | None:
    """By how many times 2π a channel rises in a whole turn of an angle. None if that is no one number.

    It is found at a few states. No proof rests on it: to read a channel modulo 2π is sound in any case.
    """
    if not channel.has(angle):
        return 0.0
    draw = random.Random(0)
    symbols = sorted(channel.free_symbols, key=str)
    found = []
    for _ in range(_SAMPLES):
        point = {symbol: sp.Float(draw.uniform(0.2, 0.9)) for symbol in symbols}
        turned = point | {angle: point[angle] + 2 * math.pi}
        rise = (channel.xreplace(turned) - channel.xreplace(point)).evalf()
        if rise.is_real:
            found.append(round(float(rise) / (2 * math.pi), 9))
    return found[0] if len(set(found)) == 1 else None


def wrapped(measurement: Sequence[sp.Expr], angles: Sequence[sp.Symbol]) -> dict[int, sp.Symbol]:
    """For each channel that is itself an angle, and so is read modulo 2π, the angle that it follows."""
    found = {}
    for angle in angles:
        for j, channel in enumerate(measurement):
            count = turns(channel, angle)
            cut = any(term.as_coeff_Mul()[1].func is sp.atan2 for term in _terms_with(channel, angle))
            if (count and count.is_integer()) or (count == 0 and cut):
                found[j] = angle
    return found


def _terms_with(channel: sp.Expr, angle: sp.Symbol) -> list[sp.Expr]:
    return [
        term for term in sp.Add.make_args(channel) if term.has(angle) and abs(term.as_coeff_Mul()[0]) == 1
    ]


def check_angles(measurement: Sequence[sp.Expr], angles: Sequence[sp.Symbol], states: Sequence[Any]) -> None:
    """Refuse an angle that is read only at another scale, and warn of any other channel that cannot wrap."""
    read = wrapped(measurement, angles)
    for angle in angles:
        direct = any(turns(channel, angle) in (1, -1) for channel in measurement)
        for j, channel in enumerate(measurement):
            count = turns(channel, angle)
            if count in (0, 1, -1):
                continue
            scaled = count is not None or not symbolic.jacobian([channel], [angle]).has(*states)
            if scaled and not direct:
                raise ValueError(
                    f"The channel {channel} scales the angle {angle}, so it cannot be read modulo 2π. "
                    f"Convert the reading to radians and measure {angle}, or leave it out of angles."
                )
            if j not in read:
                warnings.warn(
                    f"The channel {channel} does not repeat with each turn of the angle {angle}, so it is "
                    "not read modulo 2π, and a reading that wraps will raise the alarm. If it does wrap, "
                    f"convert it to radians and measure {angle}.",
                    stacklevel=4,
                )
