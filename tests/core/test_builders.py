"""Each builder gives the barrier of its closed form, and the barrier keeps its constraint."""

import numpy as np
import pytest
import sympy as sp

from core import plants, truth
from core.plants import cart, u, v, x
from safeshield import Barrier, Shield, barriers, sets


def value(barrier, point, system=None):
    system = system or cart()
    return truth.numeric([system.states], [barrier.h], dict(system.constants) | barrier.parameters)(point)[0]


def test_a_half_space_is_the_distance_to_its_plane():
    assert value(barriers.half_space([x, v], [3, 4], 10), [1, -2]) == pytest.approx(3)


def test_a_box_has_a_face_for_each_finite_end():
    faces = barriers.box([x, v], [-1, -np.inf], [2, 3])
    assert {face.name: value(face, [0.5, 1]) for face in faces} == {
        "x >= -1": 1.5,
        "x <= 2": 1.5,
        "v <= 3": 2,
    }


def test_a_keep_out_ball_is_the_distance_to_it():
    assert value(barriers.keep_out([x, v], [1, 1], 2), [4, 5]) == pytest.approx(3)


def test_a_keep_out_ellipsoid_is_zero_on_its_surface_and_never_above_the_distance():
    ellipse, angles = barriers.keep_out([x, v], [1, 0], [3, 0.5]), np.linspace(0, 2 * np.pi, 2000)
    surface = np.array([1 + 3 * np.cos(angles), 0.5 * np.sin(angles)])
    assert value(ellipse, surface) == pytest.approx(0, abs=1e-12)
    points = np.random.default_rng(0).uniform(-6, 6, (2, 200))
    distances = np.linalg.norm(points[:, :, None] - surface[:, None], axis=0).min(axis=1)
    assert np.all(value(ellipse, points) <= distances)


def test_braking_allows_the_speed_that_can_still_be_stopped():
    barrier = barriers.braking(cart(), x <= 2, deceleration=1.5, softness=0.5, allowance=0.1)
    assert value(barrier, [0, 1]) == pytest.approx(-1 + np.sqrt(2 * 1.5 * 2 + 0.25) - 0.5 - 0.1)


def test_a_derived_barrier_keeps_the_settings_of_its_constraint():
    wall = barriers.half_space([x], [1], 2, "door", alpha=7, weight=3)
    barrier = barriers.high_order(cart(), wall, weight=4)
    assert (barrier.name, barrier.alpha, barrier.weight) == ("door", 7, 4)


def test_with_values_changes_a_copy():
    barrier = barriers.keep_out([x, v], [0, 0], 1)
    assert [value(b, [3, 4]) for b in (barrier.with_values(radius=2), barrier)] == [3, 4]


def test_high_order_of_degree_three_is_the_product_of_its_factors():
    a = sp.Symbol("a")
    system = cart(
        states=[x, v, a], dynamics=[v, a, u], start=sets.Box([0] * 3, 0), disturbance_gain=[0, 0, 1]
    )
    barrier = barriers.high_order(system, x <= 1, rates=[2, 3])  # (d/dt + 2)(d/dt + 3)(1 − x)
    assert value(barrier, [0.1, 0.2, 0.3], system) == pytest.approx(-0.3 - 5 * 0.2 + 6 * 0.9)


def furthest(shield, steps=400):
    """The largest x under full throttle, all of it certified."""
    runs = [list(truth.episode(shield, seed, steps, lambda _: [100])) for seed in range(3)]
    assert all(step.decision.certified for run in runs for step in run)
    return max(step.path[:, 0].max() for run in runs for step in run)


def test_high_order_keeps_a_constraint_of_degree_three_under_an_unmatched_disturbance():
    a = sp.Symbol("a")
    system = cart(
        states=[x, v, a],
        dynamics=[v, a, u - a],
        measurement=[x, v],
        start=sets.Box([0] * 3, 0.05),
        input_limits=(-40, 40),
        noise_bound=0.002,
        disturbance_gain=[[1, 0], [0, 1], [0, 0]],
        disturbance_bound=[0.05, 0.2],
    )
    assert 0.9 < furthest(Shield(system, barriers.high_order(system, x <= 1, rates=3, alpha=5))) <= 1


def test_braking_comes_close_to_the_wall_and_never_passes_it():
    assert 1.85 < furthest(Shield(*plants.design("cart"))) <= 2


def test_every_listed_function_compiles_and_certifies():
    power = sp.Symbol("power")
    smooth = sp.tan(x / 9) + sp.exp(-x) * sp.log(9 + x) + sp.sqrt(9 + x) * sp.tanh(x) + (9 + x) ** power
    angles = (
        sp.asin(x / 20) - sp.acos(x / 20) + sp.atan2(x, 9 + v) + sp.sinh(x / 9) / sp.cosh(x / 9) + sp.atan(x)
    )
    kinks = abs(x - 1) + sp.Min(x, 2) + sp.Max(x, 0.5, v)
    system = cart(
        dynamics=[v, u - sp.Max(v, 0) / 9 - abs(sp.sin(x)) / 9],
        measurement=[x + angles / 9],
        start=sets.Box([0, 0.5], 0.1),
        noise_gain=[sp.exp(-(x**2)) + 1],
        noise_bound=0.002,
        parameters={power: 0.3},
    )
    limit = Barrier(v <= 1 + (smooth + kinks) / 50, alpha=5)
    steps = list(truth.episode(Shield(system, limit), 0, 200, lambda _: [2]))
    assert all(step.decision.certified for step in steps)
    assert 0 <= value(limit, np.vstack([step.path for step in steps]).T, system).min() < 0.1


def test_built_barriers_can_be_combined_without_losing_a_face():
    low, high = barriers.box([v], -1, 1.5)
    both = Barrier(sp.Min(low.h, high.h), parameters=low.parameters | high.parameters, alpha=5)
    assert [value(both, [0, speed]) for speed in (-0.75, 1.0)] == [0.25, 0.5]
    wider = high.with_values(offset=3)
    assert value(Barrier(wider.h - high.h, parameters=wider.parameters | high.parameters), [0, 0]) == 1.5


def test_two_values_for_one_symbol_cannot_be_merged():
    limit = sp.Symbol("limit")
    first, second = (Barrier(v <= limit, parameters={limit: number}) for number in (1, 2))
    with pytest.raises(ValueError, match=r"limit is 1.0 in one and 2.0 in the other"):
        first.parameters | second.parameters


def test_conditions_join_those_of_a_builder():
    system = cart(start=sets.Box([0, -1], [3, 0.01]))
    shield = Shield(system, barriers.braking(system, x <= 1, 2.0, conditions=[x + 2]))
    certified = []
    for position in (1.05, 0.0, -2.5):  # h is above 0 at all three
        shield.reset()
        shield.observe([position])
        assert shield.barrier_values([position, -1])[0] > 0
        certified.append(shield.filter([0.0]).certified)
    assert certified == [False, True, False]


def test_a_barrier_that_was_derived_from_other_dynamics_is_refused():
    with pytest.raises(ValueError, match="built on a system with other dynamics"):
        Shield(cart(dynamics=[v + 1, u]), barriers.braking(cart(), x <= 1, 1.0))


def test_a_barrier_is_refused_where_the_input_now_acts_on_its_constraint():
    with pytest.raises(ValueError, match="built on a system with other dynamics"):
        Shield(cart(dynamics=[v + u, u]), barriers.braking(cart(), x <= 1, 1.0))


def test_a_users_parameter_does_not_hide_the_barriers_own_number():
    alpha = sp.Symbol("alpha")
    limit = Barrier(v <= alpha, parameters={alpha: 0.3}, alpha=5)
    assert limit.with_values(alpha=8).values == {"alpha": 8, "weight": 1, "alpha_2": 0.3}
