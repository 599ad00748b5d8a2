"""The compiled forms of the primitives. Each takes Numba types, and gives a result type and LLVM code.

Numba has no other way to say most of them. The vector operations, from `combine` on, could be
plain loops, which are slower: docs/architecture.md says by how much.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from safeshield.native import primitives
from safeshield.native.primitives import LANES

Generate = Callable[[Any, Any, Any, Any], Any]
"""(Numba's context, the LLVM builder, the signature, the arguments) -> the result."""

_DOUBLE, _INDEX, _WORD = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


def _call(target: Any, records: Any) -> tuple[Any, Generate]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[1], len(records))
        routine_type = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], routine_type.as_pointer()), values)
        return context.get_dummy_value()

    return types.void, generate


def _address(record: Any) -> tuple[Any, Generate]:
    return types.int64, lambda context, builder, signature, arguments: builder.ptrtoint(arguments[0], _WORD)


def _items(table: Any) -> tuple[Any, Generate]:
    kind = types.Array(table.typeof("item").dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        extent = builder.bitcast(arguments[0], _WORD.as_pointer())
        offset, length = (builder.load(builder.gep(extent, [_INDEX(i)])) for i in range(2))
        start = builder.gep(builder.bitcast(extent, ir.IntType(8).as_pointer()), [offset])
        return _array(context, builder, kind, start, [length], None)

    return kind, generate


def _row(matrix: Any, i: Any) -> tuple[Any, Generate]:
    kind = types.Array(types.float64, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = builder.bitcast(arguments[0], _WORD.as_pointer())
        offset, columns = (
            builder.load(builder.gep(words, [_INDEX(matrix.offset(name) // 8)]))
            for name in ("extent", "columns")
        )
        first = builder.gep(builder.bitcast(words, ir.IntType(8).as_pointer()), [offset])
        start = builder.gep(
            builder.bitcast(first, _DOUBLE.as_pointer()), [builder.mul(arguments[1], columns)]
        )
        return _array(context, builder, kind, start, [columns], None)

    return kind, generate


def _on_stack(kind: Any) -> tuple[Any, Generate]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = context.get_data_type(kind.dtype)
        start = cgutils.alloca_once(builder, ir.ArrayType(element, int(np.prod(kind.shape))))
        return _array(context, builder, kind, start, [*map(_WORD, kind.shape)], [*map(_WORD, kind.strides)])

    return kind, generate


def _array(context: Any, builder: Any, kind: Any, start: Any, shape: Any, strides: Any) -> Any:
    """An array's header, as a value. Numba would build it on the stack, which is slow to compile."""
    model, item = context.data_model_manager[kind], kind.dtype
    size = _WORD(item.size if isinstance(item, types.Record) else item.bitwidth // 8)
    data = builder.bitcast(start, context.get_data_type(item).as_pointer())
    header = model.get_value_type()(None)
    for name, value in [("nitems", functools.reduce(builder.mul, shape)), ("itemsize", size), ("data", data)]:
        header = builder.insert_value(header, value, model.get_field_position(name))
    for name, values in [("shape", shape), ("strides", strides or [size])]:
        for axis, value in enumerate(values):
            header = builder.insert_value(header, value, [model.get_field_position(name), axis])
    return header


def _copy_block(source: Any, target: Any, size: Any) -> tuple[Any, Generate]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        origin, goal = (builder.inttoptr(word, ir.IntType(8).as_pointer()) for word in arguments[:2])
        cgutils.raw_memcpy(builder, goal, origin, arguments[2], 1)
        return context.get_dummy_value()

    return types.void, generate


def _atomic_add(cell: Any, value: Any) -> tuple[Any, Generate]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = context.make_array(cell)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", first, arguments[1], "seq_cst")

    return types.int64, generate


def _combine(weights: Any, matrix: Any, result: Any) -> tuple[Any, Generate]:
    rows, length = matrix.shape

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors, entries, target = _starts(context, builder, signature, arguments)
        for start in range(0, length, LANES):
            width, total = min(LANES, length - start), None
            for i in range(rows):
                factor = _select(builder, _load(builder, factors, i, 1), [0] * width)
                term = builder.fmul(factor, _load(builder, entries, i * length + start, width))
                total = term if total is None else builder.fadd(total, term)
            builder.store(total, _pointer(builder, target, start, width), align=8)
        return context.get_dummy_value()

    return types.void, generate


def _transform(matrix: Any, target: Any) -> tuple[Any, Generate]:
    """A few columns at a time, all rows of which stay in registers. That beats any test for zeros."""
    size, length = target.shape
    whole, rest = divmod(length, LANES)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors, entries = _starts(context, builder, signature, arguments)

        def columns(first: Any, width: int) -> None:
            places = [min(k, width) for k in range(LANES)]
            rows = [_select(builder, _load(builder, first, i * length, width), places) for i in range(size)]
            with cgutils.for_range(builder, _WORD(size)) as loop:
                weights = builder.gep(factors, [builder.mul(loop.index, _WORD(size))])
                terms = (
                    builder.fmul(_select(builder, _load(builder, weights, i, 1), [0] * LANES), row)
                    for i, row in enumerate(rows)
                )
                total = _select(builder, functools.reduce(builder.fadd, terms), range(width))
                goal = builder.gep(first, [builder.mul(loop.index, _WORD(length))])
                builder.store(total, _pointer(builder, goal, 0, width), align=8)

        with cgutils.for_range(builder, _WORD(whole)) as loop:
            columns(builder.gep(entries, [builder.mul(loop.index, _WORD(LANES))]), LANES)
        if rest:
            columns(builder.gep(entries, [_WORD(whole * LANES)]), rest)
        return context.get_dummy_value()

    return types.void, generate


def _absolute_sum(row: Any, like: Any) -> tuple[Any, Generate]:
    _, length = like.shape

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries, _ = _starts(context, builder, signature, arguments)
        lanes = ir.VectorType(_DOUBLE, LANES)
        absolute = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(lanes, [lanes]), f"llvm.fabs.v{LANES}f64"
        )
        total = None
        for start in range(0, length, LANES):
            width = min(LANES, length - start)
            places = [min(k, width) for k in range(LANES)]
            term = builder.call(absolute, [_select(builder, _load(builder, entries, start, width), places)])
            total = term if total is None else builder.fadd(total, term)
        for half in (4, 2, 1):
            total = builder.fadd(*(_select(builder, total, range(k, k + half)) for k in (0, half)))
        return builder.extract_element(total, _INDEX(0))

    return types.float64, generate


def _starts(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    pairs = zip(signature.args, arguments, strict=True)
    return [context.make_array(kind)(context, builder, value).data for kind, value in pairs]


def _pointer(builder: Any, entries: Any, offset: int, width: int) -> Any:
    return builder.bitcast(builder.gep(entries, [_INDEX(offset)]), ir.VectorType(_DOUBLE, width).as_pointer())


def _load(builder: Any, entries: Any, offset: int, width: int) -> Any:
    return builder.load(_pointer(builder, entries, offset, width), align=8)


def _select(builder: Any, vector: Any, places: Any) -> Any:
    """The entries at these places. A place just past the end gives 0."""
    mask = ir.Constant(ir.VectorType(_INDEX, len(places)), list(places))
    return builder.shuffle_vector(vector, ir.Constant(vector.type, None), mask)


INTRINSICS: dict[Callable[..., Any], Callable[..., tuple[Any, Generate]]] = {
    primitives.call: _call,
    primitives.address: _address,
    primitives.items: _items,
    primitives.copy_block: _copy_block,
    primitives.row: _row,
    primitives.scratch: _on_stack,
    primitives.scratch_row: lambda like: _on_stack(types.NestedArray(like.dtype, like.shape[1:])),
    primitives.atomic_add: _atomic_add,
    primitives.combine: _combine,
    primitives.transform: _transform,
    primitives.absolute_sum: _absolute_sum,
}
