"""A product that skips zeros.

Most entries of a robot's Jacobians and gains are exactly 0: its axes are independent, a state's rate depends
on few others, and a barrier on fewer. The other factor must be finite, since 0·NaN is left out too. Terms are
added in the order of the dense product, so the result is the same to the last bit.
"""

from safeshield.native import Floats, kernel


@kernel
def weigh_rows(weights: Floats, matrix: Floats, result: Floats) -> None:
    """result = weights·matrix."""
    size, count = matrix.shape
    for k in range(count):
        result[k] = 0.0
    for i in range(size):
        weight = weights[i]
        if weight != 0:
            for k in range(count):
                result[k] += weight * matrix[i, k]
