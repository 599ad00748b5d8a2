"""Two curves that barriers are made of, as SymPy functions.

Written out in square roots, each curve would name its argument twice and so be bounded loosely. Here they
have exact interval rules.
"""

from typing import Any

import sympy as sp

from safeshield.bounds.intervals import UNDEFINED, Interval, defined
from safeshield.bounds.kinks import Impulse
from safeshield.native import kernel, math


class _Curve(sp.Function):
    nargs = 1
    is_real = True


class Stop(_Curve):
    """r(z) = sqrt(1 + z) − 1, continued by its tangent z/2 below 0."""

    def fdiff(self, argindex: int = 1) -> Any:
        return StopSlope(self.args[0])

    def _eval_evalf(self, precision: int) -> Any:
        return sp.Float(_stop(float(self.args[0]))) if self.args[0].is_number else None


class StopSlope(_Curve):
    """r′."""

    def fdiff(self, argindex: int = 1) -> Any:
        return StopBend(self.args[0])

    def _eval_evalf(self, precision: int) -> Any:
        return sp.Float(_stop_slope(float(self.args[0]))) if self.args[0].is_number else None


class StopBend(_Curve):
    """r″, which jumps at 0."""

    def fdiff(self, argindex: int = 1) -> Any:
        z = self.args[0]
        return -6 * StopSlope(z) ** 2 * StopBend(z) - Impulse(z) / 4


class Ramp(_Curve):
    """q(z) = (z + sqrt(z² + 1))/2, a smooth max(z, 0)."""

    is_positive = True

    def fdiff(self, argindex: int = 1) -> Any:
        return RampSlope(self.args[0])

    def _eval_evalf(self, precision: int) -> Any:
        return sp.Float(_ramp(float(self.args[0]))) if self.args[0].is_number else None


class RampSlope(_Curve):
    """q′."""

    def fdiff(self, argindex: int = 1) -> Any:
        return (1 + self.args[0] ** 2) ** sp.Rational(-3, 2) / 2

    def _eval_evalf(self, precision: int) -> Any:
        return sp.Float(_ramp_slope(float(self.args[0]))) if self.args[0].is_number else None


@kernel
def _stop(z: float) -> float:
    return math.sqrt(1 + z) - 1 if z > 0 else z / 2


@kernel
def _stop_slope(z: float) -> float:
    return 0.5 if z <= 0 else 0.5 / math.sqrt(1 + z)


@kernel
def _ramp(z: float) -> float:
    return (z + math.sqrt(z * z + 1)) / 2


@kernel
def _ramp_slope(z: float) -> float:
    return (1 + z / math.sqrt(z * z + 1)) / 2


@kernel
def stop(a: Interval) -> Interval:
    return _stop(a[0]), _stop(a[1])


@kernel
def stop_slope(a: Interval) -> Interval:
    return _stop_slope(a[1]), _stop_slope(a[0])


@kernel
def stop_bend(a: Interval) -> Interval:
    """r″ = −2r′³ above 0, where it rises, and 0 below."""
    if not defined(a):
        return UNDEFINED
    least, most = stop_slope(a)
    return (0.0 if a[1] < 0 else -2 * most**3), (0.0 if a[0] <= 0 else -2 * least**3)


@kernel
def ramp(a: Interval) -> Interval:
    return _ramp(a[0]), _ramp(a[1])


@kernel
def ramp_slope(a: Interval) -> Interval:
    return _ramp_slope(a[0]), _ramp_slope(a[1])
