"""Approaches: each turns the error set into one row of the QP for every barrier."""

from safeshield.approaches import approach1, approach2, baseline

ROWS = {
    1: approach1.rows,
    2: approach2.rows,
    "1-simple": approach1.simple_rows,
    "baseline": baseline.rows,
    "none": None,
}
ROBUST = (1, 2, "1-simple")
