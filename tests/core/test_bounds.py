"""Generated bounds enclose sampled values. The generated source runs here as plain Python."""

import itertools

import numpy as np
import pytest
import sympy as sp
from hypothesis import assume, given
from hypothesis import strategies as st

from core import generated, truth
from safeshield import barriers
from safeshield.bounds import codegen, intervals, norms
from safeshield.declaration import symbolic

SYMBOLS = x, y, z = (*sp.symbols("x y"), sp.Symbol("z", real=True))
UNARY = [
    *(
        sp.sin,
        sp.cos,
        sp.tan,
        sp.cot,
        sp.sec,
        sp.atan,
        sp.sinh,
        sp.cosh,
        sp.tanh,
        sp.exp,
        sp.log,
        sp.sqrt,
        sp.Abs,
    ),
    *(lambda a, power=power: a**power for power in (2, 3, 4, -1, -2, 1.5, -0.5, 0.3, -1.7, 34)),
    lambda a: sp.asin(a / 3),
    lambda a: sp.acos(a / 3),
    lambda a: 2**a,
    lambda a: barriers.ramp(a, 0.4),
    lambda a: barriers.stopping_speed(a, 2, 0.7),
]
BINARY = [sp.Add, sp.Mul, sp.Min, sp.Max, sp.atan2, sp.Pow, lambda a, b: a - b, lambda a, b: a / b]

SPAN = np.dtype([("low", float), ("high", float)])

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def random_expression(rng, depth):
    if depth == 0:
        return round(rng.uniform(-2, 2), 2) * SYMBOLS[rng.integers(3)] + round(rng.uniform(-1, 2), 2)
    if rng.random() < 0.5:
        return UNARY[rng.integers(len(UNARY))](random_expression(rng, depth - 1))
    return BINARY[rng.integers(len(BINARY))](*(random_expression(rng, rng.integers(depth)) for _ in range(2)))


def enclosure(expressions):
    """A function from a box to the lower and upper bounds of the expressions."""
    program = codegen.Program("box", "out")
    program.enclose(codegen.entries("out", expressions), codegen.ranges(SYMBOLS, "box"))
    kernel = program.function()

    def bounds(low, high):
        out = np.recarray(len(expressions), SPAN)
        kernel(np.rec.fromarrays([low, high], dtype=SPAN), out)
        return out.low, out.high

    return bounds


def check(expression, rng, boxes):
    """Values, and differences by the mean-value form, lie within their bounds. Returns how often defined."""
    clean = symbolic.expression("it", expression)
    bounds = enclosure([clean, *symbolic.jacobian([clean], SYMBOLS)])
    exact, defined = truth.numeric([SYMBOLS], [clean], {}), 0
    for _ in range(boxes):
        center, widths = rng.uniform(-3, 3, 3), 10 ** rng.uniform(-3, 0.7, 3)
        low, high = bounds(center - widths, center + widths)
        if not np.isfinite(high[0] - low[0]):
            continue
        defined += 1
        offsets = widths[:, None] * np.clip(rng.uniform(-1.3, 1.3, (3, 200)), -1, 1)
        (values,), (middle,) = exact(center[:, None] + offsets), exact(center)
        slack = intervals.PAD * (1 + max(abs(low[0]), abs(high[0])))
        assert np.all((low[0] - slack <= values) & (values <= high[0] + slack)), (clean, center, widths)
        if np.isfinite(high - low).all():
            terms = np.array([low[1:, None] * offsets, high[1:, None] * offsets])
            least, most = middle + terms.min(axis=0).sum(axis=0), middle + terms.max(axis=0).sum(axis=0)
            assert np.all((least - slack <= values) & (values <= most + slack)), (clean, center, widths)
    return defined


def test_bounds_enclose_each_function_and_its_slope():
    rng = np.random.default_rng(0)
    for expression in [*(rule(x) for rule in UNARY), *(rule(x, y) for rule in BINARY), sp.Max(x, y, z)]:
        assert check(expression, rng, 60) >= 15, expression


@pytest.mark.parametrize("seed", range(3))
def test_bounds_enclose_random_expressions_over_random_boxes(seed):
    rng = np.random.default_rng(seed)
    assert sum(check(random_expression(rng, 3), rng, 20) for _ in range(25)) > 200


def test_the_property_fails_for_a_sine_bounded_by_its_ends(monkeypatch):
    monkeypatch.setattr(intervals, "_meets", lambda *_: False)
    with pytest.raises(AssertionError):
        check(sp.sin(x), np.random.default_rng(0), 60)


@pytest.mark.parametrize(
    "expression", [abs(sp.exp(x)), abs(1 / z), abs(sp.sqrt(z) - 1), abs(sp.log(z)), sp.sqrt(z**2)], ids=str
)
def test_an_absolute_value_stays_real_whatever_sympy_assumes(expression):
    assert check(expression, np.random.default_rng(0), 60) >= 15


@pytest.mark.parametrize("rule", UNARY[-2:], ids=["ramp", "stopping speed"])
def test_bounds_enclose_the_second_derivative_of_each_curve(rule):
    rng, exact = np.random.default_rng(0), truth.numeric([SYMBOLS], [rule(x)], {})
    bounds = enclosure([rule(x).diff(x, 2)])
    for low, high in np.sort(rng.uniform(-1, 2, (100, 2))):
        points, step = np.linspace(low, high, 30, retstep=True)
        bends = np.diff(exact(np.tile(points, (3, 1)))[0], 2) / step**2
        least, most = bounds([low] * 3, [high] * 3)
        assert least - 1e-6 <= bends.min() <= bends.max() <= most + 1e-6


@pytest.mark.parametrize(
    "singular",
    [1 / x, sp.log(x), sp.sqrt(x), sp.tan(x + 1.5), sp.asin(3 * x), sp.atan2(x, y - 2), x**-1.7],
    ids=str,
)
def test_a_singularity_in_the_box_leaves_every_function_of_it_undefined(singular):
    outer = [
        singular,
        *(rule(singular * z + y) for rule in UNARY),
        *(rule(y + 1, singular * z + y) for rule in BINARY),
    ]
    for expression in outer:
        low, high = enclosure([symbolic.expression("it", expression)])([-0.5] * 3, [0.5] * 3)
        assert not np.isfinite(high - low), expression


@pytest.mark.parametrize("parts", [(x, y - 1), (x, 2 * y, z + x)], ids=["plane", "space"])
def test_bounds_enclose_a_distance_its_normal_and_their_slopes(parts):
    distance, rng = norms.Length(*parts), np.random.default_rng(0)
    for expression in (distance, distance.diff(x), distance.diff(y), distance.diff(x, y)):
        assert check(expression, rng, 60) > 30


POINTS = st.tuples(*[generated.ROUND_NUMBERS] * 3)


@generated.quick(150)
@given(generated.kinked(SYMBOLS), POINTS, st.sampled_from([0.0, 0.0, 0.5]))
def test_slopes_at_a_tie_or_a_zero_hold_every_one_sided_slope(expression, point, width):
    clean, point, step = symbolic.expression("it", expression), np.array(point), 1e-7
    exact = truth.numeric([SYMBOLS], [clean], {})
    low, high = enclosure([clean, *symbolic.jacobian([clean], SYMBOLS)])(point - width, point + width)
    assert low[0] - 1e-9 <= exact(point)[0] <= high[0] + 1e-9
    assume(np.isfinite(high - low).all())  # as for sqrt(x⁴), which the shield takes for a singularity
    for direction in itertools.product([-1.0, 0.0, 1.0], repeat=3):
        slope = (exact(point + step * np.array(direction)) - exact(point))[0] / step
        terms = np.array([low[1:] * direction, high[1:] * direction])
        slack = 1e-4 * (1 + np.abs(terms).max())
        assert terms.min(axis=0).sum() - slack <= slope <= terms.max(axis=0).sum() + slack


@pytest.mark.parametrize(
    ("expression", "least", "most"),
    [
        (sp.Min(y - x, z - x), -1, -1),
        (sp.Max(x, 2 * x - y), 1, 2),
        (abs(x - y), -1, 1),
        (sp.sqrt((x - z) ** 2), -1, 1),
        (sp.sqrt(y**2 * sp.Min(0, x - 1) ** 2), -1, 1),
    ],
    ids=str,
)
def test_the_slope_where_all_symbols_are_equal(expression, least, most):
    slope = symbolic.jacobian([symbolic.expression("it", expression)], [x])
    low, high = enclosure(slope)([1.0] * 3, [1.0] * 3)
    assert (low[0], high[0]) == (least, most)
