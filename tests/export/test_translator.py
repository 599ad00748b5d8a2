"""A translated kernel gives what Python gives for the same function, or is refused with its place."""

import ast
import ctypes
import importlib
import inspect
import itertools
import pkgutil
import textwrap
from typing import NamedTuple

import numpy as np
import pytest

import safeshield
from export.building import compile_c, needs_compiler
from safeshield.bounds import curves, intervals, norms
from safeshield.export.translator import Program, Untranslatable
from safeshield.export.translator.types import FLOAT, Array, Int, Tuple, spanning
from safeshield.native import Block, Floats, Record, array, kernel, math, scratch
from safeshield.native.kernels import KERNELS

NUMBERS = Array(FLOAT, "double", spanning(6))
FLOATS = [0.0, -0.0, 1.5, -2.25, 7.0, 1e300, math.inf, math.nan]
INTEGERS = [0, 1, -1, 5, -7, 2**31 + 3]


class Pair(NamedTuple):
    first: float
    second: int


@kernel
def extremes(out: Floats, a: float, b: float, m: int, n: int) -> None:
    out[0], out[1], out[2] = min(a, b), max(a, b), max(b, a, 1)
    out[3], out[4], out[5] = min(m, n), max(m, n, 2), abs(m)


@kernel
def division(out: Floats, a: float, b: float, m: int, n: int) -> None:
    if n:
        out[0], out[1], out[2] = m // n, m % n, m / n
    if b != 0 and math.isfinite(a + b):
        out[3] = a % b
    out[4], out[5] = m // 2 + m % 3, (m * 1000 + 7) * 4096 - n


@kernel
def indexing(out: Floats, a: float, b: float, m: int, n: int) -> None:
    out[-1] = a
    out[m % 12 - 6] = b
    tail, middle = out[m % 20 - 10 :], out[1 : n % 20 - 10]
    out[0] = 10 * len(tail) + len(middle)
    if len(tail):
        tail[-1] += tail[0]


@kernel
def _next(out: Floats) -> float:
    out[0] += 1
    return out[0]


@kernel
def order_of_effects(out: Floats, a: float, b: float, m: int, n: int) -> None:
    out[1] = out[0] + 10 * _next(out) + 100 * _next(out)
    out[0] += _next(out)
    out[2] = a < _next(out) < b or (m > 0 and _next(out) > 0)
    out[3], out[4] = out[4], out[3]
    out[5] = _next(out) if n > 0 else m or n


@kernel
def loops(out: Floats, a: float, b: float, m: int, n: int) -> None:
    end, last = m % 7, -1
    for k in range(end):
        end -= 1
        out[k] += end
    for last in range(5, n % 5, -2):
        if last == m:
            break
    for k, weight in ((0, a), (last, 2)):
        if weight > b:
            continue
        out[k] += weight


@kernel
def names_and_types(out: Floats, a: float, b: float, m: int, n: int) -> None:
    double = int(a) if abs(a) < 9 else 2
    new = Pair(b, double % 6)
    out[new.second] = new.first
    double = scratch(out)
    for k in range(len(out)):
        double[k] = out[k] + (1.5, 2.5, 4)[k % 3]
    a = double[1] ** 2 + double[2] ** 3 if abs(b) < 9 else 0
    out[0] = a + (m > n) + (not m) + ((m > 0) & (n > 0)) + 8 * (m in (1, n)) + 16 * (n not in (0, 5))


@kernel
def interval_rules(out: Floats, a: float, b: float, m: int, n: int) -> None:
    span = (a / 8, b / 8)
    out[0] = intervals.sin(span)[0] + intervals.cos(span)[1] + intervals.tan(span)[0]
    out[1] = intervals.real_power(span, m % 4 / 2)[1] + intervals.whole_power(span, n % 3 + 1)[0]
    out[2] = intervals.atan2(span, (1.0, 2.0))[0] + intervals.tanh(span)[1] + intervals.cosh(span)[0]
    out[3] = intervals.acos(span)[0] + intervals.log(span)[1] + intervals.exp(span)[0]
    out[4] = curves.stop(span)[0] + curves.ramp(span)[1] + intervals.step(span)[0]
    out[5] = norms.length(span, (1.0, 2.0))[1] + intervals.reciprocal(span)[0]


EXAMPLES = [extremes, division, indexing, order_of_effects, loops, names_and_types, interval_rules]


@pytest.fixture(scope="module")
def translated(tmp_path_factory):
    folder, program = tmp_path_factory.mktemp("kernels"), Program("demo")
    wrappers = [
        f"void {example.__name__}(double *out, double a, double b, int64_t m, int64_t n) "
        f"{{ {program.function(example, [NUMBERS, FLOAT, FLOAT, Int(), Int()]).name}(out, a, b, m, n); }}"
        for example in EXAMPLES
    ]
    source = ["#include <math.h>", "#include <stdint.h>", program.source(wrappers), *wrappers, ""]
    (folder / "demo.c").write_text("\n".join(source))
    compile_c(folder, "-O1", "-shared", "-fPIC", "demo.c", "-o", "demo.so")
    return ctypes.CDLL(str(folder / "demo.so"))


@needs_compiler
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.__name__)
def test_c_gives_what_python_gives(example, translated):
    function = getattr(translated, example.__name__)
    function.argtypes = [ctypes.c_void_p, ctypes.c_double, ctypes.c_double, ctypes.c_int64, ctypes.c_int64]
    found, expected = [], []
    for a, b, m, n in itertools.product(FLOATS, FLOATS, INTEGERS, INTEGERS):
        found.append(np.arange(6.0))
        expected.append(np.arange(6.0))
        function(found[-1].ctypes.data, a, b, m, n)
        with np.errstate(all="ignore"):
            example(expected[-1], np.float64(a), np.float64(b), m, n)
    np.testing.assert_allclose(found, expected, rtol=1e-15)


@kernel
def unbounded(out: Floats) -> None:
    while out[0] > 1:
        out[0] /= 2


@kernel
def recursive(out: Floats) -> None:
    if out[0] > 1:
        recursive(out)


@kernel
def allocating(out: Floats) -> None:
    out[0] = np.zeros(3)[0]


@kernel
def calls_the_unbounded(out: Floats) -> None:
    unbounded(out)


@pytest.mark.parametrize(
    ("faulty", "culprit", "reason"),
    [
        (calls_the_unbounded, unbounded, "states no bound"),
        (recursive, recursive, "calls itself"),
        (allocating, allocating, "zeros is no kernel"),
    ],
)
def test_what_c_cannot_run_is_refused_with_its_kernel_and_line(faulty, culprit, reason):
    with pytest.raises(Untranslatable, match=rf"{culprit.__name__}, line (\d+).*{reason}") as caught:
        Program("demo").function(faulty, [NUMBERS])
    lines, first = inspect.getsourcelines(culprit)
    assert first + 1 < int(str(caught.value).split("line ")[1].split(",")[0]) < first + len(lines)


class Gains(Record):
    values: Floats = array(2)


@kernel
def retune(gains: Gains) -> None:
    gains.values[0] = 1.0


def test_a_write_to_the_model_is_refused():
    program = Program("demo")
    constant, _ = program.structs.of_block(Block(Gains, {}), const=True)
    with pytest.raises(Untranslatable, match="writes to the model"):
        program.function(retune, [constant])


def test_every_rule_of_interval_arithmetic_is_translated():
    types = {intervals.Interval: Tuple((FLOAT, FLOAT)), float: FLOAT, int: Int()}
    rules = [k for k in KERNELS if k.__module__ in (intervals.__name__, curves.__name__, norms.__name__)]
    translated = 0
    for rule in rules:
        kinds = [parameter.annotation for parameter in inspect.signature(rule).parameters.values()]
        if set(kinds) <= set(types):
            translated += bool(Program("demo").function(rule, [types[kind] for kind in kinds]).code)
    assert translated > 0.8 * len(rules) > 30


def test_no_kernel_of_a_shield_uses_syntax_that_has_no_translation():
    """test_flights.py runs the kernels that its shields reach. This reads the rest too."""
    for module in pkgutil.walk_packages(safeshield.__path__, "safeshield."):
        if not module.name.startswith(("safeshield.mujoco", "safeshield.native")):
            importlib.import_module(module.name)
    statements = ast.Assign, ast.AugAssign, ast.AnnAssign, ast.If, ast.For, ast.Return, ast.Expr
    values = ast.Name, ast.Constant, ast.Attribute, ast.Subscript, ast.Slice, ast.Tuple, ast.Call, ast.IfExp
    known = *statements, *values, ast.Break, ast.Continue, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare
    own = [k for k in KERNELS if k.__module__.startswith("safeshield.") and "wrappers" not in k.__module__]
    assert len(own) > 100
    for each in own:
        (tree,) = ast.parse(textwrap.dedent(inspect.getsource(each))).body
        for node in (node for statement in tree.body for node in ast.walk(statement)):
            assert isinstance(node, known) or not isinstance(node, ast.stmt | ast.expr), (each, node.lineno)
