"""Turn SymPy expressions into the source of a kernel that evaluates them on numbers and intervals."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import sympy as sp

from safeshield.bounds import curves, intervals, kinks, norms
from safeshield.native import Routine, Sizes, cache, generated_routine, math

# All that decides what is generated from a model, but for the file that asks for it.
_SOURCES = cache.source_digest(
    *(
        str(Path(__file__).parents[1] / name)
        for name in ("bounds", "declaration/symbolic.py", "declaration/structure.py", "enclosures")
    )
)

# The interval rule of each function. A number goes through the same rule, as an interval of no width.
_RULES = {
    sp.sin: "intervals.sin",
    sp.cos: "intervals.cos",
    sp.tan: "intervals.tan",
    sp.asin: "intervals.asin",
    sp.acos: "intervals.acos",
    sp.atan: "intervals.atan",
    sp.atan2: "intervals.atan2",
    sp.sinh: "intervals.sinh",
    sp.cosh: "intervals.cosh",
    sp.tanh: "intervals.tanh",
    sp.exp: "intervals.exp",
    sp.log: "intervals.log",
    sp.Abs: "intervals.absolute",
    kinks.Abs: "intervals.absolute",
    sp.Min: "intervals.minimum",
    sp.Max: "intervals.maximum",
    kinks.Lesser: "intervals.minimum",
    kinks.Greater: "intervals.maximum",
    curves.Stop: "curves.stop",
    curves.StopSlope: "curves.stop_slope",
    curves.Ramp: "curves.ramp",
    curves.RampSlope: "curves.ramp_slope",
    norms.Length: "norms.length",
    norms.Cosine: "norms.cosine",
}
# These arise as derivatives of the functions above. They jump, so a user may not write them, and even at
# a number their value is an interval.
_SLOPE_RULES = {
    kinks.Step: "intervals.step",
    kinks.Impulse: "intervals.impulse",
    kinks.Defined: "intervals.zero_if_defined",
    curves.StopBend: "curves.stop_bend",
}
_DIRECT = (sp.sin, sp.cos, sp.atan2)  # worth a direct call on numbers

SUPPORTED = "+ - * / ** sqrt " + " ".join(f.__name__ for f in _RULES if f.__module__.startswith("sympy"))


def first_unsupported(expression: sp.Expr) -> sp.Basic | None:
    """The first part of a user's expression that has no interval rule, if any."""
    for part in sp.preorder_traversal(expression):
        plain = part.is_Symbol or part.is_Add or part.is_Mul or part.is_Pow
        if not (plain or part.func in _RULES or (part.is_Atom and part.is_real and part.is_finite)):
            return part
    return None


class Whole(sp.Function):
    """Its argument, which SymPy may not take apart: a sum is bounded more tightly than its products."""


class Value(NamedTuple):
    """Source text for a number, or for an interval."""

    code: str
    is_interval: bool

    @property
    def pair(self) -> str:
        return self.code if self.is_interval else f"({self.code}, {self.code})"


def numbers(symbols: Iterable[sp.Symbol], field: str) -> dict[sp.Symbol, Value]:
    """Read the symbols from an array of numbers."""
    return {symbol: Value(f"{field}[{i}]", False) for i, symbol in enumerate(symbols)}


def ranges(symbols: Iterable[sp.Symbol], field: str) -> dict[sp.Symbol, Value]:
    """Read the symbols from an array of intervals."""
    return {s: Value(f"intervals.load({field}[{i}])", True) for i, s in enumerate(symbols)}


def entries(field: str, expressions: Iterable[Any]) -> dict[str, Any]:
    """Targets `field[0]`, `field[1]`, ... for the expressions."""
    return {f"{field}[{i}]": expression for i, expression in enumerate(expressions)}


def cells(field: str, matrix: Any) -> dict[str, Any]:
    """Targets `field[i, j]` for a matrix."""
    return {f"{field}[{i}, {j}]": matrix[i, j] for i in range(matrix.rows) for j in range(matrix.cols)}


def routine(write: "Callable[[], Program]", kinds: Sequence[type], sizes: Sizes, text: str) -> Routine:
    """The routine for a program, which `write` is asked for only if the cache has none.

    `kinds` are the types of its arguments, and `text` must hold every expression that it is written from.
    """
    writer = write.__qualname__, cache.source_digest(write.__code__.co_filename)
    return generated_routine(lambda: write().function(), kinds, sizes, repr((_SOURCES, writer, text)))


class Program:
    """The straight-line body of one generated kernel."""

    def __init__(self, *arguments: str) -> None:
        self._header = f"def generated({', '.join(arguments)}):"
        self._lines: list[str] = []
        self._names: dict[str, Value] = {}

    def evaluate(self, targets: Mapping[str, Any], bindings: Mapping[sp.Symbol, Value]) -> None:
        """Store each expression's value in its target. An interval, as at a kink, gives its middle."""
        for target, value in zip(targets, self._values(targets.values(), bindings), strict=True):
            code = f"({value.code}[0] + {value.code}[1]) / 2" if value.is_interval else value.code
            self._lines.append(f"{target} = {code}")

    def enclose(self, targets: Mapping[str, Any], bindings: Mapping[sp.Symbol, Value]) -> None:
        """Store in each target an interval that holds all of its expression's values."""
        for target, value in zip(targets, self._values(targets.values(), bindings), strict=True):
            self._lines.append(f"intervals.store({target}, {value.pair})")

    def function(self) -> Callable[..., None]:
        """The kernel."""
        namespace: dict[str, Any] = {
            "__name__": __name__,
            "math": math,
            "intervals": intervals,
            "curves": curves,
            "norms": norms,
        }
        source = "\n    ".join([self._header, *self._lines, "return"])
        exec(source, namespace)
        namespace["generated"].source = source  # for the export to C, since no file has it
        return namespace["generated"]

    def _values(self, expressions: Iterable[Any], bindings: Mapping[sp.Symbol, Value]) -> list[Value]:
        shared, results = sp.cse([sp.sympify(e) for e in expressions], sp.numbered_symbols(cls=sp.Dummy))
        known = dict(bindings)
        for symbol, expression in shared:
            known[symbol] = self._value(expression, known)
        return [self._value(expression, known) for expression in results]

    def _emit(self, code: str, is_interval: bool) -> Value:
        if code not in self._names:
            self._names[code] = Value(f"t{len(self._names)}", is_interval)
            self._lines.append(f"{self._names[code].code} = {code}")
        return self._names[code]

    def _value(self, node: sp.Expr, known: Mapping[sp.Symbol, Value]) -> Value:
        if node in known:
            return self._emit(*known[node])
        if node.is_Atom:
            return Value(f"({float(node)!r})", False)
        if node.is_Pow:
            return self._power(node, known)
        arguments = [self._value(a, known) for a in node.args]
        if node.func is Whole:
            return arguments[0]
        if node.func in _SLOPE_RULES:
            return self._emit(f"{_SLOPE_RULES[node.func]}({arguments[0].pair})", True)
        if node.is_Add:
            return self._fold(arguments, " + ", "intervals.add", "intervals.shift")
        if node.is_Mul:
            return self._fold(arguments, " * ", "intervals.multiply", "intervals.scale")
        if node.func in _DIRECT and not any(a.is_interval for a in arguments):
            return self._emit(f"math.{node.func.__name__}({', '.join(a.code for a in arguments)})", False)
        if node.func is norms.Cosine and len(arguments) > 2:
            arguments[1:] = [self._value(norms.Length(*node.args[1:]), known)]
        rule = _RULES[node.func]
        result = self._apply(rule, arguments[:2])
        for further in arguments[2:]:
            result = self._apply(rule, [result, further])
        return result

    def _apply(self, rule: str, arguments: Sequence[Value], constant: str = "") -> Value:
        code = f"{rule}({', '.join(a.pair for a in arguments)}{constant})"
        if any(a.is_interval for a in arguments):
            return self._emit(code, True)
        return self._emit(f"{code}[0]", False)

    def _fold(self, terms: list[Value], operator: str, both: str, mixed: str) -> Value:
        plain = [term.code for term in terms if not term.is_interval]
        wide = [term for term in terms if term.is_interval]
        if not wide:
            return self._emit(operator.join(plain), False)
        result = wide[0]
        for term in wide[1:]:
            result = self._apply(both, [result, term])
        return self._apply(mixed, [result], f", {operator.join(plain)}") if plain else result

    def _power(self, node: sp.Pow, known: Mapping[sp.Symbol, Value]) -> Value:
        base = self._value(node.base, known)
        if not node.exp.is_Number or not float(2 * node.exp).is_integer() or not 0 < abs(node.exp) <= 32:
            exponent = self._value(node.exp, known)
            if not exponent.is_interval:
                return self._apply("intervals.real_power", [base], f", {exponent.code}")
            logarithm = self._apply("intervals.log", [base])
            return self._apply("intervals.exp", [self._apply("intervals.multiply", [logarithm, exponent])])
        count = round(abs(2 * float(node.exp)))
        if count % 2:
            base = self._apply("intervals.sqrt", [base])
        else:
            count //= 2
        if count > 1:
            base = self._apply("intervals.whole_power", [base], f", {count}")
        return self._apply("intervals.reciprocal", [base]) if node.exp < 0 else base
