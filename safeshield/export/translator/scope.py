"""The C function that is being written: its lines, its variables, and the conversions between types."""

import ast
import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from safeshield.export.translator import text
from safeshield.export.translator.types import (
    FLOAT,
    Array,
    Float,
    Int,
    Static,
    Struct,
    Tuple,
    Type,
    Untranslatable,
    Value,
    describe,
    is_constant,
    join,
    spanning,
    widen,
)
from safeshield.export.translator.variables import Variables

if TYPE_CHECKING:
    from safeshield.export.translator.program import Program

_PATIENT_PASSES = 3  # after which a range that still grows is given no limit
_SHORT = 16  # Compilers follow each entry of a local array up to this long, and warn unless it starts at 0.


class Unassigned(Exception):
    """A variable is read, and no assignment to it has been met yet."""


def constant(value: Any) -> Value:
    """A number of Python's as a value."""
    code = text.number(value)
    kind = spanning(int(value)) if isinstance(value, int) else FLOAT
    return Value(code if code[0].isalnum() else f"({code})", kind)


def typed(code: str, kind: Type) -> Value:
    """A value, which is a literal if its type allows only one."""
    return Value(constant(kind.low).code, kind) if isinstance(kind, Int) and kind.known else Value(code, kind)


class Scope:
    """One function. Its body is translated again until no variable's type changes."""

    def __init__(self, program: "Program", function: Callable[..., Any], variables: Variables) -> None:
        self.program, self.function, self.variables = program, function, variables
        self.types: dict[Any, Type] = {}  # of each variable, and under "return" of the result
        self.reach: dict[
            Any, int
        ] = {}  # for a loop's variable: the length of an array that each turn indexes
        self._reach_before: dict[Any, int] = {}
        self.passes = 0
        self.settled = False

    def begin(self) -> None:
        """Start another pass."""
        if self.reach != self._reach_before:  # The ranges so far came from loops that seemed longer.
            self._reach_before = dict(self.reach)
            self.types.clear()
            self.passes = 0
        self.passes += 1
        self.settled = True
        self.lines: list[str] = []
        self.declared: dict[str, str] = {}  # the declaration of each local name
        self.effects = 0  # how many stores, and calls that store, have been written
        self.stack = 0  # bytes of local arrays
        self.certain: set[Any] = set()  # the variables of the loops on whose every turn this place is reached
        self.counters: dict[Any, Value] = {}  # the variables that only a loop sets
        self._names: dict[Any, str] = {}
        self._taken: set[str] = set()
        self._used: set[Any] = set()

    def name(self, variable: Any) -> str:
        if variable not in self._names:
            word = variable.arg if isinstance(variable, ast.arg) else variable.id
            self._names[variable] = self.fresh(text.identifier(word))
        return self._names[variable]

    def fresh(self, name: str) -> str:
        """A name that no other variable has."""
        return text.unique(name, self._taken)

    def learn(self, variable: Any, kind: Type) -> Any:
        """Let a variable hold values of a type too, and return its whole type."""
        before = self.types.get(variable)
        after = kind if before is None else join(before, kind)
        if after != before:
            self.types[variable] = widen(before, after) if self.passes > _PATIENT_PASSES else after
            self.settled &= variable not in self._used
        self._used.add(variable)
        return self.types[variable]

    def read(self, variable: Any) -> Value:
        if variable in self.counters:
            return self.counters[variable]
        self._used.add(variable)
        if variable not in self.types:
            raise Unassigned
        return typed(self.name(variable), self.types[variable])

    def write(self, variable: Any, value: Value) -> None:
        kind = self.learn(variable, value.type)
        if not is_constant(kind):
            self.lines.append(f"{self.declare(self.name(variable), kind)} = {self.convert(value, kind)};")

    def declare(self, name: str, kind: Type) -> str:
        zero = "{0}" if self.program.is_compound(kind) else "0"
        self.declared.setdefault(name, f"{self.program.declaration(kind, name)} = {zero};")
        return name

    def hold(self, value: Value, lines: list[str] | None = None) -> Value:
        """The value as it is now, in a variable of its own."""
        if is_constant(value.type):
            return value
        if isinstance(value.type, Tuple) and value.parts:
            return value._replace(parts=tuple(self.hold(part, lines) for part in value.parts))
        name = self.declare(self.fresh("held"), value.type)
        (self.lines if lines is None else lines).append(f"{name} = {self.convert(value, value.type)};")
        return Value(name, value.type)

    def cheap(self, value: Value) -> Value:
        """The value in a form that may be written twice."""
        return value if value.code.replace("_", "").isalnum() else self.hold(value)

    def in_order(self, steps: Sequence[Callable[[], Any]]) -> list[Any]:
        """Evaluate from left to right, as Python does and C need not: an effect comes after earlier reads."""
        values: list[Any] = []
        for step in steps:
            place, effects = len(self.lines), self.effects
            value = step()
            if self.effects != effects:
                before: list[str] = []
                values = [self.hold(earlier, before) for earlier in values]
                self.lines[place:place] = before
            values.append(value)
        return values

    @contextlib.contextmanager
    def nested(self, certain: bool = False) -> Iterator[list[str]]:
        """Collect the lines of an inner block, which unless `certain` may not be run."""
        outer, loops = self.lines, self.certain
        self.lines, self.certain = [], set(loops) if certain else set()
        try:
            yield self.lines
        finally:
            self.lines, self.certain = outer, loops

    def convert(self, value: Value, kind: Any) -> str:
        """The code for a value, where C wants a type that holds its own."""
        given = value.type
        if isinstance(kind, Float) and isinstance(given, Int):
            return text.number(float(given.low)) if given.known else f"(double){value.code}"
        if isinstance(kind, Int) and isinstance(given, Int) and kind.narrow and not given.narrow:
            return f"(int32_t){value.code}"
        if isinstance(kind, Static) or isinstance(given, Static):
            raise Untranslatable(f"{describe(given)} is no value")
        if self.program.is_compound(kind) and (value.parts or self._ctype(given) != self._ctype(kind)):
            pairs = zip(self.parts(value), self.program.part_types(kind), strict=True)
            return f"({self._ctype(kind)}){{{', '.join(self.convert(*pair) for pair in pairs)}}}"
        return text.bare(value.code)

    def parts(self, value: Value) -> Sequence[Value]:
        """The entries of a tuple, or an array's pointer and length."""
        kind = value.type
        if value.parts:
            return value.parts
        if isinstance(kind, Array) and kind.length.known:
            return value, constant(kind.length.low)
        if not isinstance(kind, Tuple | Array):
            raise Untranslatable(f"a value {describe(kind)} cannot be unpacked")
        whole = self.cheap(value).code
        return [typed(f"{whole}.p{k}", part) for k, part in enumerate(self.program.part_types(kind))]

    def local_array(self, like: Array, shape: Sequence[int]) -> Value:
        """An array on the stack."""
        name, count = self.fresh("scratch"), max(1, math.prod(shape))
        cleared = count <= _SHORT and not isinstance(like.item, Struct)
        self.declared[name] = f"{like.storage} {name}[{count}]{' = {0}' * cleared};"
        self.stack += count * self.program.structs.size(like.storage)[0]
        item = like.item
        if like.const and not isinstance(item, Float):
            if isinstance(item, Struct):
                raise Untranslatable("scratch cannot be shaped like the model's records")
            item = Int() if like.storage == "int64_t" else Int(0, 255)
        return Value(name, Array(item, like.storage, spanning(shape[0]), tuple(shape[1:])))

    def _ctype(self, kind: Type) -> str:
        return self.program.declaration(kind, "").strip()
