"""Operators on numbers, with Python's meaning, and the range of each integer result."""

import ast
import itertools
import operator
from typing import Any

from safeshield.export.translator import helpers
from safeshield.export.translator.scope import Scope, constant, typed
from safeshield.export.translator.types import (
    FLAG,
    FLOAT,
    Float,
    Int,
    Untranslatable,
    Value,
    describe,
    join,
    spanning,
)

_PLAIN = {ast.Add: ("+", operator.add), ast.Sub: ("-", operator.sub), ast.Mult: ("*", operator.mul)}
_BITWISE = {ast.BitAnd: ("&", operator.and_), ast.BitOr: ("|", operator.or_), ast.BitXor: ("^", operator.xor)}
_ORDERS = {
    ast.Lt: ("<", operator.lt),
    ast.LtE: ("<=", operator.le),
    ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge),
    ast.Eq: ("==", operator.eq),
    ast.NotEq: ("!=", operator.ne),
}


def as_float(value: Value) -> Value:
    if isinstance(value.type, Float):
        return value
    _require_number(value)
    return constant(float(value.type.low)) if value.type.known else Value(f"((double){value.code})", FLOAT)


def as_int(scope: Scope, value: Value) -> Value:
    """`int`."""
    if isinstance(value.type, Int):
        return value
    return Value(f"((int64_t){scope.program.call(scope, helpers.castable, [value]).code})", Int())


def narrowed(value: Value, kind: Int) -> Value:
    """An integer that is known to lie in a range."""
    if value.type.narrow != kind.narrow:
        return typed(f"(({'int32_t' if kind.narrow else 'int64_t'}){value.code})", kind)
    return typed(value.code, kind)


def truth(value: Value) -> Value:
    """`bool`."""
    if isinstance(value.type, Int) and value.type.low >= 0 and value.type.high <= 1:
        return value
    return compare(ast.NotEq(), value, constant(0))


def compare(order: ast.cmpop, left: Value, right: Value) -> Value:
    _require_number(left, right)
    if type(order) not in _ORDERS:
        raise Untranslatable(f"the comparison {type(order).__name__} has no form in C")
    symbol, holds = _ORDERS[type(order)]
    if isinstance(left.type, Float) or isinstance(right.type, Float):
        return Value(f"({as_float(left).code} {symbol} {as_float(right).code})", FLAG)
    least, most = left.type.low - right.type.high, left.type.high - right.type.low
    if left.code == right.code:
        least = most = 0
    outcomes = [int(holds(difference, 0)) for difference in (least, most, min(max(least, 0), most))]
    return typed(f"({left.code} {symbol} {right.code})", spanning(*outcomes))


def binary(scope: Scope, operation: ast.operator, left: Value, right: Value) -> Value:
    _require_number(left, right)
    whole = isinstance(left.type, Int) and isinstance(right.type, Int)
    match operation:
        case ast.Pow():
            return _power(scope, left, right)
        case ast.Div():
            return Value(f"({as_float(left).code} / {as_float(right).code})", FLOAT)
        case ast.Add() | ast.Sub() | ast.Mult() if whole:
            return _plain(*_PLAIN[type(operation)], left, right)
        case ast.Add() | ast.Sub() | ast.Mult():
            return Value(
                f"({as_float(left).code} {_PLAIN[type(operation)][0]} {as_float(right).code})", FLOAT
            )
        case ast.Mod() | ast.FloorDiv() if whole:
            return _divide(scope, isinstance(operation, ast.Mod), left, right)
        case ast.Mod():
            divisor = scope.cheap(as_float(right))
            rest = Value(f"fmod({as_float(left).code}, {divisor.code})", FLOAT)
            return scope.program.call(scope, helpers.modulo, [rest, divisor])
        case ast.BitAnd() | ast.BitOr() | ast.BitXor() if whole:
            return _bitwise(*_BITWISE[type(operation)], left, right)
        case ast.LShift() | ast.RShift() if whole and right.type.known:
            scaling = ast.Mult() if isinstance(operation, ast.LShift) else ast.FloorDiv()
            return binary(scope, scaling, left, constant(2**right.type.low))
    raise Untranslatable(f"the operator {type(operation).__name__} has no form in C for these operands")


def extreme(scope: Scope, choose: Any, left: Value, right: Value) -> Value:
    """`min` or `max` of two numbers."""
    _require_number(left, right)
    if isinstance(left.type, Float) or isinstance(right.type, Float):
        helper = helpers.lesser if choose is min else helpers.greater
        return scope.program.call(scope, helper, [as_float(left), as_float(right)])
    kind = spanning(choose(left.type.low, right.type.low), choose(left.type.high, right.type.high))
    order = ast.LtE() if choose is min else ast.GtE()
    if (settled := compare(order, left, right).type).known:
        return narrowed(left if settled.low else right, kind)
    left, right = scope.cheap(left), scope.cheap(right)
    code = f"({compare(order, left, right).code} ? {left.code} : {right.code})"
    return narrowed(Value(code, join(left.type, right.type)), kind)


def _plain(symbol: str, apply: Any, left: Value, right: Value) -> Value:
    neutral = spanning(1 if symbol == "*" else 0)
    if right.type == neutral:
        return left
    if left.type == neutral and symbol != "-":
        return right
    ends = itertools.product((left.type.low, left.type.high), (right.type.low, right.type.high))
    return _sized(symbol, left, right, spanning(*itertools.starmap(apply, ends)))


def _sized(symbol: str, left: Value, right: Value, kind: Int) -> Value:
    """Compute in 64 bits unless 32 hold the operands and the result."""
    if left.type.narrow and right.type.narrow:
        return typed(f"({'' if kind.narrow else '(int64_t)'}{left.code} {symbol} {right.code})", kind)
    return narrowed(Value(f"({left.code} {symbol} {right.code})", Int()), kind)


def _bitwise(symbol: str, apply: Any, left: Value, right: Value) -> Value:
    first, second = left.type, right.type
    if (first.known and second.known) or (
        min(first.low, second.low) >= 0 and max(first.high, second.high) <= 1
    ):
        ends = itertools.product((first.low, first.high), (second.low, second.high))
        kind = spanning(*itertools.starmap(apply, ends))
    elif min(first.low, second.low) >= 0:
        kind = spanning(0, 2 ** max(first.high, second.high).bit_length() - 1)
    else:
        kind = Int()
    # A cast keeps compilers from asking whether && or || was meant.
    return _sized(symbol, left._replace(code=f"(int){left.code}") if first == FLAG else left, right, kind)


def _divide(scope: Scope, remainder: bool, left: Value, right: Value) -> Value:
    """% or // of integers. As in the compiled kernels, a divisor of 0 gives 0."""
    first, second = left.type, right.type
    if second == spanning(0):
        return constant(0)
    if first.known and second.known:
        return constant(first.low % second.low if remainder else first.low // second.low)
    largest = max(-first.low, first.high)
    if first.low >= 0 and second.low > 0:
        quotients = spanning(first.low // second.high, first.high // second.low)
        rests = spanning(0, min(first.high, second.high - 1))
        return _sized("%" if remainder else "/", left, right, rests if remainder else quotients)
    left, right = scope.cheap(left), scope.cheap(right)

    def truncated(symbol: str, size: int) -> Value:
        value = _sized(symbol, left, right, spanning(-size, size))
        return value if second.low > 0 else value._replace(code=f"({right.code} ? {value.code} : 0)")

    rest = truncated("%", largest)
    if remainder:
        result = scope.program.call(scope, helpers.modulo, [rest, right])
        return narrowed(result, spanning(min(0, second.low + 1), max(0, second.high - 1)))
    return scope.program.call(scope, helpers.floored, [truncated("/", largest), rest, right])


def _power(scope: Scope, base: Value, exponent: Value) -> Value:
    if isinstance(exponent.type, Float):
        return Value(f"pow({as_float(base).code}, {exponent.code})", FLOAT)
    if exponent.type == spanning(2):
        base = scope.cheap(base)
        return binary(scope, ast.Mult(), base, base)
    if isinstance(base.type, Float):
        return scope.program.call(scope, helpers.power, [base, exponent])
    if base.type.known and exponent.type.known and exponent.type.low >= 0:
        return constant(base.type.low**exponent.type.low)
    raise Untranslatable("a power of an integer has no form in C: make its base a float")


def _require_number(*values: Value) -> None:
    for value in values:
        if not isinstance(value.type, Int | Float):
            raise Untranslatable(f"a value {describe(value.type)} is no number")
