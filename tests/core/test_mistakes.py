"""A mistake in a design is refused when it is made, in the user's own names, with the fix."""

import math

import numpy as np
import pytest
import sympy as sp

from core import plants
from core.plants import cart, swing, tilts, u, v, walls, x
from safeshield import Barrier, Shield, System, barriers, observers, sets

drag, other_x, weight = sp.Symbol("drag"), sp.Symbol("x", real=True), sp.Symbol("weight", positive=True)
many = sp.symbols("s:40")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": [v, u - drag * v]}, r"dynamics uses the undeclared symbol drag.*parameters=\{drag"),
        ({"noise_gain": [drag]}, "noise_gain uses the undeclared symbol drag"),
        ({"measurement": [other_x]}, "second, undeclared symbol named x.*Make the symbol once"),
        ({"measurement": [x + u]}, "measurement depends on the input u"),
        ({"inputs": [v]}, "v is declared twice"),
        ({"states": ["x", "v"]}, "states must be SymPy symbols"),
        ({"dynamics": [v]}, "dynamics has the wrong shape: it needs 2 rows, but has 1"),
        ({"dynamics": ["v", "u"]}, r"dynamics\[0\] must be a SymPy expression"),
        ({"measurement": []}, "measurement must have at least one row"),
        ({"disturbance_gain": [[0, 1]]}, "disturbance_gain has the wrong shape"),
        ({"noise_bound": [0.1, 0.1]}, "noise_bound must be 1 numbers"),
        ({"start": sets.Box([0], 1)}, "start must be a set of 2 states"),
        ({"dynamics": [v, u - sp.sign(v)]}, r"dynamics\[1\] uses sign\(v\), which is unsupported.*tanh"),
        ({"measurement": [sp.floor(x)]}, r"floor\(x\), which is unsupported"),
        ({"dynamics": [v, u + sp.Piecewise((1, x > 0), (0, True))]}, "Piecewise.*unsupported"),
        ({"dynamics": [v, u + sp.Function("wind")(x)]}, r"wind\(x\), which is unsupported"),
        ({"dynamics": [v, u + sp.I]}, "uses I, which is unsupported"),
        ({"dynamics": [v, u + x * math.nan]}, "uses nan"),
        ({"noise_bound": -0.1}, "noise_bound must be at least 0"),
        ({"noise_bound": math.nan}, "noise_bound must be finite"),
        ({"disturbance_bound": -1}, "disturbance_bound must be at least 0"),
        ({"disturbance_bound": [math.nan]}, "disturbance_bound must be finite"),
        ({"disturbance_gain": None}, "disturbance_bound needs a disturbance_gain"),
        ({"input_limits": (2, -2)}, "input_limits of u are 2 to -2"),
        ({"input_limits": 2}, "input_limits must be a pair"),
        ({"input_limits": (math.nan, 2)}, "input_limits must be finite"),
        ({"dt": 0}, "dt must be above 0"),
        ({"delay": 0.5}, "delay must be a whole number of periods"),
        ({"delay": -1}, "delay must be a whole number of periods"),
        ({"angles": np.array([x]), "measurement": [57.3 * x]}, "scales the angle x.*radians"),
        ({"angles": [u]}, "angles must be states, and u is not"),
        ({"integrator": "semi_implicit"}, "Did you mean 'semi-implicit'"),
        ({"integrator": "semi-implicit", "dynamics": [2 * v, u]}, "needs a position"),
        ({"parameters": {drag: (2, 1)}}, "give the low end first"),
        ({"parameters": {drag: (1, 2, 3)}}, r"a pair \(low, high\)"),
        ({"dynamics": [v, u / drag], "parameters": {drag: (-1, 1)}}, "undefined with drag = 0"),
        ({"parameters": {"drag": 1}}, "parameters must map SymPy symbols"),
        ({"parameters": {drag: math.inf}}, "parameter drag must be a finite number"),
        ({"parameters": {weight: -1}}, "parameter weight must be positive"),
        ({"dynamics": [v, u / drag], "parameters": {drag: 0}}, "dynamics is undefined with drag = 0"),
        ({"measurement": [x * sp.sqrt(drag)], "parameters": {drag: -1}}, "undefined with drag = -1"),
        ({"states": many[:33]}, "states has 33 symbols; from 1 to 32"),
        ({"inputs": many[:13]}, "inputs has 13 symbols; from 1 to 12"),
        ({"measurement": [x] * 100_000}, "measurement is 100000 by 1; up to 64"),
        ({"disturbance_gain": np.ones((2, 65))}, "disturbance_gain is 2 by 65; up to 64"),
    ],
)
def test_a_mistake_in_the_system_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        cart(**changes)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda s: Barrier(2 - x, "wall"), r'"wall" does not depend on the input.*degree 2.*braking\(...\)'),
        (lambda s: Barrier(sp.Integer(1), "idle"), 'No input can move barrier "idle"'),
        (lambda s: Barrier(drag - v, "fast"), '"fast" uses the undeclared symbol drag'),
        (lambda s: Barrier(1 - v - u), "depends on the input u"),
        (lambda s: Barrier(1 - v, parameters={v: 1}), "v is a parameter of.*also a symbol of the system"),
        (lambda s: 1 - v, r"Wrap it in Barrier\(h\)"),
        (lambda s: [], "There are 0 barriers"),
        (lambda s: [Barrier(1 - v)] * 2001, "There are 2001 barriers; from 1 to 2000"),
        (lambda s: walls(s, alpha=60), "alpha·dt = 60 × 0.02 = 1.2.*Lower alpha to 50"),
        (lambda s: walls(s, alpha=-1), "alpha of .* must be above 0"),
        (lambda s: walls(s, alpha=lambda h: h + 1), "must be 0 at 0 and increase"),
        (lambda s: walls(s, alpha=math.tanh), "use sympy.exp, not math"),
        (lambda s: walls(s, kappa=lambda h: 1 + h), "must be 1 at 0 and not increase"),
        (lambda s: walls(s, kappa="sigmod"), "Did you mean 'sigmoid'"),
        (lambda s: walls(s)[0].with_values(softnes=1), "Did you mean 'softness'"),
        (lambda s: walls(s)[0].with_values(deceleration=-1), "deceleration must be positive"),
        (lambda s: barriers.braking(s, 1 - v, 1), "It is a barrier already"),
        (lambda s: barriers.braking(s, 2 - other_x, 1), "second, undeclared symbol named x"),
        (lambda s: barriers.braking(s, 2 - abs(x), 1), r"2 - Abs\(x\) has a kink.*barriers.box"),
        (lambda s: barriers.braking(s, barriers.box([x], -2, 2), 1), "for face in box"),
        (lambda s: barriers.braking(s, 2 - x, 1, allowance=v), "allowance v could be negative"),
        (lambda s: barriers.high_order(s, 2 - x, rates=[1, 2]), "rates must be 1 numbers"),
        (lambda s: barriers.high_order(s, 2 - x, rates=0), "rates must be above 0"),
        (lambda s: barriers.half_space([x], [0], 1), "must not be zero"),
        (lambda s: barriers.box([x], 1, -1), "The box for x is 1 to -1"),
        (lambda s: barriers.keep_out([x, v], [1, 1], -1), "radius .* must be above 0"),
    ],
)
def test_a_mistake_in_a_barrier_is_refused(build, message):
    system = cart()
    with pytest.raises(ValueError, match=message):
        Shield(system, build(system))


def test_a_barrier_on_a_state_that_no_input_reaches_is_refused():
    with pytest.raises(ValueError, match='No input can move barrier "x <= 2"'):
        barriers.high_order(cart(dynamics=[-x, u + x]), x <= 2)


def test_an_allowance_may_not_lean_on_the_declared_sign_of_a_state():
    with pytest.raises(ValueError, match="could be negative"):
        barriers.braking(cart(states=[x, weight], dynamics=[weight, u]), x <= 2, 1, allowance=weight)


def test_an_unobservable_state_is_named():
    with pytest.raises(ValueError, match=r"The state x is unobservable from the measurement \[v\]"):
        Shield(cart(measurement=[v]), Barrier(1.0 - v))


def test_an_unmeasured_state_that_settles_by_itself_is_accepted():
    shield = Shield(cart(dynamics=[v - x, u], measurement=[v]), Barrier(1.0 - v))
    for _ in range(500):
        shield.observe([0.0])
    assert shield.error_set.half_widths[0] < 0.1


@pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")
def test_a_model_that_is_singular_at_the_start_is_warned_of():
    with pytest.warns(UserWarning, match="singularity in the dynamics at x = 0, v = 0"):
        shield = Shield(plants.rooted(start=sets.Box([0, 0], 0.1)), Barrier(3 - v))
    for _ in range(3):
        shield.observe([0.0])
        assert (shield.filter([1.0]).certified, np.isfinite(shield.filter([1.0]).input[0])) == (False, True)


def test_a_start_set_that_is_wholly_outside_the_safe_set_is_refused_with_the_place():
    system = cart(start=sets.Box([2.5, 0], 0.1))
    with pytest.raises(ValueError, match=r'not inside the safe set.*"x <= 2" is -0.6 at x = 2.6.*shrink'):
        Shield(system, walls(system))


def test_the_start_condition_of_a_high_order_barrier_is_checked():
    system = cart(start=sets.Box([0.5, 1.6], 0.01))  # It needs v <= rate·(1 − x).
    with pytest.raises(
        ValueError,
        match=r'start condition of barrier "x <= 1" is -0.14 at x = 0.51, v = 1.61.*raise its rates',
    ):
        Shield(system, tilts(system, rates=3))
    assert Shield(system, tilts(system, rates=3.5)).barrier_values([0.5, 1.6])[1] == pytest.approx(0.15)


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (cart(), {"approach": 1, "observer": "dekf"}, "Approach 1 needs an observer with an ISS bound"),
        (cart(), {"approach": 1, "observer": "ekf"}, "EKF has none"),
        (cart(), {"approach": "1-simple", "observer": "luenberger"}, "too slow"),
        (
            cart(noise_bound=0, disturbance_bound=0),
            {"approach": "1-simple", "observer": observers.Luenberger(rate=2)},
            r"too slow.*decays at (1.9|2)[\d.]* /s.*not 5",
        ),
        (swing(), {"observer": "luenberger"}, "needs a linear system.*depends on"),
        (cart(), {"observer": observers.Luenberger(rate=500)}, "does not converge with rate=500"),
        (cart(), {"observer": "zonotop"}, "Did you mean 'zonotope'"),
        (cart(), {"observer": observers.Membership}, r"pass Membership\(\)"),
        (cart(dynamics=[v, u - 900 * v]), {}, "too stiff: it has a time constant of 0.00111 s.*Shorten dt"),
        (cart(), {"approach": 3}, "approach must be one of"),
        (cart(), {"solver": "cvx"}, "solver must be one of"),
    ],
)
def test_an_option_that_does_not_apply_is_refused(system, options, message):
    with pytest.raises(ValueError, match=message):
        Shield(system, tilts(system), **options)


def test_the_largest_system_is_accepted():
    states, inputs = many[:32], sp.symbols("u:12")
    rates = [*states[12:], *inputs]
    system = System(states, inputs, rates, states * 2, dt=0.01, start=sets.Box([0] * 32, 0.1))
    assert barriers.high_order(system, states[0] <= 1).h.has(states[24])


@pytest.mark.parametrize("approach", [1, "2", "baseline"])
@pytest.mark.parametrize("force", [u**2, abs(u), sp.Min(u, 1), sp.tan(u / 2)])
def test_a_barrier_approach_refuses_dynamics_that_are_not_affine_in_the_input(approach, force):
    system = cart(dynamics=[v, force])
    assert cart().affine
    assert not system.affine
    with pytest.raises(ValueError, match=r'not affine in u: dv/dt = .*Use approach="predictive"'):
        Shield(system, Barrier(v <= 1), approach)
