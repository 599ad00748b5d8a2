"""Expressions. A call that has effects becomes a statement, so the C expression that is left has none."""

import ast
import builtins
import enum
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from safeshield.export.translator import arithmetic, calls, memory, text
from safeshield.export.translator.arithmetic import truth
from safeshield.export.translator.memory import Place
from safeshield.export.translator.scope import Scope, constant, typed
from safeshield.export.translator.types import (
    FLAG,
    Array,
    Float,
    Int,
    Static,
    Struct,
    Tuple,
    Untranslatable,
    Value,
    is_constant,
    join,
)

_Later = Callable[[], Value]


def evaluate(scope: Scope, node: ast.expr) -> Value:
    match node:
        case ast.Constant(literal):
            return _from_python(literal)
        case ast.Name(name) if name in scope.variables.local:
            return scope.read(scope.variables.of(node))
        case ast.Name(name):
            return _from_python(_look_up(scope.function, name))
        case ast.Tuple(parts):
            return calls.pack(each(scope, parts))
        case ast.Attribute(owner, name):
            return _attribute(scope, evaluate(scope, owner), name)
        case ast.Subscript(owner, ast.Slice(lower, upper, None)):
            array, *ends = each(scope, [owner, *(end for end in (lower, upper) if end)])
            return memory.sliced(scope, array, ends[0] if lower else None, ends[-1] if upper else None)
        case ast.Subscript():
            found = _subscript(scope, node)
            return memory.load(scope, found) if isinstance(found, Place) else found
        case ast.BinOp(left, operation, right):
            return operate(scope, operation, *each(scope, [left, right]))
        case ast.UnaryOp(ast.Not(), operand):
            return _negated(test(scope, operand))
        case ast.UnaryOp(ast.USub(), operand):
            value = evaluate(scope, operand)
            if isinstance(value.type, Float):
                return Value(f"(-{value.code})", value.type)
            return arithmetic.binary(scope, ast.Sub(), constant(0), value)
        case ast.UnaryOp(ast.UAdd(), operand):
            return evaluate(scope, operand)
        case ast.Compare(left, [ast.In()], [options]):
            return _is_among(scope, *each(scope, [left, options]))
        case ast.Compare(left, [ast.NotIn()], [options]):
            return _negated(_is_among(scope, *each(scope, [left, options])))
        case ast.Compare(left, orders, rights):
            return _chain(scope, partial(evaluate, scope, left), orders, rights)
        case ast.BoolOp(operation, operands):
            return _connect(scope, operation, [partial(evaluate, scope, operand) for operand in operands])
        case ast.IfExp(condition, first, second):
            branches = partial(evaluate, scope, first), partial(evaluate, scope, second)
            return _choose(scope, test(scope, condition), *branches)
        case ast.Call(callee, arguments, []) if isinstance(
            (function := evaluate(scope, callee)).type, Static
        ):
            return calls.call(scope, function.type.value, each(scope, arguments))
    raise Untranslatable(f"`{ast.unparse(node)}` has no form in C")


def each(scope: Scope, nodes: Sequence[ast.expr]) -> list[Value]:
    return scope.in_order([partial(evaluate, scope, node) for node in nodes])


def test(scope: Scope, node: ast.expr) -> Value:
    """Whether an expression is true."""
    if isinstance(node, ast.BoolOp):
        return _connect(scope, node.op, [partial(test, scope, operand) for operand in node.values])
    return truth(evaluate(scope, node))


def operate(scope: Scope, operation: ast.operator, left: Value, right: Value) -> Value:
    """A binary operator. A record's address plus a known number is the record that lies there."""
    if isinstance(left.type, Struct) and isinstance(operation, ast.Add) and is_constant(right.type):
        return memory.record_at(scope, left, right.type.low) if right.type.low else left
    return arithmetic.binary(scope, operation, left, right)


def locate(scope: Scope, node: ast.expr) -> Place:
    """The field or entry that is assigned to."""
    found: Any = None
    if isinstance(node, ast.Attribute):
        found = memory.member(evaluate(scope, node.value), node.attr)
    elif isinstance(node, ast.Subscript):
        found = _subscript(scope, node)
    if not isinstance(found, Place):
        raise Untranslatable(f"`{ast.unparse(node)}` cannot be assigned to in C")
    return found


def _look_up(function: Any, name: str) -> Any:
    free = inspect.getclosurevars(function).nonlocals if function.__closure__ else {}
    for names in (free, function.__globals__, vars(builtins)):
        if name in names:
            return names[name]
    raise Untranslatable(f"{name} is not defined")


def _from_python(value: Any) -> Value:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int | float) and not isinstance(value, enum.Enum):
        return constant(value)
    if isinstance(value, tuple):
        return calls.pack([*map(_from_python, value)], getattr(value, "_fields", ()))
    if isinstance(value, np.ndarray):
        raise Untranslatable("it reads a global array: put that in the model")
    return Value("", Static(value))


def _attribute(scope: Scope, owner: Value, name: str) -> Value:
    kind = owner.type
    if isinstance(kind, Static):
        return _from_python(getattr(kind.value, name))
    if isinstance(kind, Array) and name == "shape":
        return calls.pack([calls.length(scope, owner), *map(constant, kind.inner)])
    if isinstance(kind, Tuple) and name in kind.names:
        return scope.parts(owner)[kind.names.index(name)]
    return memory.load(scope, memory.member(owner, name))


def _subscript(scope: Scope, node: ast.Subscript) -> Place | Value:
    places = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
    owner, *indices = each(scope, [node.value, *places])
    if isinstance(owner.type, Tuple):
        parts, index = scope.parts(owner), indices[0]
        if index.type.known:
            return parts[index.type.low]
        return memory.load(scope, memory.entry(scope, calls.as_array(scope, parts), [index]))
    found = memory.entry(scope, owner, indices)
    for place, length in zip(places, (owner.type.length.high, *owner.type.inner), strict=False):
        counter = scope.variables.of(place)
        if counter in scope.certain and length < scope.reach.get(counter, length + 1):
            scope.reach[counter], scope.settled = length, False
    return found


def _negated(flag: Value) -> Value:
    return typed(f"(!{flag.code})", Int(1 - flag.type.high, 1 - flag.type.low))


def _is_among(scope: Scope, value: Value, options: Value) -> Value:
    if not isinstance(options.type, Tuple):
        raise Untranslatable("`in` takes a tuple")
    value = scope.cheap(value)
    tests = [partial(arithmetic.compare, ast.Eq(), value, option) for option in scope.parts(options)]
    return _connect(scope, ast.Or(), tests)


def _chain(scope: Scope, first: _Later, orders: Sequence[ast.cmpop], rights: Sequence[ast.expr]) -> Value:
    """a < b < c is a < b and b < c, with b evaluated once."""
    left, right = scope.in_order([first, partial(evaluate, scope, rights[0])])
    if len(orders) == 1:
        return arithmetic.compare(orders[0], left, right)
    right = scope.cheap(right)
    rest = partial(_chain, scope, lambda: right, orders[1:], rights[1:])
    return _connect(scope, ast.And(), [partial(arithmetic.compare, orders[0], left, right), rest])


def _connect(scope: Scope, operation: ast.boolop, operands: Sequence[_Later]) -> Value:
    """`and` or `or`, which evaluates no more operands than it must."""
    first = operands[0]()
    if len(operands) == 1:
        return first
    condition, rest = truth(first), partial(_connect, scope, operation, operands[1:])
    if condition is first and not first.type.known:  # Its value is then known wherever it is the result.
        first = constant(int(isinstance(operation, ast.Or)))
    if isinstance(operation, ast.And):
        return _choose(scope, condition, rest, lambda: first)
    return _choose(scope, condition, lambda: first, rest)


def _choose(scope: Scope, condition: Value, first: _Later, second: _Later) -> Value:
    """`first if condition else second`."""
    if condition.type.known:
        return first() if condition.type.low else second()
    with scope.nested() as if_so:
        yes = first()
    with scope.nested() as if_not:
        no = second()
    kind = join(yes.type, no.type)
    if if_so or if_not or scope.program.is_compound(kind):
        name = "" if is_constant(kind) else scope.declare(scope.fresh("chosen"), kind)
        for lines, value in ((if_so, yes), (if_not, no)):
            with scope.nested() as more:
                more += [f"{name} = {scope.convert(value, kind)};"] if name else []
            lines += more
        scope.lines += text.branches(condition.code, if_so, if_not)
        return typed(name, kind)
    if kind == FLAG and no.type == Int(0, 0):
        return condition if yes.type.known else Value(f"({condition.code} && {yes.code})", kind)
    if kind == FLAG and yes.type == Int(1, 1):
        return Value(f"({condition.code} || {no.code})", kind)
    if isinstance(kind, Static):
        return yes
    code = f"({condition.code} ? {scope.convert(yes, kind)} : {scope.convert(no, kind)})"
    wide = isinstance(kind, Int) and not kind.narrow
    return typed(f"((int64_t){code})" if wide else code, kind)
