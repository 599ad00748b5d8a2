"""Functions of a tree's joints as finite series, read off a few samples.

A body's position is linear in each slide, and in the cosine and sine of each hinge. The mass matrix is
quadratic in such terms, and gravity's force is linear in them. So each entry of either is exactly

    Σ c[k] · exp(i·k·hinges) · slides^p        k from −2 to 2 for each hinge, p from 0 to 2 for each slide

and five samples of a hinge, with three of a slide, fix every c. Terms that cancel, as cos² + sin² − 1 does,
never arise. That keeps the expressions short and their interval bounds tight.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

ROUNDING = 2e-14
"""A number below this share of the largest of its kind is rounding error, and is dropped."""

_FREQUENCIES = np.array([0, 1, 2, -2, -1])
_ANGLES = 2 * np.pi * np.arange(5) / 5
_LENGTHS = np.array([-1.0, 0.0, 1.0])
_FIT_HINGE = np.exp(-1j * np.outer(_FREQUENCIES, _ANGLES)) / 5
_FIT_SLIDE = np.linalg.inv(np.vander(_LENGTHS, increasing=True))
_SLOPE_HINGE = np.diag(1j * _FREQUENCIES)
_SLOPE_SLIDE = np.diag([1.0, 2.0], 1)


class Series:
    """The series in some joints. Coefficients are arrays whose last axes are the joints'.

    Args:
        symbols: The joints' positions.
        hinges: Whether each is a hinge, or else a slide.
    """

    def __init__(self, symbols: Sequence[sp.Symbol], hinges: Sequence[bool]) -> None:
        self._symbols = symbols
        self._hinges = hinges
        self._phases: dict[sp.Expr, float] = {}

    def fit(self, function: Callable[[tuple[float, ...]], np.ndarray]) -> np.ndarray:
        """The coefficients of an array-valued function of the joints' positions."""
        grid = [_ANGLES if hinge else _LENGTHS for hinge in self._hinges]
        samples = np.stack([function(pose) for pose in itertools.product(*grid)], axis=-1)
        result = samples.reshape(*samples.shape[:-1], *map(len, grid))
        for joint, hinge in enumerate(self._hinges):
            result = self._along(joint, _FIT_HINGE if hinge else _FIT_SLIDE, result)
        return result

    def slope(self, coefficients: np.ndarray, joint: int) -> np.ndarray:
        """The coefficients of the derivative by one joint."""
        return self._along(joint, _SLOPE_HINGE if self._hinges[joint] else _SLOPE_SLIDE, coefficients)

    def expression(self, coefficients: np.ndarray, least: float) -> sp.Expr:
        """One function, without its terms of a size below `least`."""
        terms = []
        for index in np.argwhere(np.abs(coefficients) > least):
            joints = list(zip(self._symbols, self._hinges, index.tolist(), strict=True))
            turns = [(int(_FREQUENCIES[k]), symbol) for symbol, hinge, k in joints if hinge and k]
            powers = sp.Mul(*(symbol**p for symbol, hinge, p in joints if not hinge))
            value = complex(coefficients[tuple(index)])
            if not turns:
                terms.append(value.real * powers)
            elif turns[0][0] > 0:  # The term of −k is this one's conjugate, and doubles its real part.
                angle = sp.Add(*(k * symbol for k, symbol in turns))
                terms += [wave * powers for wave in self._waves(2 * value, angle, least)]
        return sp.Add(*terms)

    def _waves(self, amplitude: complex, angle: sp.Expr, least: float) -> list[sp.Expr]:
        """The real part of amplitude·exp(i·angle). All terms in one angle share its cosine and sine."""
        if angle not in self._phases:
            on_an_axis = min(abs(amplitude.real), abs(amplitude.imag)) <= least
            self._phases[angle] = 0.0 if on_an_axis else math.atan(amplitude.imag / amplitude.real)
        phase = self._phases[angle]
        turned = amplitude * complex(math.cos(phase), -math.sin(phase))
        shifted = angle + phase if phase else angle
        parts = ((turned.real, sp.cos), (-turned.imag, sp.sin))
        return [size * wave(shifted) for size, wave in parts if abs(size) > least]

    def _along(self, joint: int, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
        axis = joint - len(self._hinges)
        return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
