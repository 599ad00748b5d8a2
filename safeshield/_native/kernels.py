"""The `kernel` decorator, and what kernels do with addresses and stack memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from safeshield._native.cache import source_digest

# IEEE arithmetic throughout: no fastmath, and a division by zero gives inf or NaN in place of an exception.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Let compiled code call `function`. It may not allocate or raise, and stays callable from Python."""
    source_digest(function.__module__)  # Read it at import: the files may be upgraded before the compile.
    return extending.register_jitable(**OPTIONS)(function)


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's decorator, typed as callers see the result: without the typing context."""
    return extending.intrinsic(definition)


@intrinsic
def call(typing_context: Any, address: Any, records: Any) -> Any:
    """In a kernel, run the routine at `address` on a tuple of records and integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [builder.extract_value(arguments[1], i) for i in range(len(records))]
        routine_type = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], routine_type.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.void(address, records), generate


@intrinsic
def shifted(typing_context: Any, first: Any, offset: Any) -> Any:
    """In a kernel, the record of the same type that lies `offset` bytes after `first`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.bitcast(arguments[0], ir.IntType(8).as_pointer())
        return builder.bitcast(builder.gep(start, [arguments[1]]), arguments[0].type)

    return first(first, types.int64), generate


@intrinsic
def prefetch(typing_context: Any, target: Any) -> Any:
    """In a kernel, ask the processor to start loading the first bytes of the record `target`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        hint_type = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], hint_type)
        read, second_level, data = word(0), word(2), word(1)
        builder.call(hint, [builder.bitcast(arguments[0], pointer), read, second_level, data])
        return context.get_dummy_value()

    return types.void(target), generate


def _atomic(operation: str) -> Callable[..., Any]:
    """In a kernel, change `cell[0]`, an integer that threads share, and return what it was."""

    def definition(typing_context: Any, cell: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first = context.make_array(cell)(context, builder, arguments[0]).data
            return builder.atomic_rmw(operation, first, arguments[1], "seq_cst")

        return types.int64(cell, types.int64), generate

    return intrinsic(definition)


atomic_add, atomic_swap = _atomic("add"), _atomic("xchg")


@intrinsic
def scratch(typing_context: Any, like: Any) -> Any:
    """In a kernel, an uninitialised array on the stack with the shape of the record field `like`."""
    return like(like), _stack_array


@intrinsic
def scratch_row(typing_context: Any, like: Any) -> Any:
    """As `scratch`, for one row of the two-dimensional field `like`."""
    return types.NestedArray(like.dtype, like.shape[1:])(like), _stack_array


def _stack_array(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.return_type
    element = context.get_data_type(kind.dtype)
    block = cgutils.alloca_once(builder, ir.ArrayType(element, int(np.prod(kind.shape))))
    array = context.make_array(kind)(context, builder)
    populate_array(
        array,
        data=builder.bitcast(block, element.as_pointer()),
        shape=[context.get_constant(types.intp, size) for size in kind.shape],
        strides=[context.get_constant(types.intp, stride) for stride in kind.strides],
        itemsize=context.get_constant(types.intp, context.get_abi_sizeof(element)),
        meminfo=None,
    )
    return array._getvalue()
