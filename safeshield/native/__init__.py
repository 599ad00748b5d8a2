"""Compiled code: the only package that imports Numba and llvmlite. docs/extending.md explains its use.

A *record* is a class of typed fields with a fixed layout in memory, and a *block* is that memory. A *kernel*
is a plain Python function of records and numbers. A *routine* is a kernel that has been compiled for given
sizes and has an address: Python runs it, and other kernels `call` it. A step allocates nothing.
"""

from safeshield.native.kernels import INTERPRETED, compact, kernel, math, separate, vectorised
from safeshield.native.primitives import (
    absolute_sum,
    address,
    atomic_add,
    call,
    combine,
    copy_block,
    items,
    row,
    scratch,
    scratch_row,
    transform,
)
from safeshield.native.records import (
    Block,
    Flags,
    Floats,
    Grid,
    Ints,
    Items,
    Out,
    Record,
    Singles,
    Sizes,
    Table,
    array,
    grid,
    raw,
    table,
)
from safeshield.native.routines import Routine, generated_routine, python_routine, routine

__all__ = [
    "INTERPRETED",
    "Block",
    "Flags",
    "Floats",
    "Grid",
    "Ints",
    "Items",
    "Out",
    "Record",
    "Routine",
    "Singles",
    "Sizes",
    "Table",
    "absolute_sum",
    "address",
    "array",
    "atomic_add",
    "call",
    "combine",
    "compact",
    "copy_block",
    "generated_routine",
    "grid",
    "items",
    "kernel",
    "math",
    "python_routine",
    "raw",
    "routine",
    "row",
    "scratch",
    "scratch_row",
    "separate",
    "table",
    "transform",
    "vectorised",
]
