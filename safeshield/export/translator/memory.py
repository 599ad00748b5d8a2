"""Fields of records, entries and slices of arrays, and stores to them."""

import ast
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from safeshield.export.translator import helpers, text
from safeshield.export.translator.arithmetic import as_float, as_int, binary, extreme, narrowed, truth
from safeshield.export.translator.scope import Scope, constant, typed
from safeshield.export.translator.types import (
    Array,
    Float,
    Int,
    Struct,
    Untranslatable,
    Value,
    describe,
    spanning,
)


class Place(NamedTuple):
    """Something in memory: a number, a record or a whole array."""

    code: str
    type: Any
    storage: str
    const: bool
    field: tuple[str, str] | None = None  # its struct and its name, if it is a member


def member(record: Value, name: str) -> Place:
    struct = record.type
    if not isinstance(struct, Struct) or name not in struct.by_name:
        raise Untranslatable(f"a value {describe(struct)} has no field {name}")
    owner = f"{record.code[1:]}." if record.code.startswith("&") else f"{record.code}->"
    kind, storage, _ = struct.by_name[name]
    return Place(owner + text.identifier(name), kind, storage, struct.const, (struct.name, name))


def pointee(record: Value) -> str:
    return record.code[1:] if record.code.startswith("&") else f"*{record.code}"


def entry(scope: Scope, array: Value, indices: Sequence[Value]) -> Place:
    """`array[indices]`: an item, or with fewer indices than axes, a row."""
    kind = array.type
    if not isinstance(kind, Array) or len(indices) > 1 + len(kind.inner):
        raise Untranslatable(f"a value {describe(kind)} cannot take {len(indices)} indices")
    start, length = scope.parts(array)
    offset, rest = constant(0), kind.inner[len(indices) - 1 :]
    for axis, (index, extent) in enumerate(zip(indices, [length, *map(constant, kind.inner)], strict=False)):
        stride = constant(math.prod(kind.inner[axis:]))
        offset = binary(
            scope, ast.Add(), offset, binary(scope, ast.Mult(), _within(scope, index, extent), stride)
        )
    if rest:
        row = replace(kind, length=spanning(rest[0]), inner=rest[1:])
        return Place(f"({start.code} + {offset.code})", row, kind.storage, kind.const)
    return Place(f"{start.code}[{text.bare(offset.code)}]", kind.item, kind.storage, kind.const)


def _within(scope: Scope, index: Value, length: Value) -> Value:
    """A negative index counts from the end. As in the compiled kernels, none is checked."""
    if not isinstance(index.type, Int):
        raise Untranslatable(f"an index is {describe(index.type)}")
    if index.type.known and index.type.low >= 0:
        return index
    valid = Int(0, max(1, length.type.high - 1))
    if index.type.low >= 0:
        return narrowed(index, valid)
    if index.type.high < 0:
        return narrowed(binary(scope, ast.Add(), index, length), valid)
    index = scope.cheap(narrowed(index, Int(-valid.high - 1, valid.high)))
    return Value(f"({index.code} < 0 ? {index.code} + {length.code} : {index.code})", valid)


def sliced(scope: Scope, array: Value, lower: Value | None, upper: Value | None) -> Value:
    """`array[lower:upper]`."""
    start, length = scope.parts(array)

    def edge(place: Value) -> Value:
        if place.type.low >= 0:
            return scope.cheap(extreme(scope, min, place, length))
        return scope.cheap(scope.program.call(scope, helpers.edge, [place, length]))

    first = constant(0) if lower is None else edge(lower)
    count = binary(scope, ast.Sub(), length if upper is None else edge(upper), first)
    if upper is None:
        count = narrowed(count, spanning(max(0, count.type.low), count.type.high))
    else:
        count = extreme(scope, max, count, constant(0))
    offset = binary(scope, ast.Mult(), first, constant(math.prod(array.type.inner)))
    return with_length(Value(f"({start.code} + {offset.code})", start.type), count)


def with_length(start: Value, length: Value) -> Value:
    """The array of so many items from a pointer."""
    kind = replace(start.type, length=length.type)
    return Value(start.code, kind) if length.type.known else Value("", kind, (start, length))


def record_at(scope: Scope, record: Value, offset: int) -> Value:
    """The record within another that lies so many bytes from its start in Python's layout."""
    for name, inner in reversed(record.type.members):
        if isinstance(inner.type, Struct) and 0 <= inner.offset <= offset:
            found = load(scope, member(record, name))
            return found if inner.offset == offset else record_at(scope, found, offset - inner.offset)
    raise Untranslatable(f"no record lies {offset} bytes into {describe(record.type)}")


def load(scope: Scope, place: Place) -> Value:
    kind = place.type
    if place.field in scope.program.structs.addresses:
        kind = scope.program.structs.addresses[place.field]
        return typed(f"(({scope.program.declaration(kind, '').strip()}){place.code})", kind)
    if isinstance(kind, Struct):
        return Value(f"&{place.code}", kind)
    if place.storage == "float" and isinstance(kind, Float):
        return Value(f"((double){place.code})", kind)
    if isinstance(kind, Int) and place.storage != ("int32_t" if kind.narrow else "int64_t"):
        plain = place.storage in ("bool", "uint8_t")  # C makes an int of these by itself.
        cast = f"(({'int32_t' if kind.narrow else 'int64_t'}){place.code})"
        return typed(place.code if plain else cast, kind)
    return typed(place.code, kind)


def store(scope: Scope, place: Place, value: Value) -> None:
    kind, given = place.type, value.type
    if place.const:
        raise Untranslatable("it writes to the model, which is constant")
    if isinstance(kind, Struct) and isinstance(given, Struct) and kind.name == given.name:
        code = pointee(value)
    elif isinstance(kind, Int) and (isinstance(given, Struct) or (isinstance(given, Int) and given.routines)):
        if not place.field or scope.program.structs.addresses.setdefault(place.field, given) != given:
            raise Untranslatable("an address may be kept only in a field that holds no other")
        code = value.code
    elif isinstance(kind, Float):
        code = "(float)" * (place.storage == "float") + as_float(value).code
    elif place.storage == "bool" and isinstance(kind, Int):
        code = truth(value).code
    elif isinstance(kind, Int):
        code = f"({place.storage})" * (place.storage != "int64_t") + as_int(scope, value).code
    else:
        raise Untranslatable(f"a value {describe(given)} cannot be stored in one {describe(kind)}")
    scope.lines.append(f"{place.code} = {text.bare(code)};")
    scope.effects += 1
