"""Statements. Every loop becomes a `for` whose end is fixed before it starts, with its bound in a comment."""

import ast
import functools
from collections.abc import Sequence
from functools import partial

from safeshield.export.translator import arithmetic, memory, text
from safeshield.export.translator.expressions import each, evaluate, locate, operate, test
from safeshield.export.translator.scope import Scope, Unassigned, constant
from safeshield.export.translator.types import (
    VOID,
    Int,
    Tuple,
    Untranslatable,
    Value,
    is_constant,
    join,
    spanning,
)

# A loop of known length with so few lines is unrolled: wholly if it is short, and otherwise by a factor.
_SHORT_BODY, _WHOLLY_UNROLLED, _UNROLLED = 2, 9, 6
_COUNTLESS = 2**31  # A bound this large only says that the loop's end is an integer.


def block(scope: Scope, statements: Sequence[ast.stmt]) -> bool:
    """Translate statements, and return whether their end can be reached."""
    for node in statements:
        try:
            if not _statement(scope, node):
                return False
        except Unassigned:  # Either a later pass knows the variable, or nothing can reach this statement.
            continue
        except Untranslatable as error:
            error.line = error.line or node.lineno
            raise
    return True


def _statement(scope: Scope, node: ast.stmt) -> bool:
    match node:
        case ast.Pass() | ast.Expr(ast.Constant()) | ast.AnnAssign(value=None):
            pass
        case ast.Expr(value):
            evaluate(scope, value)
        case ast.Assign(targets, value):
            _assign(scope, targets, value)
        case ast.AnnAssign(target, _, ast.expr() as value):
            _assign(scope, [target], value)
        case ast.AugAssign(ast.Name() as target, operation, value):
            variable = scope.variables.of(target)
            operands = scope.in_order([partial(scope.read, variable), partial(evaluate, scope, value)])
            scope.write(variable, operate(scope, operation, *operands))
        case ast.AugAssign(target, operation, value):
            place = locate(scope, target)
            operands = scope.in_order([partial(memory.load, scope, place), partial(evaluate, scope, value)])
            memory.store(scope, place, operate(scope, operation, *operands))
        case ast.If():
            return _branch(scope, node)
        case ast.For(iter=ast.Call(ast.Name("range"), arguments, []), orelse=[]):
            _count(scope, node, arguments)
        case ast.For(orelse=[]):
            _visit(scope, node)
        case ast.While():
            raise Untranslatable(
                "a `while` loop states no bound: write `for _ in range(...)`, with a `break`"
            )
        case ast.Break() | ast.Continue():
            scope.lines.append("break;" if isinstance(node, ast.Break) else "continue;")
            return False
        case ast.Return(value):
            result = Value("", VOID) if value is None else evaluate(scope, value)
            kind = scope.learn("return", result.type)
            scope.lines.append("return;" if is_constant(kind) else f"return {scope.convert(result, kind)};")
            return False
        case _:
            raise Untranslatable(f"`{ast.unparse(node).splitlines()[0]}` has no form in C")
    if isinstance(node, ast.For) and _may_jump(node):
        scope.certain.clear()
    return True


def _may_jump(node: ast.stmt) -> bool:
    return any(isinstance(inner, ast.Break | ast.Continue | ast.Return) for inner in ast.walk(node))


def _assign(scope: Scope, targets: Sequence[ast.expr], source: ast.expr) -> None:
    value = evaluate(scope, source)
    written = [
        node for target in targets for node in ast.walk(target) if not isinstance(node, ast.expr_context)
    ]
    read = {node.id for node in ast.walk(source) if isinstance(node, ast.Name)}
    apart = all(isinstance(n, ast.Tuple) or (isinstance(n, ast.Name) and n.id not in read) for n in written)
    if len(targets) > 1 or (isinstance(targets[0], ast.Tuple) and not apart):
        value = scope.hold(value)  # One part's store must not change what the next part is.
    for target in targets:
        _bind(scope, target, value)


def _bind(scope: Scope, target: ast.expr, value: Value) -> None:
    if isinstance(target, ast.Name):
        scope.write(scope.variables.of(target), value)
    elif isinstance(target, ast.Tuple):
        if not isinstance(value.type, Tuple) or len(value.type.parts) != len(target.elts):
            raise Untranslatable(f"`{ast.unparse(target)}` is not given a tuple of its length")
        for inner, part in zip(target.elts, scope.parts(value), strict=True):
            _bind(scope, inner, part)
    else:
        held, place = scope.in_order([lambda: value, partial(locate, scope, target)])
        memory.store(scope, place, held)


def _branch(scope: Scope, node: ast.If) -> bool:
    condition = test(scope, node.test)
    if condition.type.known:
        return block(scope, node.body if condition.type.low else node.orelse)
    with scope.nested() as if_so:
        goes_on = block(scope, node.body)
    with scope.nested() as if_not:
        goes_on |= block(scope, node.orelse)
    scope.lines += text.branches(condition.code, if_so, if_not)
    if _may_jump(node):
        scope.certain.clear()
    return goes_on


def _count(scope: Scope, loop: ast.For, arguments: Sequence[ast.expr]) -> None:
    """A loop over a `range`."""
    given = each(scope, arguments)
    start, stop, step = (constant(0), *given, constant(1))[len(given) > 1 :][:3]
    if not all(isinstance(value.type, Int) for value in given) or step.type.low <= 0 <= step.type.high:
        raise Untranslatable("a range needs integers, and a step whose sign is known")
    rising, variable = step.type.low > 0, scope.variables.of(loop.target)
    own = scope.variables.only_counts(loop)
    if own and rising and start.type.low >= 0 and scope.reach.get(variable, stop.type.high) < stop.type.high:
        # Each turn indexes an array by the counter, so no run that stays within memory goes further.
        stop = arithmetic.extreme(scope, min, stop, constant(scope.reach[variable]))
        stop = arithmetic.extreme(scope, max, stop, constant(0))
    low, high = (start.type.low, stop.type.high - 1) if rising else (stop.type.low + 1, start.type.high)
    if low > high:
        return
    kind = spanning(low, high)
    storage = functools.reduce(join, (kind, start.type, stop.type, step.type))
    counter = scope.name(variable) if own else scope.fresh("turn")
    setup = [f"{'int32_t' if storage.narrow else 'int64_t'} {counter} = {text.bare(start.code)}"]
    end, stride = (_fixed(scope, v, f"{counter}_{n}", setup) for v, n in ((stop, "end"), (step, "step")))
    value = arithmetic.narrowed(Value(counter, storage), kind)
    always = stop.type.low > start.type.high if rising else stop.type.high < start.type.low
    with scope.nested(certain=always) as body:
        if own:
            scope.counters[variable] = value
            scope.certain.add(variable)
        else:
            scope.write(variable, value)
        block(scope, loop.body)
    turns = (high - low) // min(abs(step.type.low), abs(step.type.high)) + 1
    if variable in scope.reach:  # An index may count from either end of its array.
        turns = min(turns, 2 * scope.reach[variable])
    bound = (
        f"at most {turns} turns"
        if turns < _COUNTLESS
        else f"the turns of {text.comment(ast.unparse(loop.iter))}"
    )
    advance = f"{counter}++" if stride == "1" else f"{counter} += {stride}"
    head = f"for ({', '.join(setup)}; {counter} {'<' if rising else '>'} {end}; {advance}) {{ /* {bound} */"
    plain = 0 < len(body) <= _SHORT_BODY and not _may_jump(loop)
    if plain and start.type.known and stop.type.known and step.type.known and turns > 2:
        scope.lines.append(f"{scope.program.unroll}({turns if turns <= _WHOLLY_UNROLLED else _UNROLLED})")
    scope.lines += [head, *text.indented(body), "}"] if body else []


def _fixed(scope: Scope, value: Value, name: str, setup: list[str]) -> str:
    """A loop's end or step, as it is when the loop starts."""
    if value.type.known:
        return text.bare(value.code)
    name = scope.fresh(name)
    setup.append(f"{name} = {text.bare(value.code)}")
    return name


def _visit(scope: Scope, loop: ast.For) -> None:
    """A loop over the entries of a tuple or an array."""
    source = scope.hold(evaluate(scope, loop.iter))
    counter = scope.fresh("turn")
    parts = scope.parts(source)
    count = constant(len(parts)) if isinstance(source.type, Tuple) else parts[1]
    with scope.nested() as body:
        if isinstance(source.type, Tuple):
            for k, part in enumerate(parts):
                with scope.nested() as lines:
                    _bind(scope, loop.target, part)
                body += text.branches(f"{counter} == {k}", lines, [])
        else:
            index = Value(counter, spanning(0, count.type.high))
            _bind(scope, loop.target, memory.load(scope, memory.entry(scope, source, [index])))
        block(scope, loop.body)
    head = f"for (int32_t {counter} = 0; {counter} < {count.code}; {counter}++)"
    scope.lines += [f"{head} {{ /* at most {count.type.high} turns */", *text.indented(body), "}"]
