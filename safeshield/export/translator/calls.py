"""Calls: of kernels, of routines by their addresses, of the primitives, and of Python's own functions."""

import ast
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from safeshield.export.translator import arithmetic, helpers, memory, text
from safeshield.export.translator.arithmetic import as_float, as_int
from safeshield.export.translator.scope import Scope, constant
from safeshield.export.translator.types import (
    FLAG,
    FLOAT,
    VOID,
    Array,
    Float,
    Int,
    Struct,
    Tuple,
    Untranslatable,
    Value,
    describe,
    join,
    spanning,
)
from safeshield.native import primitives
from safeshield.native.kernels import KERNELS, MATH_TWINS
from safeshield.native.records import Record
from safeshield.native.routines import definition

_LIBM = {
    getattr(math, name): name
    for name in """acos acosh asin asinh atan atan2 atanh copysign cos cosh erf exp expm1 fabs fmod hypot
    log log10 log1p log2 pow sin sinh sqrt tan tanh""".split()  # noqa: SIM905
}
_VECTOR = {
    primitives.combine: helpers.combine,
    primitives.transform: helpers.transform,
    primitives.absolute_sum: helpers.absolute_sum,
}


def call(scope: Scope, function: Any, arguments: Sequence[Value]) -> Value:
    function = _VECTOR.get(function) or MATH_TWINS.get(function, function)
    if function in KERNELS:
        return scope.program.call(scope, function, arguments)
    if function in _BUILT_IN:
        return _BUILT_IN[function](scope, *arguments)
    if function in _LIBM:
        return _libm(_LIBM[function], *arguments)
    if isinstance(function, type) and issubclass(function, tuple):
        return pack(arguments, getattr(function, "_fields", ()))
    raise Untranslatable(f"{getattr(function, '__name__', function)} is no kernel, and has no form in C")


def pack(parts: Sequence[Value], names: Sequence[str] = ()) -> Value:
    """A tuple."""
    return Value("", Tuple(tuple(part.type for part in parts), tuple(names)), tuple(parts))


def as_array(scope: Scope, parts: Sequence[Value]) -> Value:
    """A local array with a tuple's numbers."""
    item = functools.reduce(join, (part.type for part in parts))
    if not isinstance(item, Int | Float):
        raise Untranslatable("only a tuple of numbers takes an index that is not constant")
    like = Array(item, "double" if item == FLOAT else "int64_t", spanning(len(parts)))
    array = scope.local_array(like, [len(parts)])
    scope.lines += [f"{array.code}[{k}] = {scope.convert(part, item)};" for k, part in enumerate(parts)]
    return array


def length(scope: Scope, sized: Value) -> Value:
    """`len`."""
    return constant(len(sized.type.parts)) if isinstance(sized.type, Tuple) else scope.parts(sized)[1]


def _libm(name: str, *arguments: Value) -> Value:
    return Value(f"{name}({', '.join(text.bare(as_float(value).code) for value in arguments)})", FLOAT)


def _classify(name: str, scope: Scope, value: Value) -> Value:
    return Value(f"({_libm(name, value).code} != 0)", FLAG)


def _rounded(name: str, scope: Scope, value: Value) -> Value:
    return as_int(scope, _libm(name, value))


def _absolute(scope: Scope, value: Value) -> Value:
    if not isinstance(value.type, Int):
        return _libm("fabs", value)
    found = scope.program.call(scope, helpers.magnitude, [value])
    return arithmetic.narrowed(found, spanning(max(0, found.type.low), found.type.high))


def _extreme(choose: Any, scope: Scope, *values: Value) -> Value:
    each = scope.parts(values[0]) if len(values) == 1 and isinstance(values[0].type, Tuple) else values
    if len(each) < 2:
        raise Untranslatable(f"{choose.__name__} takes numbers, not an array")
    return functools.reduce(functools.partial(arithmetic.extreme, scope, choose), each)


def _items(scope: Scope, table: Value) -> Value:
    start, count = (memory.load(scope, memory.member(table, name)) for name in ("item", "length"))
    return memory.with_length(start, count)


def _row(scope: Scope, grid: Value, i: Value) -> Value:
    start, columns = (memory.load(scope, memory.member(grid, name)) for name in ("item", "columns"))
    rows = grid.type.by_name["rows"].type
    offset = arithmetic.binary(scope, ast.Mult(), arithmetic.narrowed(i, Int(0, max(1, rows.high))), columns)
    return memory.with_length(Value(f"({start.code} + {offset.code})", start.type), columns)


def _copy_block(scope: Scope, source: Value, target: Value, size: Value) -> Value:
    kind = target.type
    if not isinstance(kind, Struct):
        raise Untranslatable(f"a value {describe(kind)} is not the address of a record")
    memory.store(scope, memory.Place(memory.pointee(target), kind, kind.name, kind.const), source)
    return Value("", VOID)


def _scratch(skipped: int, scope: Scope, like: Value) -> Value:
    return scope.local_array(like.type, (like.type.length.high, *like.type.inner)[skipped:])


def _call_routine(scope: Scope, routine: Value, arguments: Value) -> Value:
    """Call by name whichever of the routines that the model can hold there it does hold."""
    kind, given = routine.type, scope.parts(arguments)
    if not kind.routines and kind != spanning(0):  # Where the model holds 0, a kernel never calls.
        raise Untranslatable("it calls an address that is not of a compiled routine in the model")
    cases = []
    for address in sorted(kind.routines, key=scope.program.structs.numbers.__getitem__):
        found: Any = definition(address)
        with scope.nested() as lines:
            fitted = [_fit(scope, value, wanted) for value, wanted in zip(given, found.kinds, strict=True)]
            scope.program.call(scope, scope.program.kernel_of(address), fitted)
        cases.append((scope.program.structs.numbers[address], lines))
    if len(cases) == 1:
        scope.lines += cases[0][1]
    elif cases:
        scope.lines.append(f"switch ({text.bare(routine.code)}) {{")
        for number, lines in cases:
            scope.lines += [f"case {number}:", *text.indented([*lines, "break;"])]
        scope.lines += ["default:", "    break;", "}"]
    return Value("", VOID)


def _fit(scope: Scope, value: Value, wanted: type) -> Value:
    """A routine may take a record's address for that of its first field."""
    if not (issubclass(wanted, Record) and wanted._fields):
        return value
    if not isinstance(value.type, Struct):
        raise Untranslatable(f"a value {describe(value.type)} is passed for a record {wanted.__name__}")
    if wanted._fields.keys() <= value.type.by_name.keys():
        return value
    return _fit(scope, memory.record_at(scope, value, 0), wanted)


_BUILT_IN: dict[Any, Callable[..., Value]] = {
    len: length,
    abs: _absolute,
    min: functools.partial(_extreme, min),
    max: functools.partial(_extreme, max),
    int: as_int,
    np.int64: as_int,
    bool: lambda scope, value: arithmetic.truth(value),
    float: lambda scope, value: as_float(value),
    np.float64: lambda scope, value: as_float(value),
    np.float32: lambda scope, value: Value(f"((double)(float){as_float(value).code})", FLOAT),
    math.floor: functools.partial(_rounded, "floor"),
    math.ceil: functools.partial(_rounded, "ceil"),
    math.isfinite: functools.partial(_classify, "isfinite"),
    math.isnan: functools.partial(_classify, "isnan"),
    math.isinf: functools.partial(_classify, "isinf"),
    primitives.items: _items,
    primitives.row: _row,
    primitives.copy_block: _copy_block,
    primitives.address: lambda scope, record: record,
    primitives.call: _call_routine,
    primitives.scratch: functools.partial(_scratch, 0),
    primitives.scratch_row: functools.partial(_scratch, 1),
}
