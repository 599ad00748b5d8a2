"""The quadratic program (QP) of one step, and its answer."""

from safeshield.bounds import intervals
from safeshield.bounds.intervals import Span
from safeshield.bounds.window import Window
from safeshield.native import Floats, Items, Record, Table, array, kernel, table

ACCEPTED = 1e-10
"""A violation below this share of a row's size counts as none. It is far below the rows' own allowance."""


class Row(Record):
    """The constraint offset + Σ min(slopes.low·δ, slopes.high·δ) ≥ 0, where δ = u − u₀."""

    offset: float
    slopes: Items[Span] = array("inputs")
    weight: float  # of its violation, if no input meets every row


class Problem(Record):
    desired: Floats = array("inputs")
    scale: Floats = array("inputs")  # distance is measured in inputs divided by this
    window: Window
    rows: Table[Row] = table("rows")


class Solution(Record):
    input: Floats = array("inputs")  # always finite and within the window
    feasible: bool  # it meets every row


@kernel
def row_value(row: Row, window: Window, candidate: Floats, tolerance: float) -> float:
    """The row's left side at an input, plus `tolerance` times the size of its terms."""
    value, size = row.offset, 1 + abs(row.offset)
    for i in range(len(candidate)):
        change = candidate[i] - window.reference[i]
        term = min(row.slopes[i].low * change, row.slopes[i].high * change)
        value, size = value + term, size + abs(term)
    return value + tolerance * size


@kernel
def least_value(row: Row, window: Window) -> float:
    """The row's left side at the input of the window that is worst for it."""
    value = row.offset
    for i in range(len(window.reference)):
        changes = intervals.shift(intervals.load(window.inputs[i]), -window.reference[i])
        value += intervals.multiply(intervals.load(row.slopes[i]), changes)[0]
    return value
