"""What the translator knows of a value before the program runs."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

LEAST, MOST = -(2**63), 2**63 - 1
_NARROW = 2**30  # An integer below this is held in 32 bits, with room for a loop to step past its end.


class Untranslatable(ValueError):
    """A kernel does something that has no form in the exported C."""

    line: int | None = None  # within the innermost kernel's source
    kernel: Any = None

    def __str__(self) -> str:
        if self.kernel is None or self.line is None:
            return super().__str__()
        name, line = f"{self.kernel.__module__}.{self.kernel.__name__}", self.kernel.__code__.co_firstlineno
        return f"The kernel {name}, line {line + self.line - 1}, cannot be exported: {super().__str__()}."


@dataclass(frozen=True)
class Float:
    """A double."""


@dataclass(frozen=True)
class Int:
    """An integer from `low` to `high`. A truth value is one from 0 to 1.

    If the model holds routines' addresses in it, `routines` has those. In C, each is a small number.
    """

    low: int = LEAST
    high: int = MOST
    routines: frozenset[int] = frozenset()

    @property
    def known(self) -> bool:
        return self.low == self.high

    @property
    def narrow(self) -> bool:
        """Whether 32 bits hold it, which on a microcontroller is far quicker."""
        return self.low > -_NARROW and self.high < _NARROW


@dataclass(frozen=True)
class Tuple:
    parts: tuple["Type", ...]
    names: tuple[str, ...] = ()  # of a named tuple


@dataclass(frozen=True)
class Array:
    """A pointer to items in row-major order. If its length is not known, that is passed beside it."""

    item: "Type"
    storage: str  # the items' C type
    length: Int
    inner: tuple[int, ...] = ()  # the axes after the first
    const: bool = False


class Member(NamedTuple):
    type: "Type"
    storage: str  # the C type of a number, or of an array's items
    offset: int  # in bytes, in Python's layout


@dataclass(frozen=True)
class Struct:
    """A pointer to a record or a table. Those of the model are `const`."""

    kind: type
    name: str  # in C
    members: tuple[tuple[str, Member], ...]
    const: bool

    @functools.cached_property
    def by_name(self) -> dict[str, Member]:
        return dict(self.members)

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.name, self.members, self.const))

    def __hash__(self) -> int:
        return self._hash


@dataclass(frozen=True)
class Static:
    """A Python object that has no value in C, such as a module, a function or None."""

    value: Any


Type = Float | Int | Tuple | Array | Struct | Static

FLOAT, FLAG, VOID = Float(), Int(0, 1), Static(None)


class Value(NamedTuple):
    """A C expression with no side effect. A tuple, or an array and its length, may be at hand in `parts`."""

    code: str
    type: Any
    parts: tuple["Value", ...] = ()


def spanning(*numbers: int) -> Int:
    """The integers from the least of these to the greatest, as far as 64 bits go."""
    return Int(max(min(numbers), LEAST), min(max(numbers), MOST))


def is_constant(kind: Type) -> bool:
    """Whether the type says all about a value, so that C needs no variable for it."""
    return isinstance(kind, Static) or (isinstance(kind, Int) and kind.known)


def join(first: Any, second: Any) -> Any:
    """The narrowest type that holds the values of both."""
    if first == second:
        return first
    match first, second:
        case Int(), Int():
            low, high = min(first.low, second.low), max(first.high, second.high)
            return Int(low, high, first.routines | second.routines)
        case Int() | Float(), Int() | Float():
            return FLOAT
        case Tuple(), Tuple() if len(first.parts) == len(second.parts):
            return replace(first, parts=tuple(map(join, first.parts, second.parts)))
        case Array(), Array() if (first.storage, first.inner) == (second.storage, second.inner):
            item, length = join(first.item, second.item), join(first.length, second.length)
            return replace(first, item=item, length=length, const=first.const or second.const)
        case Struct(), Struct() if first.name == second.name:
            members = tuple(
                (name, member._replace(type=join(member.type, second.by_name[name].type)))
                for name, member in first.members
            )
            return replace(first, members=members, const=first.const or second.const)
    raise Untranslatable(f"one value would be both {describe(first)} and {describe(second)}")


def widen(before: Any, after: Any) -> Any:
    """`after`, with no limit on each side on which it outgrew `before`. This ends the search for a range."""
    match before, after:
        case Int(), Int():
            low = LEAST if after.low < before.low else after.low
            return replace(after, low=low, high=MOST if after.high > before.high else after.high)
        case Tuple(), Tuple():
            return replace(after, parts=tuple(map(widen, before.parts, after.parts)))
        case Array(), Array() if after.length.low < before.length.low:
            return replace(after, length=Int(0, after.length.high))
    return after


def describe(kind: Type) -> str:
    """A type in a few words, for a message."""
    if isinstance(kind, Struct):
        return f"a record {kind.name}"
    return repr(kind.value) if isinstance(kind, Static) else f"of type {type(kind).__name__.lower()}"
