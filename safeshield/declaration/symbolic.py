"""Reading and differentiating users' SymPy expressions."""

import functools
import operator
import random
import types
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from safeshield.bounds import codegen, kinks
from safeshield.declaration import checks, shared

MOST_SIGNALS = 64  # rows or columns of any matrix: channels, noises, disturbances

_FAR = 1e12  # stands for an infinite end: an error set that reaches it is lost
_SIGNS = {
    "positive": operator.gt,
    "nonnegative": operator.ge,
    "negative": operator.lt,
    "nonpositive": operator.le,
    "nonzero": operator.ne,
}
# A float stands for an irrational number as well as for a rational one, so those two are not tested.
_KINDS = ("real", "finite", "zero", "integer", "even", "odd", "prime", "composite")
_REWRITES = {  # SymPy brings these in by itself, as in tan(π/2 − z) = cot(z) and |exp(z)| = exp(re(z)).
    sp.cot: lambda z: sp.cos(z) / sp.sin(z),
    sp.sec: lambda z: 1 / sp.cos(z),
    sp.csc: lambda z: 1 / sp.sin(z),
    sp.re: lambda z: z,
    sp.im: lambda z: sp.Integer(0),
}


def expression(name: str, value: Any) -> sp.Expr:
    """One scalar expression, all of whose functions can be bounded."""
    try:
        result = sp.sympify(value, strict=True)
    except sp.SympifyError:
        result = None
    if not isinstance(result, sp.Expr) or result.is_Matrix:
        raise ValueError(f"{name} must be a SymPy expression or a number, not {value!r}.")
    for function, rewrite in _REWRITES.items():
        result = result.replace(function, rewrite) if result.has(function) else result
    result = result.replace(_is_root_of_square, lambda part: kinks.Abs(part.base.base) ** (2 * part.exp))
    part = codegen.first_unsupported(result)
    if part is not None:
        raise ValueError(
            f"{name} uses {part}, which is unsupported: it has no sound bound here. "
            f"Write it with real, finite numbers and {codegen.SUPPORTED}."
        )
    return result


def _is_root_of_square(part: sp.Basic) -> bool:
    """sqrt(z²) is |z|, but SymPy's derivative of it is undefined at the kink."""
    return bool(part.is_Pow and part.base.is_Pow and part.base.exp == 2 and part.exp.is_Number)


def constraint(name: str, value: Any) -> sp.Expr:
    """An expression that is at least 0 where the constraint holds. It may be given as an inequality."""
    if isinstance(value, bool | sp.logic.boolalg.BooleanAtom):
        raise ValueError(
            f"{name} is just {value}, and no inequality. SymPy decides one at once if a symbol's sign "
            "settles it. Give the expression that must stay at or above 0, as in x - 1 for x >= 1."
        )
    inequality = isinstance(value, sp.GreaterThan | sp.LessThan | sp.StrictGreaterThan | sp.StrictLessThan)
    return expression(name, value.gts - value.lts if inequality else value)


def kinks_of(function: sp.Expr) -> list[tuple[sp.Expr, str]]:
    """Each Abs, Min and Max, outermost first, with what function ≥ 0 asks of its sides.

    That is "all" if each side must hold, "any" if one is enough, and "unknown" if SymPy cannot tell.
    """
    found = []
    for part in sp.preorder_traversal(function):
        if isinstance(part, sp.Abs | sp.Min | sp.Max):
            value = sp.Dummy(nonnegative=True) if isinstance(part, sp.Abs) else sp.Dummy(real=True)
            slope = jacobian([function.xreplace({part: value})], [value])[0]
            slope = -slope if isinstance(part, sp.Min) else slope
            found.append(
                (part, "any" if slope.is_nonnegative else "all" if slope.is_nonpositive else "unknown")
            )
    return found


def kink_advice(function: sp.Expr) -> str:
    """How to state function ≥ 0 without its kinks."""
    kinds = {kind for _, kind in kinks_of(function)}
    each = "give each side a constraint of its own, as barriers.box does"
    cover = (
        "cover what lies between them with barriers.keep_out_polygon or barriers.keep_out. On one axis, "
        "keep only the side on which the plant starts"
    )
    if kinds == {"all"}:
        return f"All its sides must hold, so {each}."
    if kinds == {"any"}:
        return f"One of its sides is enough, as for an obstacle, so {cover}."
    return f"If all its sides must hold, {each}. If one is enough, {cover}."


def matrix(name: str, value: Any, rows: int | None = None) -> sp.ImmutableMatrix:
    """A matrix of such expressions. A flat list is a column."""
    nested = value.tolist() if hasattr(value, "tolist") else value
    table = [
        list(row) if isinstance(row, list | tuple) else [row]
        for row in (nested if isinstance(nested, list | tuple) else [nested])
    ]
    if not table or not table[0] or len({len(row) for row in table}) != 1:
        raise ValueError(f"{name} must have at least one row, and rows of equal length.")
    if max(len(table), len(table[0])) > MOST_SIGNALS:
        raise ValueError(
            f"{name} is {len(table)} by {len(table[0])}; up to {MOST_SIGNALS} each way are supported."
        )
    if rows is not None and len(table) != rows:
        raise ValueError(f"{name} has the wrong shape: it needs {rows} rows, but has {len(table)}.")
    return sp.ImmutableMatrix([[expression(f"{name}[{i}]", e) for e in row] for i, row in enumerate(table)])


def column(name: str, value: Any, rows: int | None = None) -> sp.ImmutableMatrix:
    """A list of such expressions."""
    result = matrix(name, value, rows)
    if result.cols != 1:
        raise ValueError(f"{name} has the wrong shape: it must be a flat list, not {result.shape}.")
    return result


def symbols(name: str, value: Any, most: int) -> tuple[sp.Symbol, ...]:
    """From 1 to `most` symbols."""
    result = tuple(value) if isinstance(value, list | tuple | sp.MatrixBase) else (value,)
    if not 1 <= len(result) <= most:
        raise ValueError(f"{name} has {len(result)} symbols; from 1 to {most} are supported.")
    for item in result:
        if not isinstance(item, sp.Symbol):
            raise ValueError(f"{name} must be SymPy symbols, as from sympy.symbols(...), not {item!r}.")
    return result


def parameter_values(value: Mapping[sp.Symbol, Any] | None, ranged: bool = False) -> dict[sp.Symbol, Any]:
    """A finite number for each named parameter; if they may be `ranged`, or else a pair (low, high)."""
    if not isinstance(value, Mapping | None) or not all(isinstance(key, sp.Symbol) for key in value or {}):
        raise ValueError(f"parameters must map SymPy symbols to numbers, as in {{mass: 1.0}}, not {value!r}.")
    return {
        symbol: _range(symbol, given) if ranged and np.iterable(given) else parameter_value(symbol, given)
        for symbol, given in (value or {}).items()
    }


def _range(symbol: sp.Symbol, value: Any) -> tuple[float, float]:
    if isinstance(value, str) or len(value) != 2:
        raise ValueError(f"parameter {symbol} must be a finite number or a pair (low, high), not {value!r}.")
    low, high = (parameter_value(symbol, end) for end in value)
    if low > high:
        raise ValueError(f"The range of parameter {symbol} is {low:g} to {high:g}: give the low end first.")
    return low, high


def parameter_value(symbol: sp.Symbol, value: float) -> float:
    """A finite number that is what the symbol declares, since SymPy has built on that."""
    result = checks.number(f"parameter {symbol}", value)
    if broken := broken_assumption(symbol, result):
        raise ValueError(f"parameter {symbol} must be {broken}, as its symbol declares, not {value!r}.")
    return result


def broken_assumption(symbol: sp.Symbol, value: float) -> str | None:
    """The first of a symbol's assumptions that a value breaks, as in "positive"."""
    for sign, compare in _SIGNS.items():
        if getattr(symbol, f"is_extended_{sign}") and not compare(value, 0):
            return sign
    for kind in _KINDS if declares_more_than_sign(symbol) else ():
        declared = getattr(symbol, f"is_{kind}")
        if declared is not None and declared != bool(getattr(sp.Rational(value), f"is_{kind}")):
            return kind if declared else f"not {kind}"
    return None


@functools.lru_cache(maxsize=1024)
def declares_more_than_sign(symbol: sp.Symbol) -> bool:
    """Whether a symbol assumes anything that does not hold on the whole of one side of 0."""
    sides = (sp.Symbol("side", positive=True), sp.Symbol("side", negative=True))
    return not any(symbol.assumptions0.items() <= side.assumptions0.items() for side in sides)


def has_declared_sign(symbol: sp.Symbol, values: np.ndarray) -> bool:
    """A quick test that `parameter_value` would accept all of these. If it fails, ask that."""
    tests = [compare for sign, compare in _SIGNS.items() if getattr(symbol, f"is_extended_{sign}")]
    signed = bool(np.isfinite(values).all()) and all(compare(values, 0).all() for compare in tests)
    return signed and not declares_more_than_sign(symbol)


def bounds_over(functions: Sequence[sp.Expr], box: Mapping[sp.Symbol, Any]) -> np.ndarray:
    """A row (low, high) for each function, that holds its values over a box. It is NaN if undefined there.

    The box has a number or a pair (low, high) for each symbol. An end may be infinite.
    """
    program = codegen.Program("box", "result")
    program.enclose(
        codegen.entries("result", functions),
        {symbol: codegen.Value(f"box[{i}]", True) for i, symbol in enumerate(box)},
    )
    spans = [types.SimpleNamespace() for _ in functions]
    ends = [tuple(np.clip([np.min(value), np.max(value)], -_FAR, _FAR)) for value in box.values()]
    with np.errstate(all="ignore"):
        program.function()(ends, spans)
    return np.array([(span.low, span.high) for span in spans], float).reshape(-1, 2)


def require_declared(
    name: str, used: sp.Basic, declared: Collection[sp.Symbol], inputs: Collection[sp.Symbol]
) -> None:
    """Refuse a symbol of `used` that is not in `declared`."""
    for symbol in sorted(used.free_symbols - set(declared), key=str):
        if symbol in inputs:
            raise ValueError(f"{name} depends on the input {symbol}. Write it in states and parameters only.")
        if any(str(symbol) == str(other) for other in declared):
            raise ValueError(
                f"{name} uses a second, undeclared symbol named {symbol}, made with other assumptions "
                "(such as real=True). Make the symbol once and use it everywhere."
            )
        raise ValueError(
            f"{name} uses the undeclared symbol {symbol}. "
            f"List it among the states, or give its value with parameters={{{symbol}: ...}}."
        )


def require_defined(name: str, used: sp.Basic, parameters: Mapping[sp.Symbol, float]) -> None:
    """Refuse values of the parameters that leave a part of `used` undefined at every state."""
    for part in used.atoms(sp.Pow, sp.Function):
        if part.free_symbols and part.free_symbols <= set(parameters):
            values = {symbol: parameters[symbol] for symbol in sorted(part.free_symbols, key=str)}
            if not part.subs(values).is_real:
                given = ", ".join(f"{symbol} = {value:g}" for symbol, value in values.items())
                raise ValueError(f"{name} is undefined with {given}: {part} has no real, finite value.")


def jacobian(functions: Any, variables: Sequence[sp.Symbol]) -> sp.ImmutableMatrix:
    """Derivatives, one row a function, with every value taken as real whatever the symbols' assumptions."""
    return _jacobian(sp.ImmutableMatrix(functions), tuple(variables))


@functools.lru_cache(maxsize=256)
def _jacobian(stack: sp.ImmutableMatrix, variables: tuple[sp.Symbol, ...]) -> sp.ImmutableMatrix:
    kinked = any(part.func in (sp.Abs, sp.Min, sp.Max) for part in shared.parts(stack))
    return shared.jacobian(list(kinks.differentiable(stack) if kinked else stack), variables)


@functools.lru_cache(maxsize=256)
def relative_degree(
    function: sp.Expr,
    states: tuple[sp.Symbol, ...],
    inputs: tuple[sp.Symbol, ...],
    dynamics: sp.ImmutableMatrix,
) -> int | None:
    """The first derivative of the function along the dynamics that depends on an input."""
    gain = jacobian(dynamics, inputs)
    moved = set(inputs)  # Follow the inputs through the dynamics first: derivatives can grow very long.
    for _ in states:
        moved |= {state for state, rate in zip(states, dynamics, strict=True) if rate.free_symbols & moved}
    for degree in range(1, len(states) + 1):
        if not function.free_symbols & moved:
            break
        gradient = jacobian([function], states)
        if not all(map(_is_zero, gradient * gain)):
            return degree
        function = (gradient * dynamics)[0].xreplace(dict.fromkeys(inputs, sp.Integer(0)))
    return None


def _is_zero(value: sp.Expr) -> bool:
    """Whether an expression is identically zero. Only a proof by SymPy gives True."""
    if value.is_number:
        return bool(value.is_zero)
    draw = random.Random(0)
    sample = value.xreplace(
        {s: sp.Float(draw.uniform(0.2, 0.9)) for s in sorted(value.free_symbols, key=str)}
    )
    size = sp.Abs(sample.evalf())
    return not (size.is_Float and size > 1e-9) and sp.simplify(value) == 0


@functools.lru_cache(maxsize=256)
def text(expressions: tuple[Any, ...]) -> str:
    """A text that determines the expressions, to the last digit of each number."""
    return sp.srepr(expressions)


def describe(states: Sequence[sp.Symbol], values: np.ndarray, shown: np.ndarray | None = None) -> str:
    """A state for a message, as "x = 1, v = 0"."""
    pairs = [f"{state} = {value:.4g}" for state, value in zip(states, values, strict=True)]
    return ", ".join(pairs if shown is None else np.array(pairs)[shown])
