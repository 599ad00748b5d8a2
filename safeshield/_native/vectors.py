"""Operations on a whole row of a record's array at once, in the processor's vector registers.

The order of every sum is fixed here, so the result does not depend on the width of those registers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from safeshield._native.kernels import intrinsic

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_LANES = 8


@intrinsic
def combine(typing_context: Any, weights: Any, matrix: Any, result: Any) -> Any:
    """In a kernel, result = weights·matrix."""
    rows, length = matrix.shape

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors, entries, target = _starts(context, builder, signature, arguments)
        for start in range(0, length, _LANES):
            width, total = min(_LANES, length - start), None
            for i in range(rows):
                factor = _select(builder, _load(builder, factors, i, 1), [0] * width)
                term = builder.fmul(factor, _load(builder, entries, i * length + start, width))
                total = term if total is None else builder.fadd(total, term)
            builder.store(total, _pointer(builder, target, start, width), align=8)
        return context.get_dummy_value()

    return types.void(weights, matrix, result), generate


@intrinsic
def absolute_sum(typing_context: Any, row: Any, like: Any) -> Any:
    """In a kernel, Σ |row[k]|, for a row as long as those of the record field `like`."""
    _, length = like.shape

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries, _ = _starts(context, builder, signature, arguments)
        lanes = ir.VectorType(_DOUBLE, _LANES)
        absolute = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(lanes, [lanes]), f"llvm.fabs.v{_LANES}f64"
        )
        total = None
        for start in range(0, length, _LANES):
            width = min(_LANES, length - start)
            padded = _select(
                builder, _load(builder, entries, start, width), [min(k, width) for k in range(_LANES)]
            )
            term = builder.call(absolute, [padded])
            total = term if total is None else builder.fadd(total, term)
        for half in (4, 2, 1):
            total = builder.fadd(*(_select(builder, total, range(k, k + half)) for k in (0, half)))
        return builder.extract_element(total, _INDEX(0))

    return types.float64(row, like), generate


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
