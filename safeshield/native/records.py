"""Records: classes of typed fields, from which NumPy's and Numba's layouts are derived."""

import ctypes
import functools
import inspect
import math
import typing
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

Sizes = Mapping[str, Any]
"""The value of each size that a record's fields name, such as {"states": 6}.

If the items of a table hold tables themselves, its size is a list, with further sizes for each item.
"""

Floats = Annotated[np.ndarray, np.float64]
Singles = Annotated[np.ndarray, np.float32]
Ints = Annotated[np.ndarray, np.int64]
Flags = Annotated[np.ndarray, np.uint8]  # 0 or 1: Numba has no array of bool within a record

_Item = TypeVar("_Item")
_Kind = TypeVar("_Kind", bound="Record")
_CACHE_LINE = 64  # bytes
_STORED_APART = ("table", "grid")  # the forms of field whose contents follow the record

Out = Annotated[_Item, "written"]
"""Marks an argument that a kernel writes, and may read too. A kernel that uses it only reads the others."""


class _Shape(tuple):
    """What `array` and `table` leave in a class body."""


def array(*shape: str | int) -> Any:
    """Declare a field as an array. Each extent is a number, or the name of a size."""
    return _Shape(shape)


def table(length: str) -> Any:
    """Declare a field as a `Table`, whose length is the size of this name."""
    return _Shape((length,))


def grid(rows: str, columns: str) -> Any:
    """Declare a field as a `Grid`, whose shape is the sizes of these names."""
    return _Shape((rows, columns))


class Items(Generic[_Item]):
    """An array of records. In Python, `raw` gives NumPy's view of it."""

    def __init__(self, kind: type[_Item], data: np.ndarray) -> None:
        self._kind: Any = kind
        self._data: Any = data
        self.shape = data.shape

    def __len__(self) -> int:
        return len(self._data)

    @typing.overload
    def __getitem__(self, index: int | tuple[int, ...]) -> _Item: ...
    @typing.overload
    def __getitem__(self, index: slice) -> "Items[_Item]": ...
    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Items(self._kind, self._data[index])
        place = index if isinstance(index, tuple) else (index,)
        if min(place) < 0:
            raise IndexError(f"index {index} is negative")
        return self._kind(self._data[(*place, ...)])

    def __setitem__(self, index: int, value: _Item) -> None:
        raw(self[index])[...] = raw(value)  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[_Item]:
        return (self[i] for i in range(len(self)))


class Table(Generic[_Item]):
    """Records or numbers, as many as are needed. Read it with `items`.

    Its length is no part of the record's type, so one routine serves every length. The items lie later in
    the same block, at a stored distance, which a copy of the block keeps true.
    """

    def __init__(self, kind: type[_Item], data: np.ndarray) -> None:
        self._kind, self._data, self._extent, self._seen = kind, data, data["extent"], b""

    @property
    def _items(self) -> Any:
        if self._extent.tobytes() != self._seen:  # A view by address may outlive its block, and meet another.
            (offset, length), self._seen = self._extent.tolist(), self._extent.tobytes()
            rows = _view(self._data.ctypes.data + offset, self._data.dtype["item"].base, length, self._data)
            self._view = Items(self._kind, rows) if issubclass(self._kind, Record) else rows
        return self._view


class Grid(Table[float]):
    """A matrix of any shape: a table that holds its rows in turn. Read it with `row`, or `raw`."""

    @property
    def rows(self) -> int:
        return int(self._data["rows"])

    @property
    def columns(self) -> int:
        return int(self._data["columns"])


class _Field(NamedTuple):
    form: str  # "scalar", "record", "numbers", "items", "table" or "grid"
    kind: Any
    shape: tuple[str | int, ...]


class Record:
    """Fields with a fixed layout. In Python an instance is a view of a block; in a kernel, a pointer.

    A field is a `float`, `int`, `bool`, NumPy scalar type or another record; an `array` of `Floats`,
    `Singles`, `Ints`, `Flags` or `Items[...]`; a `Table[...]`; or a `Grid`.

    >>> class Body(Record):
    ...     position: Floats = array("axes")
    ...     steps: int
    >>> body = Block(Body, {"axes": 3}).first
    >>> body.steps += 1
    >>> body.position.shape, int(body.steps)
    ((3,), 1)
    """

    _fields: ClassVar[dict[str, _Field]] = {}
    _data: np.ndarray

    def __init_subclass__(cls) -> None:
        cls._fields = dict(cls._fields)
        hints = typing.get_type_hints(cls, include_extras=True)
        for name in inspect.get_annotations(cls):
            shape = vars(cls).get(name, ())
            if name in vars(cls):
                delattr(cls, name)
            cls._fields[name] = _field(hints[name], tuple(shape))

    def __init__(self, data: np.ndarray) -> None:
        vars(self)["_data"] = data

    if not TYPE_CHECKING:  # mypy would take these to allow any name

        def __getattr__(self, name):
            if name not in self._fields:
                raise AttributeError(f"{type(self).__name__} has no field {name!r}")
            (form, kind, _), data = self._fields[name], self._data[name]
            if form == "scalar":
                return data[()]
            view = data if form == "numbers" else kind(data) if form == "record" else _VIEWS[form](kind, data)
            vars(self)[name] = view
            return view

        def __setattr__(self, name, value):
            if name not in self._fields:
                raise AttributeError(f"{type(self).__name__} has no field {name!r}")
            self._data[name] = value._data if isinstance(value, Record) else value


_VIEWS = {"items": Items, "table": Table, "grid": Grid}


def _field(hint: Any, shape: tuple[str | int, ...]) -> _Field:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if hint is Grid:
        return _Field("grid", float, shape)
    if origin is Annotated:
        return _Field("numbers", arguments[1], shape)
    if origin in (Items, Table):
        item = np.uint8 if arguments[0] is bool else arguments[0]
        return _Field("items" if origin is Items else "table", item, shape)
    return _Field("record" if issubclass(hint, Record) else "scalar", hint, ())


def raw(view: Record | Items | Table | np.ndarray) -> np.ndarray:
    """In Python, the NumPy array behind a view, to read or write many entries at once."""
    if isinstance(view, Grid):
        return view._items.reshape(view.rows, view.columns)
    if isinstance(view, Table):
        view = view._items
    return view if isinstance(view, np.ndarray) else view._data


def layout(kind: Any, sizes: Sizes) -> np.dtype:
    """The NumPy type of a record or a scalar."""
    return _layout(kind, tuple(sizes[name] for name in _size_names(kind)))


@functools.cache
def _size_names(kind: Any) -> tuple[str, ...]:
    """The sizes on which a type's layout depends."""
    names: set[str] = set()
    for field in getattr(kind, "_fields", {}).values():
        names.update(_size_names(field.kind))
        if field.form not in _STORED_APART:
            names.update(size for size in field.shape if isinstance(size, str))
    return tuple(sorted(names))


@functools.cache
def _layout(kind: Any, values: tuple[int, ...]) -> np.dtype:
    if not issubclass(kind, Record):
        return np.dtype(np.int64 if kind is int else kind)
    sizes: dict[Any, int] = dict(zip(_size_names(kind), values, strict=True))
    fields: list[Any] = []
    for name, field in kind._fields.items():
        item = layout(field.kind, sizes)
        if field.form in _STORED_APART:  # `item` takes no room: it tells the compiler the type
            header: list[Any] = [("extent", np.int64, 2), ("item", item, (0,))]
            if field.form == "grid":
                header += [("rows", np.int64), ("columns", np.int64)]
            fields.append((name, np.dtype(header, align=True)))
        else:
            fields.append((name, item, tuple(sizes.get(size, size) for size in field.shape)))
    return np.dtype(fields or [("unused", np.int64)], align=True)


def view_at(kind: type[_Kind], dtype: np.dtype, address: int) -> _Kind:
    """The record at an address."""
    return kind(_view(address, dtype, 1, owner=None)[0, ...])


def _view(address: int, dtype: np.dtype, count: int, owner: object) -> np.ndarray:
    memory: Any = (ctypes.c_char * (dtype.itemsize * count)).from_address(address)
    memory.owner = owner  # keeps it alive
    return np.ndarray(count, dtype, memory)


def _place_tables(kind: Any, sizes: Sizes, start: int, end: int, headers: dict[int, list]) -> int:
    """Find room, from byte `end` on, for the tables of the record at byte `start`. Returns the new end.

    It adds to `headers` the words that describe each table, by the byte at which the table is declared.
    """
    places: Any = layout(kind, sizes).fields
    for name, field in kind._fields.items():
        declared = start + places[name][1]
        if field.form == "record":
            end = _place_tables(field.kind, sizes, declared, end, headers)
        elif field.form in _STORED_APART:
            shape = [sizes[str(size)] for size in field.shape]
            sizes_of_items = shape[0] if isinstance(shape[0], list) else []
            shape = [len(size) if isinstance(size, list) else size for size in shape]
            length = math.prod(shape)
            headers[declared] = [end - declared, length, *(shape if field.form == "grid" else ())]
            first = end
            stride = layout(field.kind, sizes).itemsize
            end += _rounded(length * stride)
            for i, own in enumerate(sizes_of_items if issubclass(field.kind, Record) else ()):
                end = _place_tables(field.kind, {**sizes, **own}, first + i * stride, end, headers)
    return end


def _rounded(size: int, unit: int = 8) -> int:
    return -(-size // unit) * unit


def _zeros(count: int, size: int) -> np.ndarray:
    """Rows that each start a cache line, so that threads working on neighbours do not share one."""
    stride = _rounded(size, _CACHE_LINE)
    memory = np.zeros(count * stride + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + count * stride].reshape(count, stride)[:, :size]


class Block(Generic[_Kind]):
    """Zeroed memory for a record with its tables, or for many, one a row. It can be copied and pickled.

    Attributes:
        first: The first record.
        rows: All of them as a structured NumPy array.
        memory: Their bytes, a row each. Assigning one row to another copies a record with its tables.
        address: Where the first lies, for as long as the block lives.
        stride: The bytes from one to the next.
        parts: The blocks that `extended` put after the record, each with its offset.
    """

    def __init__(self, kind: type[_Kind], sizes: Sizes, memory: np.ndarray | None = None) -> None:
        dtype = layout(kind, sizes)
        if memory is None:
            headers: dict[int, list] = {}
            memory = _zeros(1, _place_tables(kind, sizes, 0, _rounded(dtype.itemsize), headers))
            words = memory[0].view(np.int64)
            for place, header in headers.items():
                words[place // 8 : place // 8 + len(header)] = header
        self.kind, self.sizes, self.memory = kind, sizes, memory
        self.rows = memory[:, : dtype.itemsize].view(dtype)[:, 0]
        self.address: int = memory.ctypes.data
        self.stride: int = memory.strides[0]
        self.first: _Kind = self[0]
        self.parts: list[tuple[Block, int]] = []

    def __len__(self) -> int:
        return len(self.memory)

    def __getitem__(self, row: int) -> _Kind:
        return self.kind(self.rows[row, ...])

    def repeat(self, count: int) -> "Block[_Kind]":
        """A new block of `count` copies of the first record."""
        new = _filled(self.kind, self.sizes, np.broadcast_to(self.memory[0], (count, self.memory.shape[1])))
        new.parts = list(self.parts)
        return new

    def extended(self, *others: "Block") -> "tuple[Block[_Kind], list[int]]":
        """A new block in which the other blocks' records follow this one's, and the offset of each."""
        parts = [block.memory for block in (self, *others)]
        offsets = np.cumsum([part.shape[1] for part in parts])[:-1]
        new = _filled(self.kind, self.sizes, np.hstack(parts))
        new.parts = [*self.parts, *zip(others, offsets.tolist(), strict=True)]
        return new, offsets.tolist()

    def part(self, kind: type[Record], sizes: Sizes, offset: int) -> "Block[Any]":
        """A view of the records that `extended` put at an offset."""
        return Block(kind, sizes, self.memory[:, offset:])

    def column(self, *path: str) -> np.ndarray:
        """A view of one table in every record, of shape (records, length). `path` names the fields to it."""
        declared = self.rows
        for name in path:
            declared = declared[name]
        (offset, length), item = declared["extent"][0], declared.dtype["item"].base
        start = declared.ctypes.data - self.address + offset
        return self.memory[:, start : start + length * item.itemsize].view(item)

    def __reduce__(self) -> tuple[Any, ...]:
        return _filled, (self.kind, dict(self.sizes), self.memory)


def _filled(kind: type[_Kind], sizes: Sizes, contents: np.ndarray) -> Block[_Kind]:
    memory = _zeros(*contents.shape)
    memory[:] = contents
    return Block(kind, sizes, memory)
