"""Each error's advice, followed to the letter, gives something that works."""

import re

import numpy as np
import pytest
import sympy as sp

from core import truth
from core.plants import cart, u, v, walls, x
from safeshield import Barrier, Shield, barriers, observers, sets

a, drag = sp.symbols("a drag")
signed = sp.Symbol("drag", positive=True)
SLOW = Barrier(v <= 1)
QUIET = {"noise_bound": 0, "disturbance_bound": 0}


def jerky(**changes):
    options = {"states": [x, v, a], "dynamics": [v, a, u], "start": sets.Box([0, 0, 0], 0.01)}
    return cart(**options | {"disturbance_gain": [0, 0, 1]} | changes)


def shield(system=None, constraint=SLOW, *options):
    return Shield(system or cart(), constraint, *options)


def braked(constraint, system=None, **options):
    return barriers.braking(system or cart(), constraint, 1.2, **options)


ADVICE = {
    "Wrap it in Barrier(h)": (lambda: shield(None, v <= 1), lambda: shield(None, Barrier(v <= 1))),
    "Wrap it in safeshield.barriers.braking": (
        lambda: shield(None, Barrier(x <= 2)),
        lambda: shield(None, braked(Barrier(x <= 2))),
    ),
    "use it as it is": (lambda: braked(SLOW), shield),
    "Use high_order": (lambda: braked(x <= 2, jerky()), lambda: barriers.high_order(jerky(), x <= 2)),
    "a barrier for each face": (
        lambda: braked(barriers.box([x], -2, 2)),
        lambda: shield(None, (braked(face) for face in barriers.box([x], -2, 2))),
    ),
    "give each side a constraint of its own": (
        lambda: braked(sp.Max(x, -2 * x) <= 2),
        lambda: [braked(x <= 2), braked(-2 * x <= 2)],
    ),
    "keep only the side on which the plant starts": (
        lambda: braked(barriers.keep_out([x], [3], 1)),
        lambda: shield(None, braked(x <= 2)),
    ),
    "Build it from squares": (
        lambda: braked(x <= 2, allowance=drag * v, parameters={drag: 1}),
        lambda: braked(x <= 2, allowance=signed * barriers.ramp(v, 0.1) + v**2, parameters={signed: 1}),
    ),
    "Build it again on this system": (
        lambda: shield(cart(dynamics=[2 * v, u]), walls(cart())),
        lambda: shield(cart(dynamics=[2 * v, u]), walls(cart(dynamics=[2 * v, u])), "none"),
    ),
    "Give the expression that must stay": (lambda: Barrier(signed >= 0), lambda: Barrier(signed)),
    "give its value with parameters={drag: ...}": (
        lambda: cart(dynamics=[v, u - drag * v]),
        lambda: cart(dynamics=[v, u - drag * v], parameters={drag: 1}),
    ),
    "make the nonlinear term the input": (lambda: shield(cart(dynamics=[v, sp.tan(u)])), shield),
    'integrator="euler": use that': (
        lambda: cart(dynamics=[2 * v, u], integrator="semi-implicit"),
        lambda: cart(dynamics=[2 * v, u], integrator="euler"),
    ),
    "or leave it out of angles": (
        lambda: cart(measurement=[2 * x], angles=[x]),
        lambda: cart(measurement=[2 * x]),
    ),
    "Add a channel that depends on it": (lambda: shield(cart(measurement=[v])), shield),
    'Use approach=2, or observer="membership"': (
        lambda: shield(None, SLOW, 1, "ekf"),
        lambda: shield(None, SLOW, 1, "membership"),
    ),
    "Luenberger(rate), with a rate of twice the largest alpha": (
        lambda: shield(None, SLOW, "1-simple"),
        lambda: shield(cart(**QUIET), SLOW, "1-simple", observers.Luenberger(2)),
    ),
    "Raise the observer's rate": (
        lambda: shield(cart(**QUIET), SLOW, "1-simple", observers.Luenberger(0.5)),
        lambda: shield(cart(**QUIET), SLOW, "1-simple", observers.Luenberger(3)),
    ),
    'Use observer="membership"': (
        lambda: shield(cart(angles=[x]), SLOW, 2, "luenberger"),
        lambda: shield(cart(angles=[x]), SLOW, 2, "membership"),
    ),
    "pass Membership()": (
        lambda: shield(None, SLOW, 2, observers.Membership),
        lambda: shield(None, SLOW, 2, observers.Membership()),
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("advice", ADVICE)
def test_an_errors_advice_works(advice):
    mistake, mended = ADVICE[advice]
    with pytest.raises(ValueError, match="(?i)" + re.escape(advice)):
        mistake()
    if isinstance(result := mended(), Shield) and result.approach != "none":
        result.observe([0.0])
        assert result.filter([0.0]).certified


@pytest.mark.parametrize("dt", [0.06, 0.02, 0.007, 0.001])
def test_the_alpha_that_is_advised_is_accepted(dt):
    with pytest.raises(ValueError, match="Lower alpha to") as refusal:
        shield(cart(dt=dt), Barrier(v <= 1, alpha=2 / dt))
    alpha = float(re.search(r"Lower alpha to (\S+)", str(refusal.value))[1])
    assert shield(cart(dt=dt), Barrier(v <= 1, alpha=alpha)).barriers[0].alpha > 0.999 / dt


def test_the_advice_for_a_rectangle_is_a_polygon():
    with pytest.raises(ValueError, match=r"One of its sides is enough.*keep_out_polygon"):
        braked(sp.Max(1 - x, x - 2, -1 - x**2, x**2 - 9) >= 0)
    assert braked(barriers.keep_out_polygon([x, x**2], [[1, -1], [2, -1], [2, 9], [1, 9]])).h.has(v)


POLYGONS = {
    "rectangle": [[1, -0.5], [2, -0.5], [2, 0.5], [1, 0.5]],
    "clockwise, closed, with a straight vertex": [[0, 0], [0, 1], [1, 1], [2, 1], [2, 0], [0, 0]],
    "spike": [[0, 0], [5, 0.2], [0, 0.4]],
    "twelve sides": [[np.cos(angle), np.sin(angle)] for angle in np.arange(12) * np.pi / 6],
}


@pytest.mark.parametrize("name", POLYGONS)
def test_a_polygons_h_is_negative_on_all_of_it_and_positive_just_outside(name):
    from scipy.spatial import ConvexHull

    vertices, rng = np.array(POLYGONS[name], float), np.random.default_rng(0)
    polygon, hull = barriers.keep_out_polygon([x, v], vertices), ConvexHull(vertices)
    h = truth.numeric([[x, v]], [polygon.h], polygon.parameters)
    inside = rng.dirichlet(np.full(len(vertices), 0.1), 5000) @ vertices
    assert h(np.vstack([vertices, inside]).T).max() < 0
    points = rng.uniform(vertices.min(axis=0) - 1, vertices.max(axis=0) + 1, (20000, 2))
    beyond = (points @ hull.equations[:, :2].T + hull.equations[:, 2]).max(axis=1)
    assert h(points[beyond > 0.025 * np.ptp(vertices, axis=0).min()].T).min() > 0


def test_a_polygons_clearance_moves_its_sides_out():
    polygon = barriers.keep_out_polygon([x, v], POLYGONS["rectangle"], clearance=0.2, smoothing=0.01)
    assert float(polygon.h.subs({**polygon.parameters, x: 0, v: 0})) == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(
    "vertices",
    [
        [[0, 0], [2, 0], [1, 0.5], [2, 2], [0, 2]],
        [[0, 0], [1, 1], [1, 0], [0, 1]],
        [[0, 0], [1, 1], [2, 2]],
        [[0, 0], [0, 0], [0, 0]],
        [[np.cos(angle), np.sin(angle)] for angle in np.arange(5) * 0.8 * np.pi],
        [0, 1, 2],
    ],
)
def test_vertices_that_are_no_convex_polygon_are_refused(vertices):
    with pytest.raises(ValueError, match="vertices of"):
        barriers.keep_out_polygon([x, v], vertices)
