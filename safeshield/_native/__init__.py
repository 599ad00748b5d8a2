"""Compiled code: kernels over NumPy records, and the cache that holds their machine code.

A *kernel* is a plain Python function that Numba can also compile into its callers. A *routine* is a
kernel compiled for given record types, with an address: Python calls it through ctypes, other kernels
through `call`. All state lives in records of fixed shape, so a step allocates nothing.
"""

from safeshield._native.kernels import (
    atomic_add,
    atomic_swap,
    call,
    kernel,
    prefetch,
    scratch,
    scratch_row,
    shifted,
)
from safeshield._native.records import Record, address_of, allocate, record
from safeshield._native.routines import Routine, compile_routine
from safeshield._native.vectors import absolute_sum, combine

__all__ = [
    "Record",
    "Routine",
    "absolute_sum",
    "address_of",
    "allocate",
    "atomic_add",
    "atomic_swap",
    "call",
    "combine",
    "compile_routine",
    "kernel",
    "prefetch",
    "record",
    "scratch",
    "scratch_row",
    "shifted",
]
