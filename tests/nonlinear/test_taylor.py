"""A tape's Taylor models, against NumPy's values on a dense grid. The kernels run as plain Python."""

import itertools

import numpy as np
import pytest
import sympy as sp

from safeshield.approaches.predictive.nonlinear.design.tape import Tape, Term
from safeshield.approaches.predictive.nonlinear.online import taylor
from safeshield.approaches.predictive.nonlinear.online.taylor import Instruction, Node
from safeshield.bounds import curves, norms
from safeshield.native import Block, Record, Table, items, raw, table

x, y = sp.symbols("x y")

ANYWHERE, POSITIVE, SMALL = (-3.0, 3.0), (0.05, 3.0), (-0.95, 0.95)

# Each expression, and the range of both its variables.
SINGLE_OPERATIONS = {
    "product": (x * y, ANYWHERE),
    "square": (x**2, ANYWHERE),
    "max": (sp.Max(x, y), ANYWHERE),
    "length": (sp.sqrt(x**2 + y**2), ANYWHERE),
    "sin": (sp.sin(x), ANYWHERE),
    "cos": (sp.cos(x), ANYWHERE),
    "reciprocal": (1 / x, POSITIVE),
    "cube": (x**3, ANYWHERE),
    "fourth power": (x**4, ANYWHERE),
    "root": (sp.sqrt(x), POSITIVE),
    "negative power": (x**-2, (-3.0, -0.05)),
    "exp": (sp.exp(x), ANYWHERE),
    "log": (sp.log(x), POSITIVE),
    "tan": (sp.tan(x), (-1.5, 1.5)),
    "asin": (sp.asin(x), SMALL),
    "atan": (sp.atan(x), ANYWHERE),
    "tanh": (sp.tanh(x), ANYWHERE),
}
COMPOUNDS = {
    "sum": (3 * x - 2 * y + 1, ANYWHERE),
    "abs": (sp.Abs(2 * x - 1), ANYWHERE),
    "min of three": (sp.Min(x, -y, 0.5), ANYWHERE),
    "length of three": (norms.Length(x - 1, 2 * y, sp.Float(0.3)), ANYWHERE),
    "weighted length": (sp.sqrt(4 * x**2 + (y - 1) ** 2 + 2), ANYWHERE),
    "direction": (norms.Cosine(x, y), POSITIVE),
    "ramp": (curves.Ramp(3 * x), ANYWHERE),
    "acos": (sp.acos(x), SMALL),
    "atan2": (sp.atan2(y + 3.2, x), ANYWHERE),
    "sinh and cosh": (sp.sinh(x) - 2 * sp.cosh(y), ANYWHERE),
    "variable exponent": (x**y + 2**x, POSITIVE),
    "shifted product": ((2 * x + 1) * (1 - x) * (y - 2), ANYWHERE),
    "drag": (-x * sp.Abs(x) - y * sp.sqrt(x**2 + y**2), ANYWHERE),
    "friction": (sp.tanh(20 * x) * sp.Max(y, 0), ANYWHERE),
    "quotient": (sp.sin(x * y) / (2 + sp.cos(x) ** 2), ANYWHERE),
    "nested": (sp.exp(-(sp.atan(x - y) ** 2)) * sp.log(1 + x**2), ANYWHERE),
}
CASES = SINGLE_OPERATIONS | COMPOUNDS

IN_NUMPY = {
    "Length": lambda *parts: np.sqrt(sum(part**2 for part in parts)),
    "Cosine": lambda a, b: a / np.hypot(a, b),
    "Ramp": lambda a: (a + np.hypot(a, 1)) / 2,
}
GRID = np.array(list(itertools.product(np.linspace(-1, 1, 21), repeat=2)))
CORNERS = np.array(list(itertools.product((-1, 1), repeat=2)))
ROUNDING = 1e-11  # of the size of a function's values


class Taped(Record):
    tape: Table[Instruction] = table("instructions")
    nodes: Table[Node] = table("nodes")


def taylor_model(expression, point, radii, gaps=(0, 0), tape=None, parameters=()):
    """The expression's node, over the box point ± radii."""
    tape = tape or Tape(2, {x: Term(0), y: Term(1)})
    result, count = tape.node(expression), len(tape.instructions)
    taped = Block(Taped, {"variables": 2, "instructions": count, "nodes": count + 2}).first
    raw(taped.tape)[:] = tape.instructions
    instructions, nodes = items(taped.tape), items(taped.nodes)
    with np.errstate(all="ignore"):
        taylor.expand(instructions, np.array(point, float), np.array(parameters, float), nodes)
        taylor.enclose(instructions, np.array(radii, float), nodes)
        taylor.compare(instructions, np.array(gaps, float), nodes)
    return nodes[result]


def in_numpy(expression):
    function = sp.lambdify([x, y], expression, [IN_NUMPY, "numpy"])
    return lambda points: function(*np.transpose(points))


def true_remainders(function, node, point, offsets):
    return function(point + offsets) - function(point) - offsets @ node.gradient


def bounded_boxes(name):
    """(point, radii, gaps, node) for seeded boxes in a case's range, from tiny ones to the widest."""
    expression, (low, high) = CASES[name]
    rng, found = np.random.default_rng(0), []
    for share in np.geomspace(0.003, 1, 30):
        point = rng.uniform(low, high, 2)
        radii = share * np.minimum(point - low, high - point)
        gaps = radii * rng.choice([0.02, 0.3, 2], 2)
        node = taylor_model(expression, point, radii, gaps)
        if np.isfinite(taylor.size(node.remainder)):
            found.append((point, radii, gaps, node))
    assert len(found) >= (
        30 if name in SINGLE_OPERATIONS else 22
    )  # A wide box may hide that a divisor is > 0.
    return found


def test_the_cases_use_every_operation_that_has_a_remainder_of_its_own():
    tape = Tape(2, {x: Term(0), y: Term(1)})
    for expression, _ in SINGLE_OPERATIONS.values():
        tape.node(expression)
    operations = {value for name, value in vars(taylor).items() if name.isupper() and type(value) is int}
    unused = operations - {instruction[0] for instruction in tape.instructions}
    assert unused == {taylor.CONSTANT, taylor.PARAMETER, taylor.SUM}


@pytest.mark.parametrize("name", CASES)
def test_a_node_holds_the_value_slope_remainder_and_reach_of_its_function(name):
    function = in_numpy(CASES[name][0])
    for point, radii, _, node in bounded_boxes(name):
        steps = 1e-6 * np.eye(2)
        slopes = (function(point + steps) - function(point - steps)) / 2e-6
        assert node.value == pytest.approx(function(point), rel=1e-12, abs=1e-12)
        assert node.gradient == pytest.approx(slopes, rel=1e-6, abs=1e-6)
        values = function(point + GRID * radii)
        rounding = ROUNDING * (1 + np.abs(values).max())
        remainders = true_remainders(function, node, point, GRID * radii)
        assert node.remainder.low - rounding <= remainders.min()
        assert remainders.max() <= node.remainder.high + rounding
        assert np.abs(values - function(point)).max() <= node.reach + rounding


@pytest.mark.parametrize("name", CASES)
def test_two_nearby_points_differ_by_no_more_than_the_gaps(name):
    function = in_numpy(CASES[name][0])
    for point, radii, gaps, node in bounded_boxes(name):
        first = GRID * radii
        rounding = ROUNDING * (1 + np.abs(function(point + first)).max())
        for corner in CORNERS:
            second = np.clip(first + corner * gaps, -radii, radii)
            remainders = [true_remainders(function, node, point, offsets) for offsets in (first, second)]
            assert np.abs(remainders[0] - remainders[1]).max() <= node.remainder_gap + rounding
            assert np.abs(function(point + first) - function(point + second)).max() <= node.gap + rounding


@pytest.mark.parametrize("name", [name for name in SINGLE_OPERATIONS if name not in ("max", "length")])
def test_a_smooth_operations_bounds_are_tight_in_a_small_box(name):
    expression, (low, high) = CASES[name]
    point, radii, gaps = np.full(2, 0.3 * low + 0.7 * high), np.full(2, 1e-3), np.full(2, 1e-5)
    function, node = in_numpy(expression), taylor_model(expression, point, radii, gaps)
    corners, inner = (true_remainders(function, node, point, CORNERS * r) for r in (radii, radii - gaps))
    assert taylor.size(node.remainder) == pytest.approx(np.abs(corners).max(), rel=0.02)
    assert node.remainder_gap == pytest.approx(np.abs(corners - inner).max(), rel=0.02)


@pytest.mark.parametrize("expression", [sp.Abs(x), sp.Max(x, y), sp.Min(x, y), sp.sqrt(x**2 + y**2)], ids=str)
@pytest.mark.parametrize("point", [(0, 0), (1e-9, 0), (-0.05, 0.02), (0.17, 0), (0.18, 0)], ids=str)
def test_a_kink_is_enclosed_on_it_and_beside_it(expression, point):
    node = taylor_model(expression, point, (0.1, 0.1))
    remainders = true_remainders(in_numpy(expression), node, np.array(point), GRID * 0.1)
    assert node.remainder.low - ROUNDING <= remainders.min()
    assert remainders.max() <= node.remainder.high + ROUNDING


def test_a_kink_beyond_the_box_costs_nothing():
    assert taylor.size(taylor_model(sp.Abs(x) + sp.Max(y, 0), (0.5, -0.5), (0.4, 0.4)).remainder) == 0


def test_the_distance_to_a_point_never_falls_below_its_tangent():
    assert taylor_model(sp.sqrt((x - 1) ** 2 + y**2) - 0.5, (0, 0.3), (2, 2)).remainder.low == 0


def test_a_noise_is_enclosed_with_its_gain_and_a_parameter_is_read():
    noise, size = sp.symbols("noise size")
    tape = Tape(2, {x: Term(0), y: Term(1)})
    tape.define(noise, taylor.CONSTANT, alpha=0.1)
    tape.define(size, taylor.PARAMETER, gamma=1)
    node = taylor_model(size * x + noise * y, (1, 2), (0.3, 0.5), tape=tape, parameters=(9, 4))
    assert (node.value, *node.gradient) == (4, 4, 0)
    assert (node.remainder.low, node.remainder.high) == pytest.approx((-0.25, 0.25))  # 0.1·(2 + 0.5)


UNDEFINED = {  # Each with an x within 0.2 of which it is undefined, or jumps.
    "pole": (1 / x, 0.1),
    "on a pole": (1 / x, 0.0),
    "even pole": (x**-2, -0.1),
    "odd pole": (x**-3, 0.1),
    "root": (sp.sqrt(x), 0.1),
    "root of a negative": (sp.sqrt(x), -1.0),
    "fractional power": (x**2.5, 0.1),
    "log": (sp.log(x), 0.1),
    "log of a negative": (sp.log(x), -1.0),
    "tan": (sp.tan(x), 1.5),
    "tan a turn later": (sp.tan(x), 1.5 - 3 * np.pi),
    "asin": (sp.asin(x), 0.9),
    "acos": (sp.acos(x), -1.5),
    "cut of atan2": (sp.atan2(x, y - 3), 0.1),
    "negative base": ((-2) ** x, 0.5),
    "overflow": (sp.exp(x), 800.0),
    "not a number": (sp.sin(x), np.nan),
}
SURROUNDINGS = {  # None of these may hide it, even where its slope in the part is 0.
    "alone": lambda part: part,
    "max": lambda part: sp.Max(part, 1e9 + y, evaluate=False),
    "max reversed": lambda part: sp.Max(1e9 + y, sp.Abs(part, evaluate=False), evaluate=False),
    "tanh": lambda part: sp.tanh(part, evaluate=False),
    "sin": lambda part: sp.sin(part, evaluate=False),
    "atan": lambda part: sp.atan(part, evaluate=False),
    "length": lambda part: norms.Length(part, y),
    "times zero": lambda part: part * (y - 1),
}


@pytest.mark.parametrize("name", UNDEFINED)
def test_a_function_that_is_undefined_in_the_box_has_no_remainder_wherever_it_is_used(name):
    part, value = UNDEFINED[name]
    for where, surround in SURROUNDINGS.items():
        node = taylor_model(surround(part), (value, 1), (0.2, 0))
        assert np.isnan(taylor.size(node.remainder)), where
        assert np.isnan(node.reach), where
