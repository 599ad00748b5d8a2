"""An input that meets the rows keeps its promise between samples, for every state of the error set."""

import numpy as np
import pytest
import sympy as sp

from core import plants, truth
from core.plants import cart, tilts, walls
from safeshield import Shield, observers, sets

FINE = 16  # sub-steps of the independent integrator


def margins(shield, floor, seeds=range(2), steps=200, every=5, policy=None):
    """h(t + s) − floor(barrier, h(t), s) at its least, for each feasible decision and barrier."""
    system, rng = shield.system, np.random.default_rng(0)
    plant, found = truth.plant_of(system), []
    levels = [
        truth.numeric([system.states], [b.h], dict(system.constants) | b.parameters) for b in shield.barriers
    ]
    times = np.linspace(0, system.dt, FINE + 1)[1:, None]
    for seed in seeds:
        for index, step in enumerate(truth.episode(shield, seed, steps, policy)):
            if index % every or not step.decision.feasible:
                continue
            pushes = plant.extreme_pushes(rng, FINE, 96)
            pushes[:, :64] = pushes[0, :64]  # Most are steady; the rest jump at every sub-step.
            starts = truth.edge_points(shield.error_set, rng, 96)
            paths = plant.path(starts, step.decision.input, pushes.transpose(0, 2, 1))
            for barrier, level in zip(shield.barriers, levels, strict=True):
                h = level(paths.transpose(1, 0, 2))[0]
                h = h[:, h[0] >= 0]
                found.append(np.min(h[1:] - floor(barrier, h[0], times), initial=np.inf))
    assert len(found) >= 0.7 * len(seeds) * steps / every * len(levels), "too few decisions were feasible"
    return np.array(found)


def linear_decay(barrier, h, s):
    return (1 - barrier.alpha * s) * h


def zero(barrier, h, s):
    return 0.0


def sharp_cart(**changes):
    """With a near-perfect sensor and a long period, no other allowance can hide a missing one."""
    system = cart(**({"dt": 0.1, "noise_bound": 1e-6, "start": sets.Box([0, 0], 1e-3)} | changes))
    return Shield(system, tilts(system, rates=2, alpha=1))


@pytest.mark.parametrize("name", ["cart", "swing", "cruise", "quad", "arm"])
def test_approach_2_keeps_h_above_its_linear_decay(name):
    found = margins(Shield(*plants.design(name)), linear_decay)
    assert 0 <= found.min() < 0.05


@pytest.mark.parametrize("name", ["cart", "swing", "quad"])
def test_approach_1_keeps_h_above_zero(name):
    assert margins(Shield(*plants.design(name), approach=1), zero).min() >= 0


@pytest.mark.parametrize(
    "observer",
    [
        observers.Zonotopic("box"),
        observers.Membership(),
        observers.Luenberger(shape="ball"),
        observers.Luenberger(shape="ellipsoid"),
    ],
    ids=repr,
)
def test_rows_hold_over_boxes_polygons_balls_and_ellipsoids(observer):
    system = cart(noise_bound=0.005)
    assert 0 <= margins(Shield(system, walls(system), observer=observer), linear_decay).min() < 0.05


def test_rows_hold_with_unlimited_inputs():
    system = plants.swing(input_limits=None)
    assert 0 <= margins(Shield(system, tilts(system)), linear_decay).min() < 0.05


@pytest.mark.parametrize(("term", "push"), [("between-sample margin", 0.0), ("disturbance term", 0.2)])
def test_the_property_fails_without_a_term_of_the_proof(term, push):
    assert margins(sharp_cart(disturbance_bound=push), linear_decay, steps=60, every=1).min() >= 0
    broken = truth.sabotage(sharp_cart(disturbance_bound=push), term)
    assert margins(broken, linear_decay, steps=60, every=1).min() < -1e-3


@pytest.mark.parametrize(
    "options",
    [{"kappa": "sigmoid"}, {"alpha": lambda h: 3 * h + 200 * h**3}, {"kappa": lambda h: sp.exp(-100 * h)}],
    ids=["sigmoid", "steep alpha", "steep kappa"],
)
def test_kappa_and_a_nonlinear_alpha_keep_h_above_zero(options):
    system = cart(dt=0.1, noise_bound=1e-4, disturbance_bound=0.5, input_limits=(-20, 20))
    shield = Shield(system, tilts(system, **options))
    assert margins(shield, zero, steps=60, every=1, policy=lambda _: [20]).min() >= 0


def paper_input(level, speed, alpha, kappa):
    """The paper's bound on u for h = 3·(1 − x) − v: L_f h + L_g h·u − κ(h)·d̄ + α(h) ≥ 0, with d̄ = 0.2."""
    return -3 * speed - kappa(level) * 0.2 + alpha(level)


@pytest.mark.parametrize(
    ("options", "alpha", "kappa"),
    [
        ({}, lambda h: 5 * h, lambda h: 1),
        ({"kappa": "sigmoid"}, lambda h: 5 * h, lambda h: 2 / (1 + np.exp(h))),
        ({"alpha": lambda h: 3 * h + 200 * h**3}, lambda h: 3 * h + 200 * h**3, lambda h: 1),
    ],
    ids=["linear", "sigmoid", "steep alpha"],
)
def test_rows_become_the_papers_as_the_period_and_the_error_vanish(options, alpha, kappa):
    start = sets.Box([0.5, 1.0], 0)
    system = cart(dt=1e-7, start=start, noise_bound=0, input_limits=(-100, 100), precision="double")
    shield = Shield(system, tilts(system, **options)[1])
    shield.observe([0.5])
    assert shield.filter([100]).input[0] == pytest.approx(paper_input(0.5, 1.0, alpha, kappa), abs=1e-4)


def test_the_baseline_is_the_ordinary_cbf_qp_and_never_certifies():
    system = cart(start=sets.Box([0.5, 1.0], 0.01))
    shield = Shield(system, tilts(system), "baseline")
    position, speed = shield.observe([0.5])
    decision = shield.filter([2])
    assert decision.input[0] == pytest.approx(-3 * speed + 5 * (3 * (1 - position) - speed))
    assert (decision.intervened, decision.feasible, decision.certified) == (True, True, False)


@pytest.mark.parametrize("approach", [1, 2])
def test_an_unlimited_input_stops_what_a_limited_one_cannot(approach):
    def run(limits):
        system = cart(start=sets.Box([0, 10], 0.01), input_limits=limits, noise_bound=1e-3)
        shield = Shield(system, tilts(system, rates=12, alpha=20)[1], approach)
        steps = list(truth.episode(shield, 0, 100, lambda _: [2]))
        return all(s.decision.certified for s in steps), max(s.path[:, 0].max() for s in steps) <= 1

    assert run(None) == (True, True)
    assert run((-2, 2)) == (False, False)


def test_remark_3_is_safe_and_reaches_the_wall():
    system = cart(noise_bound=0, disturbance_bound=0, input_limits=None)
    shield = Shield(system, tilts(system, alpha=1), "1-simple", observers.Luenberger(rate=3))
    for seed in range(4):
        steps = list(truth.episode(shield, seed, 400, lambda _: [2]))
        assert all(step.decision.certified for step in steps)
        assert 0.99 < max(step.path[:, 0].max() for step in steps) <= 1


def test_a_safe_input_passes_unchanged():
    shield = Shield(*plants.design("cart"))
    shield.observe([0.0])
    assert tuple(shield.filter([0.3])) == ([0.3], False, 0.0, True, True, False)
