"""Blocks as C structs. A table becomes an array within its record, so C needs no offsets and no casts."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from safeshield.export.translator import text
from safeshield.export.translator.types import (
    FLAG,
    FLOAT,
    Array,
    Int,
    Member,
    Struct,
    Untranslatable,
    spanning,
)
from safeshield.native import Block, Record, Table, raw
from safeshield.native.routines import definition

Contents = dict[str, Any]
"""A record's values by field: numbers, arrays of them, the contents of records, and lists of those."""

_STORAGE = {"f8": "double", "f4": "float", "b1": "bool"} | {
    f"{sign}{size}": f"{'u' * (sign == 'u')}int{8 * size}_t" for sign in "iu" for size in (1, 2, 4, 8)
}
_BYTES = {name: int(code[1]) for code, name in _STORAGE.items()}
_WIDTH = 110


def contents(kind: type[Record], data: np.ndarray) -> Contents:
    """What a record holds. A table is a record too: its `item`, its `length`, and any other extents."""
    found: Contents = {}
    for name, field in kind._fields.items():
        value = data[name]
        if field.form == "record":
            found[name] = contents(field.kind, value)
        elif _is_table(field):
            rows = raw(Table(field.kind, value))
            found[name] = {"item": _entries(field.kind, rows), "length": np.int64(len(rows))}
            found[name] |= {extent: value[extent][()] for extent in (value.dtype.names or ())[2:]}
        else:
            found[name] = value[()] if field.form == "scalar" else _entries(field.kind, value)
    return found


def _is_table(field: Any) -> bool:
    return field.form not in ("scalar", "record", "numbers", "items")


def _entries(kind: Any, rows: np.ndarray) -> Any:
    if not issubclass(kind, Record):
        return rows.ravel()
    return [contents(kind, rows[(*place, ...)]) for place in np.ndindex(rows.shape)]


class Structs:
    """The structs of one program. Records of one class and shape share one."""

    def __init__(self, prefix: str, taken: set[str]) -> None:
        self._prefix, self._taken = prefix, taken
        self._named: dict[Any, str] = {}
        self._first: dict[str, Struct] = {}  # by name, each after those that it holds
        self.addresses: dict[Any, Any] = {}
        """By struct and field: the type of the record or routine whose address a kernel keeps there."""
        self.numbers: dict[int, int] = {}
        """The small number that stands for each routine's address."""

    def of_block(self, block: Block, const: bool) -> tuple[Struct, Contents]:
        """A block's type and values. The blocks that extend it are its last members."""
        values = contents(block.kind, raw(block.first))
        members = self._members(block.kind, block.rows.dtype, [values], const)
        for count, (part, offset) in enumerate(block.parts, 1):
            name, view = f"part_{count}", block.part(part.kind, part.sizes, offset)
            view.parts = part.parts
            struct, values[name] = self.of_block(view, const)
            members[name] = Member(struct, struct.name, offset)
        return self._struct(block.kind, block.kind.__name__, members, const), values

    def _members(self, kind: Any, dtype: Any, each: Sequence[Contents], const: bool) -> dict[str, Member]:
        """The types that fit `each` of the records that lie at one place of a block's tree."""
        members = {}
        for name, field in kind._fields.items():
            (inner, offset), values = dtype.fields[name], [record[name] for record in each]
            found: Any
            if _is_table(field):
                found = self._table(field.kind, inner["item"].base, inner.names[2:], values, const)
                storage = found.name
            elif inner.shape:
                found = self._array(field.kind, inner.base, inner.shape, values, const)
                storage = found.storage
            else:
                found, storage = self._item(field.kind, inner, values, const)
            members[name] = Member(found, storage, offset)
        return members

    def _table(self, kind: Any, dtype: Any, extents: Any, each: Sequence[Contents], const: bool) -> Struct:
        """It has room for the longest of them. No kernel changes an extent, so their ranges are known."""
        members = {
            name: Member(spanning(*[int(table[name]) for table in each] or [0]), "int32_t", -1)
            for name in ("length", *extents)
        }
        room: Any = members["length"].type
        items = self._array(kind, dtype, (room.high,), [table["item"] for table in each], const)
        members["item"] = Member(items, items.storage, -1)
        return self._struct(Table, f"{kind.__name__}_table", members, const)

    def _array(self, kind: Any, dtype: Any, shape: Any, each: Sequence[Any], const: bool) -> Array:
        plain = dtype.kind == "f"
        item, storage = self._item(kind, dtype, [] if plain else [v for rows in each for v in rows], const)
        return Array(item, storage, spanning(shape[0]), shape[1:], const)

    def _item(self, kind: Any, dtype: Any, values: Sequence[Any], const: bool) -> tuple[Any, str]:
        if dtype.names:
            struct = self._struct(kind, kind.__name__, self._members(kind, dtype, values, const), const)
            return struct, struct.name
        storage = _STORAGE.get(dtype.str[1:])
        if storage is None:
            raise Untranslatable(f"a field of type {dtype} has no form in C")
        if dtype.kind == "f":
            return FLOAT, storage
        if not (const and values):
            return FLAG if dtype.kind == "b" else spanning(np.iinfo(dtype).min, np.iinfo(dtype).max), storage
        routines = sorted({int(v) for v in values if _is_routine(int(v))}, key=[*map(int, values)].index)
        for address in routines:
            self.numbers.setdefault(address, len(self.numbers) + 1)
        numbers = [self.numbers.get(int(value), int(value)) for value in values]
        return Int(min(numbers), max(numbers), frozenset(routines)), storage

    def _struct(self, kind: type, label: str, members: dict[str, Member], const: bool) -> Struct:
        shape = kind, *((name, m.storage, _count(m.type)) for name, m in members.items())
        if shape not in self._named:
            self._named[shape] = text.unique(f"{self._prefix}_{label.strip('_')}", self._taken)
        struct = Struct(kind, self._named[shape], tuple(members.items()), const)
        self._first.setdefault(struct.name, struct)
        return struct

    def held_by(self, *roots: Struct) -> list[str]:
        """The names of these structs and of all that they hold, each after its own members."""
        reached = [root.name for root in roots]
        for name in reached:
            reached += [m.storage for _, m in self._first[name].members if m.storage in self._first]
        return [name for name in self._first if name in reached]

    def definition(self, name: str) -> str:
        lines = []
        for field, member in self._first[name].members:
            storage, count = f"{member.storage} ", _count(member.type)
            if isinstance(pointed := self.addresses.get((name, field)), Struct):
                storage = "const void *" if pointed.const else "void *"
            lines.append(f"{storage}{text.identifier(field)}{f'[{count}]' if count else ''};")
        return "\n".join(["typedef struct {", *text.indented(lines or ["char unused;"]), f"}} {name};"])

    def size(self, name: str) -> tuple[int, int]:
        """The bytes and alignment of a C type, where each number is aligned to its size."""
        if name in _BYTES:
            return _BYTES[name], _BYTES[name]
        end, widest = 0, 1
        for _, member in self._first[name].members:
            size, alignment = self.size(member.storage)
            end = -(-end // alignment) * alignment + size * (_count(member.type) or 1)
            widest = max(widest, alignment)
        return max(1, -(-end // widest) * widest), widest

    def initialiser(self, kind: Any, value: Any) -> list[str]:
        """The lines that give a constant its values."""
        if isinstance(kind, Struct):
            entries = []
            for name, member in kind.members:
                first, *rest = self.initialiser(member.type, value[name])
                entries.append([f".{text.identifier(name)} = {first}", *rest])
            return _braced(entries or [["0"]])
        if not isinstance(kind, Array):
            return [self._literal(value)]
        if isinstance(kind.item, Struct):
            return _braced([self.initialiser(kind.item, item) for item in value] or [_zero(kind.item)])
        words = ", ".join(map(self._literal, value)) or "0"
        return _braced([textwrap.wrap(words, _WIDTH - 20, break_on_hyphens=False)])

    def assignments(self, kind: Any, value: Any, place: str) -> Iterator[str]:
        """The statements that give a zeroed variable its values."""
        if isinstance(kind, Struct):
            for name, member in kind.members:
                yield from self.assignments(member.type, value[name], f"{place}.{text.identifier(name)}")
        elif isinstance(kind, Array):
            for k in range(len(value)) if isinstance(kind.item, Struct) else np.flatnonzero(value):
                yield from self.assignments(kind.item, value[k], f"{place}[{k}]")
        elif value != 0 and not (isinstance(kind, Int) and kind.known):
            yield f"{place} = {self._literal(value)};"

    def _literal(self, value: Any) -> str:
        plain = value.item()
        return text.number(plain if isinstance(plain, float) else self.numbers.get(int(plain), int(plain)))


def _is_routine(value: int) -> bool:
    """Interpreted routines have small negative numbers for addresses, which any field might hold."""
    return value > 0 and definition(value) is not None


def _count(kind: Any) -> int:
    """How many items a member has in C, where no array is empty. 0 if it is no array."""
    return max(1, kind.length.high * math.prod(kind.inner)) if isinstance(kind, Array) else 0


def _zero(kind: Any) -> list[str]:
    """Zeros, with as many braces as a compiler wants to see."""
    if isinstance(kind, Struct) and kind.members:
        name, member = kind.members[0]
        return [f"{{.{text.identifier(name)} = {_zero(member.type)[0]}}}"]
    if isinstance(kind, Array):
        return [f"{{{_zero(kind.item)[0]}}}"]
    return ["{0}" if isinstance(kind, Struct) else "0"]


def _braced(entries: list[list[str]]) -> list[str]:
    if (
        all(len(entry) == 1 for entry in entries)
        and sum(len(entry[0]) + 2 for entry in entries) < _WIDTH - 30
    ):
        return ["{" + ", ".join(entry[0] for entry in entries) + "}"]
    return ["{", *text.indented([line for *lines, last in entries for line in (*lines, f"{last},")]), "}"]
