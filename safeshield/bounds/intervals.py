"""Interval arithmetic on pairs (low, high).

Each rule returns an interval that holds every value of the operation on its arguments. Where the
operation is undefined or unbounded somewhere in them, the result has a NaN end, and every later rule
keeps one. Rounding is not directed: whoever uses a result subtracts `PAD` times its size.
"""

from safeshield.native import Record, kernel, math

Interval = tuple[float, float]

PAD = 1e-9
"""Relative allowance for rounding, some million times that of one operation."""

UNDEFINED = (math.nan, math.nan)


class Span(Record):
    """An interval as it is stored in a record."""

    low: float
    high: float


@kernel
def load(span: Span) -> Interval:
    return span.low, span.high


@kernel
def store(span: Span, a: Interval) -> None:
    span.low, span.high = a


@kernel
def add(a: Interval, b: Interval) -> Interval:
    return a[0] + b[0], a[1] + b[1]


@kernel
def shift(a: Interval, offset: float) -> Interval:
    return a[0] + offset, a[1] + offset


@kernel
def scale(a: Interval, factor: float) -> Interval:
    first, second = a[0] * factor, a[1] * factor
    return (second, first) if factor < 0 else (first, second)


@kernel
def multiply(a: Interval, b: Interval) -> Interval:
    lows, highs, mixed, crossed = a[0] * b[0], a[1] * b[1], a[0] * b[1], a[1] * b[0]
    return (
        _lesser(_lesser(_lesser(lows, highs), mixed), crossed),
        _greater(_greater(_greater(highs, lows), mixed), crossed),
    )


@kernel
def _lesser(kept: float, other: float) -> float:
    """A NaN in `kept` survives."""
    return other if other < kept else kept


@kernel
def _greater(kept: float, other: float) -> float:
    return other if other > kept else kept


@kernel
def defined(a: Interval) -> bool:
    return math.isfinite(a[1] - a[0])


@kernel
def absolute(a: Interval) -> Interval:
    return (max(a[0], -a[1], 0.0), max(-a[0], a[1])) if defined(a) else UNDEFINED


@kernel
def minimum(a: Interval, b: Interval) -> Interval:
    return (min(a[0], b[0]), min(a[1], b[1])) if defined(a) and defined(b) else UNDEFINED


@kernel
def maximum(a: Interval, b: Interval) -> Interval:
    return (max(a[0], b[0]), max(a[1], b[1])) if defined(a) and defined(b) else UNDEFINED


@kernel
def reciprocal(a: Interval) -> Interval:
    return (1 / a[1], 1 / a[0]) if a[0] > 0 or a[1] < 0 else UNDEFINED


@kernel
def whole_power(a: Interval, exponent: int) -> Interval:
    """For an exponent of at least 1."""
    low, high = a if exponent % 2 else absolute(a)
    return raised(low, exponent), raised(high, exponent)


@kernel
def raised(value: float, exponent: int) -> float:
    result = value
    for _ in range(exponent - 1):
        result *= value
    return result


@kernel
def real_power(a: Interval, exponent: float) -> Interval:
    """A negative base is allowed only under a whole exponent."""
    base = absolute(a) if exponent % 2 == 0 else a
    if (base[0] < 0 and exponent % 1 != 0) or (exponent < 0 and base[0] <= 0 <= base[1]) or not defined(a):
        return UNDEFINED
    first, second = math.pow(base[0], exponent), math.pow(base[1], exponent)
    return _lesser(first, second), _greater(second, first)


@kernel
def sqrt(a: Interval) -> Interval:
    return (math.sqrt(a[0]), math.sqrt(a[1])) if a[0] >= 0 else UNDEFINED


@kernel
def exp(a: Interval) -> Interval:
    return (math.exp(a[0]), math.exp(a[1])) if a[1] < 700 else UNDEFINED


@kernel
def log(a: Interval) -> Interval:
    return (math.log(a[0]), math.log(a[1])) if a[0] > 0 else UNDEFINED


@kernel
def _meets(a: Interval, phase: float, period: float) -> bool:
    """Whether `phase` plus a whole number of periods lies in `a`."""
    return (phase - a[0]) - period * floor((phase - a[0]) / period) <= a[1] - a[0]


@kernel
def floor(value: float) -> float:
    return float(math.floor(value)) if abs(value) < 1e15 else value


@kernel
def _wave(a: Interval, first: float, second: float, crest: float) -> Interval:
    """A unit sinusoid with these values at the ends of `a`, and a maximum at `crest`."""
    if not defined(a):
        return UNDEFINED
    low = -1.0 if _meets(a, crest + math.pi, 2 * math.pi) else min(first, second)
    high = 1.0 if _meets(a, crest, 2 * math.pi) else max(first, second)
    return low, high


@kernel
def sin(a: Interval) -> Interval:
    return _wave(a, math.sin(a[0]), math.sin(a[1]), math.pi / 2)


@kernel
def cos(a: Interval) -> Interval:
    return _wave(a, math.cos(a[0]), math.cos(a[1]), 0.0)


@kernel
def tan(a: Interval) -> Interval:
    if not defined(a) or _meets(a, math.pi / 2, math.pi):
        return UNDEFINED
    return math.tan(a[0]), math.tan(a[1])


@kernel
def asin(a: Interval) -> Interval:
    return (math.asin(a[0]), math.asin(a[1])) if a[0] >= -1 and a[1] <= 1 else UNDEFINED


@kernel
def acos(a: Interval) -> Interval:
    return shift(scale(asin(a), -1.0), math.pi / 2)


@kernel
def atan(a: Interval) -> Interval:
    return math.atan(a[0]), math.atan(a[1])


@kernel
def atan2(y: Interval, x: Interval) -> Interval:
    """Undefined on a box that touches the cut, where the angle jumps."""
    if x[0] > 0:
        return atan(multiply(y, reciprocal(x)))
    quarter_turn = math.pi / 2 if y[0] > 0 else -math.pi / 2
    return shift(scale(atan(multiply(x, reciprocal(y))), -1.0), quarter_turn)


@kernel
def sinh(a: Interval) -> Interval:
    return math.sinh(a[0]), math.sinh(a[1])


@kernel
def cosh(a: Interval) -> Interval:
    low, high = absolute(a)
    return math.cosh(low), math.cosh(high)


@kernel
def tanh(a: Interval) -> Interval:
    return math.tanh(a[0]), math.tanh(a[1])


@kernel
def step(a: Interval) -> Interval:
    """The slope of max(a, 0), which at 0 may be anything from 0 to 1."""
    return (1.0 if a[0] > 0 else 0.0, 0.0 if a[1] < 0 else 1.0) if defined(a) else UNDEFINED


@kernel
def impulse(a: Interval) -> Interval:
    """The slope of `step`."""
    return zero_if_defined(a) if a[0] > 0 or a[1] < 0 else UNDEFINED


@kernel
def zero_if_defined(a: Interval) -> Interval:
    return (0.0, 0.0) if defined(a) else UNDEFINED


@kernel
def hull(a: Interval, b: Interval) -> Interval:
    """A NaN in `b` survives."""
    return _lesser(b[0], a[0]), _greater(b[1], a[1])


@kernel
def tighter(a: Interval, b: Interval) -> Interval:
    """The common part of two enclosures of one value. A NaN end of `b` says nothing."""
    return (_greater(a[0], b[0]), _lesser(a[1], b[1])) if defined(b) else a


@kernel
def around(center: float, half_width: float) -> Interval:
    return center - half_width, center + half_width


@kernel
def clip(span: Span, value: float) -> float:
    """The point of the span that is nearest to the value."""
    return _lesser(_greater(value, span.low), span.high)


@kernel
def middle(span: Span) -> float:
    return (span.low + span.high) / 2


@kernel
def radius(span: Span) -> float:
    return (span.high - span.low) / 2
