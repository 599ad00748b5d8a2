"""A whole program: each kernel that its entry points reach, once for each set of argument types."""

import ast
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from safeshield.export.translator import statements, text
from safeshield.export.translator.scope import Scope, typed
from safeshield.export.translator.structs import Structs
from safeshield.export.translator.types import (
    VOID,
    Array,
    Float,
    Int,
    Struct,
    Tuple,
    Type,
    Untranslatable,
    Value,
    describe,
    is_constant,
    spanning,
)
from safeshield.export.translator.variables import Variables
from safeshield.native.routines import definition

_WORD = re.compile(r"(?<![\w.])(?<!->)[A-Za-z_]\w*")  # a name, but not a member's
_NESTED = (
    2  # A shield within a shield runs a kernel within itself, but on other records: in C, two functions.
)
_SELF = "@"  # stands for a function's name until it has one
_UNROLL = """/* At -O2, GCC unrolls no loop unless it is asked to. */
#if defined(__GNUC__) && __GNUC__ >= 8 && defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__)
#define {name}_PRAGMA(words) _Pragma(#words)
#define {name}(times) {name}_PRAGMA(GCC unroll times)
#else
#define {name}(times)
#endif"""


class Function(NamedTuple):
    """A kernel in C. It takes no argument and gives no result whose type says all about it."""

    name: str
    code: str
    result: Type
    effects: bool  # it stores something
    stack: int  # bytes of local arrays, with those of the functions that it calls


class Program:
    """Translates kernels on demand. Every name that it makes starts with the prefix.

    >>> from safeshield.bounds import intervals
    >>> program = Program("demo")
    >>> square = program.function(intervals.raised, [Float(), Int(2, 2)])
    >>> square.code.splitlines()[1].replace("@", square.name)
    'static inline double demo_intervals_raised(double value)'
    """

    def __init__(self, prefix: str, taken: Iterable[str] = ()) -> None:
        self._prefix, self._taken = prefix, set(taken)
        self.structs = Structs(prefix, self._taken)
        self._translated: dict[Any, Function] = {}
        self._by_code: dict[str, Function] = {}
        self._definitions: dict[str, str] = {}  # of functions and tuples by name, each after what it uses
        self._stacks: dict[str, int] = {}
        self.unroll = f"{prefix.upper()}_UNROLL"
        self._definitions[self.unroll] = _UNROLL.format(name=self.unroll)
        self._compounds: dict[tuple[str, ...], str] = {}
        self._open: list[Callable[..., Any]] = []
        self._parse = functools.cache(_parse)
        self.kernel_of = functools.cache(_kernel_of)

    def function(self, kernel: Callable[..., Any], arguments: Sequence[Type]) -> Function:
        """The C function for a kernel with arguments of these types."""
        key = kernel, *arguments
        if key not in self._translated:
            if self._open.count(kernel) > _NESTED:
                raise Untranslatable(f"{kernel.__name__} calls itself, so its stack has no bound")
            self._open.append(kernel)
            try:
                self._translated[key] = self._translate(kernel, arguments)
            except Untranslatable as error:
                if error.line and not error.kernel:
                    error.kernel = kernel
                raise error.with_traceback(None) from None  # The translator's own frames would say nothing.
            finally:
                self._open.pop()
        return self._translated[key]

    def call(self, scope: Scope, kernel: Callable[..., Any], arguments: Sequence[Value]) -> Value:
        """The result of a call. One that has effects is written as a statement."""
        callee = self.function(kernel, [value.type for value in arguments])
        passed = [scope.convert(value, value.type) for value in arguments if not is_constant(value.type)]
        code = f"{callee.name}({', '.join(passed)})"
        scope.effects += callee.effects
        if is_constant(callee.result):
            scope.lines += [f"{code};"] * callee.effects
            return typed("", callee.result)
        return scope.hold(Value(code, callee.result)) if callee.effects else Value(code, callee.result)

    def source(self, users: Iterable[str]) -> str:
        """The definitions of the functions and tuples that some pieces of code need, in order."""
        needed, waiting = set(), [word for code in users for word in _WORD.findall(code)]
        while waiting:
            name = waiting.pop()
            if name in self._definitions and name not in needed:
                needed.add(name)
                waiting += _WORD.findall(self._definitions[name])
        return "\n\n".join(code for name, code in self._definitions.items() if name in needed)

    def is_compound(self, kind: Type) -> bool:
        """Whether C holds it in a small struct: a tuple, or an array with its length."""
        return isinstance(kind, Tuple) or (isinstance(kind, Array) and not kind.length.known)

    def part_types(self, kind: Any) -> Sequence[Any]:
        if isinstance(kind, Tuple):
            return kind.parts
        return replace(kind, length=spanning(kind.length.high)), kind.length

    def declaration(self, kind: Any, name: str) -> str:
        if self.is_compound(kind):
            parts = tuple(self.declaration(part, f"p{k}") for k, part in enumerate(self.part_types(kind)))
            if parts not in self._compounds:
                label = "tuple" if isinstance(kind, Tuple) else "slice"
                own = self._compounds[parts] = text.unique(f"{self._prefix}_{label}", self._taken)
                self._definitions[own] = f"typedef struct {{ {'; '.join(parts)}; }} {own};"
            return f"{self._compounds[parts]} {name}"
        if isinstance(kind, Array | Struct):
            return f"{'const ' * kind.const}{kind.name if isinstance(kind, Struct) else kind.storage} *{name}"
        if isinstance(kind, Int | Float):
            return (
                f"{'double' if isinstance(kind, Float) else 'int32_t' if kind.narrow else 'int64_t'} {name}"
            )
        raise Untranslatable(f"{describe(kind)} is no value")

    def _translate(self, kernel: Callable[..., Any], arguments: Sequence[Type]) -> Function:
        tree, variables = self._parse(kernel)
        if len(arguments) != len(tree.args.args):
            raise Untranslatable(f"{kernel.__name__} is not given all of its arguments by position")
        scope = Scope(self, kernel, variables)
        while not scope.settled:
            scope.begin()
            parameters = {}
            for node, kind in zip(tree.args.args, arguments, strict=True):
                variable = variables.of(node)
                name = (
                    scope.fresh(f"{node.arg}_given") if variables.is_assigned(node) else scope.name(variable)
                )
                if variables.is_assigned(node):
                    scope.write(variable, typed(name, kind))
                else:
                    scope.learn(variable, kind)
                if not is_constant(kind):
                    parameters[name] = self.declaration(kind, name)
            if statements.block(scope, tree.body):
                scope.learn("return", VOID)
        return self._define(kernel, scope, parameters)

    def _define(self, kernel: Callable[..., Any], scope: Scope, parameters: dict[str, str]) -> Function:
        """Give a translated function its name, unless another has just the same code."""
        result = scope.types.get("return", VOID)
        read = {
            word for line in scope.lines for word in _WORD.findall(re.sub(r"^ *\w+ = |^ *\w+\[", "", line))
        }
        mentioned = {word for line in scope.lines for word in _WORD.findall(line)}
        declared = {name: line for name, line in scope.declared.items() if name in mentioned}
        unread = [f"(void){name};" for name in (*parameters, *declared) if name not in read]
        head = f"void {_SELF}" if is_constant(result) else self.declaration(result, _SELF)
        code = "\n".join(
            [
                f"/* {kernel.__module__}.{kernel.__name__} */",
                f"static inline {head}({', '.join(parameters.values()) or 'void'})",
                "{",
                *text.indented([*declared.values(), *unread, *scope.lines]),
                "}",
            ]
        )
        if code not in self._by_code:
            module = kernel.__module__.rpartition(".")[2]
            name = text.unique(f"{self._prefix}_{module}_{kernel.__name__.strip('_')}", self._taken)
            self._definitions[name] = code.replace(_SELF, name, 1)
            self._stacks[name] = scope.stack + max(
                (self._stacks.get(word, 0) for word in mentioned), default=0
            )
            self._by_code[code] = Function(name, code, result, scope.effects > 0, self._stacks[name])
        return self._by_code[code]._replace(result=result)


def _kernel_of(address: int) -> Callable[..., None]:
    found: Any = definition(address)
    return found.kernel()


def _parse(kernel: Callable[..., Any]) -> tuple[ast.FunctionDef, Variables]:
    try:
        source = getattr(kernel, "source", None) or inspect.getsource(kernel)
    except OSError:
        raise Untranslatable(f"The source of {kernel.__name__} cannot be read. Put it in a file.") from None
    tree = ast.parse(textwrap.dedent(source)).body[0]
    if not isinstance(tree, ast.FunctionDef):
        raise Untranslatable(f"{kernel.__name__} is not written with `def`")
    return tree, Variables(tree)
