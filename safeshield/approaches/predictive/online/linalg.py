"""Vectors and matrices whose sizes are known only at run time."""

from safeshield.native import Floats, Grid, Out, Table, items, kernel, row, vectorised


@kernel
def dot(first: Floats, second: Floats, count: int) -> float:
    """The inner product of the first `count` entries. Two running totals let the additions overlap."""
    even = 0.0
    odd = first[count - 1] * second[count - 1] if count % 2 else 0.0
    for i in range(count // 2):
        even += first[2 * i] * second[2 * i]
        odd += first[2 * i + 1] * second[2 * i + 1]
    return even + odd


@vectorised
def add_product(weights: Floats, matrix: Grid, total: Out[Floats]) -> None:
    """total += weights·matrix. It takes four rows at a time, and skips those whose weights are 0."""
    rows, columns = matrix.rows, matrix.columns
    for j in range(0, rows - 3, 4):
        a, b, c, d = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        if a != 0 or b != 0 or c != 0 or d != 0:
            first, second = row(matrix, j), row(matrix, j + 1)
            third, fourth = row(matrix, j + 2), row(matrix, j + 3)
            for i in range(columns):
                total[i] += (a * first[i] + b * second[i]) + (c * third[i] + d * fourth[i])
    for j in range(rows - rows % 4, rows):
        weight = weights[j]
        if weight != 0:
            entries = row(matrix, j)
            for i in range(columns):
                total[i] += weight * entries[i]


@vectorised
def copy(source: Floats, target: Out[Table[float]]) -> None:
    """Fill a table with the first entries of `source`."""
    entries = items(target)
    for i in range(len(entries)):
        entries[i] = source[i]


@kernel
def clear(target: Out[Table[float]]) -> None:
    """Fill a table with 0."""
    entries = items(target)
    for i in range(len(entries)):
        entries[i] = 0.0
