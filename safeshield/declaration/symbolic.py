"""Reading and differentiating users' SymPy expressions."""

import functools
import operator
import random
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from safeshield.bounds import codegen, kinks
from safeshield.declaration import checks

MOST_SIGNALS = 64  # rows or columns of any matrix: channels, noises, disturbances

_SIGNS = {
    "positive": operator.gt,
    "nonnegative": operator.ge,
    "negative": operator.lt,
    "nonpositive": operator.le,
}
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
    """A finite number of the sign that the symbol declares, since proofs rest on that sign."""
    result = checks.number(f"parameter {symbol}", value)
    for sign, compare in _SIGNS.items():
        if getattr(symbol, f"is_{sign}") and not compare(result, 0):
            raise ValueError(f"parameter {symbol} must be {sign}, as its symbol declares, not {value!r}.")
    return result


def has_declared_sign(symbol: sp.Symbol, values: np.ndarray) -> bool:
    """Whether `parameter_value` would accept all of these."""
    tests = [compare for sign, compare in _SIGNS.items() if getattr(symbol, f"is_{sign}")]
    return bool(np.isfinite(values).all()) and all(compare(values, 0).all() for compare in tests)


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
    return kinks.differentiable(stack).jacobian(variables)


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
