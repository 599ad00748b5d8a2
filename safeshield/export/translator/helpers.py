"""What Python has built in and C has not, and the vector primitives, as kernels to translate."""

from safeshield.bounds.products import weigh_rows
from safeshield.native import Floats, kernel, math, scratch
from safeshield.native.primitives import LANES

_INTEGERS_END = 2.0**63


@kernel
def lesser(first: float, second: float) -> float:
    """`min`, which keeps a NaN only if it comes first. C's fmin never does."""
    return second if second < first else first


@kernel
def greater(first: float, second: float) -> float:
    return second if second > first else first


@kernel
def magnitude(value: int) -> int:
    return -value if value < 0 else value


@kernel
def edge(place: int, length: int) -> int:
    """Where a slice begins or ends."""
    return max(0, min(length, place + length if place < 0 else place))


@kernel
def modulo(rest: float, divisor: float) -> float:
    """Python's %, which has the divisor's sign, from C's."""
    return rest + divisor if rest != 0 and (rest < 0) != (divisor < 0) else rest


@kernel
def floored(quotient: int, rest: int, divisor: int) -> int:
    """Python's //, from C's / and %."""
    return quotient - 1 if rest != 0 and (rest < 0) != (divisor < 0) else quotient


@kernel
def castable(value: float) -> float:
    """In C, to make an integer of a float that is too large, or NaN, is undefined."""
    return value if math.fabs(value) < _INTEGERS_END else -_INTEGERS_END


@kernel
def power(base: float, exponent: int) -> float:
    """By squaring, as the compiled kernels do it."""
    result = 1.0
    rest = abs(exponent)
    for _ in range(64):
        if rest == 0:
            break
        if rest % 2:
            result *= base
        base *= base
        rest //= 2
    return 1 / result if exponent < 0 else result


@kernel
def combine(weights: Floats, matrix: Floats, result: Floats) -> None:
    rows, length = matrix.shape
    for k in range(length):
        result[k] = weights[0] * matrix[0, k]
    for i in range(1, rows):
        weight = weights[i]
        for k in range(length):
            result[k] += weight * matrix[i, k]


@kernel
def transform(matrix: Floats, target: Floats) -> None:
    """Without vector instructions, it pays to skip the matrix's zeros."""
    size, count = target.shape
    product = scratch(target)
    for i in range(size):
        weigh_rows(matrix[i], target, product[i])
    for i in range(size):
        for k in range(count):
            target[i, k] = product[i, k]


@kernel
def absolute_sum(row: Floats, like: Floats) -> float:
    length = like.shape[1]
    even = (_lane(row, 0, length) + _lane(row, 4, length)) + (_lane(row, 2, length) + _lane(row, 6, length))
    odd = (_lane(row, 1, length) + _lane(row, 5, length)) + (_lane(row, 3, length) + _lane(row, 7, length))
    return even + odd


@kernel
def _lane(row: Floats, first: int, length: int) -> float:
    total = abs(row[first]) if first < length else 0.0
    for k in range(first + LANES, length, LANES):
        total += abs(row[k])
    return total
