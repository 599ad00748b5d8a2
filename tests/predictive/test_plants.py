"""Plants of many kinds, under hostile policies with noise and disturbance at their bounds."""

import numpy as np
import pytest
import sympy as sp

from predictive import plants
from predictive.plants import angle, mass, ox, oy, u, u2, v, x
from predictive.simulator import Simulator
from safeshield import Barrier, Shield, System, barriers, sets

pytestmark = pytest.mark.filterwarnings("error")


def attack(system, constraints, steps=200, **options):
    """The least clearance of each constraint, once every step has been found assured and within limits."""
    shield = Shield(system, constraints, "predictive", **options)
    flights = Simulator(shield).attack(np.random.default_rng(0), steps)
    inputs = np.array([decision.input for flight in flights for decision in flight.decisions])
    assert all(flight.assured for flight in flights)
    assert np.all((system.input_limits[0] <= inputs) & (inputs <= system.input_limits[1]))
    clearances = np.min([flight.clearances.min(axis=0) for flight in flights], axis=0)
    assert clearances.min() >= 0
    return clearances


@pytest.mark.parametrize(
    ("plant", "near"),
    [
        (plants.cart, 0.03),
        (plants.pendulum, 0.005),
        (plants.puck, 0.03),
        (plants.levitator, 0.001),
        (plants.tanks, 0.08),
        (plants.crane, 0.05),
    ],
)
def test_the_plant_stays_safe_and_still_comes_near_every_constraint(plant, near):
    assert attack(*plant()).max() < near


def test_the_same_attack_breaks_a_plant_with_no_shield():
    flights = Simulator(Shield(*plants.cart(), "none")).attack(np.random.default_rng(0), 100)
    assert min(flight.clearances.min() for flight in flights) < -1


@pytest.mark.parametrize(
    ("changes", "near"),
    [
        ({"delay": 1}, 0.05),
        ({"delay": 5}, 0.1),
        ({"parameters": {mass: (0.8, 1.2)}}, 0.1),
        ({"input_limits": None}, 0.03),
        ({"input_limits": (-0.7, np.inf)}, 0.03),
        ({"noise_bound": 0, "disturbance_bound": 0}, 0.001),
        ({"dt": 0.4}, 0.05),
        ({"integrator": "euler", "dt": 0.1}, 0.03),
    ],
    ids=str,
)
def test_the_cart_stays_safe_with_each_feature_of_a_model(changes, near):
    assert attack(*plants.cart(**changes)).max() < near


def test_an_angle_may_wrap_in_the_middle_of_the_safe_set():
    plant = plants.pendulum(upright=np.pi, angles=[angle], integrator="semi-implicit", delay=1)
    assert attack(*plant).max() < 0.01


@pytest.mark.parametrize("observer", ["membership", "luenberger", "dekf-sound"])
def test_every_guaranteed_observer_serves(observer):
    assert attack(*plants.cart(), observer=observer).max() < 0.04


@pytest.mark.parametrize(("seed", "size", "inputs"), [(4, 3, 1), (5, 3, 1), (6, 3, 1), (2, 6, 6)])
def test_a_random_linear_plant_stays_safe(seed, size, inputs):
    assert attack(*plants.random_linear(seed, size, inputs), steps=150).min() < 0.05


def test_a_zero_in_the_right_half_plane_is_no_obstacle():
    system, _ = plants.cart(
        dynamics=[v, -2 * x - 3 * v + 5 * u], measurement=[x - v], start=sets.Box([0, 0], 0.05)
    )
    assert attack(system, barriers.box([x - v], -1, 1)).max() < 0.05


def test_a_speed_limit_alone_is_kept_from_positions():
    assert attack(plants.cart()[0], [Barrier(1 - v**2)]).max() < 0.2


def test_whole_counts_of_an_encoder_serve_however_far_the_cart_has_gone():
    shield = Shield(plants.cart()[0], barriers.box([v], -1, 1), "predictive")
    state = np.array([5000.0, 0.0])
    shield.reset(start=sets.Box(state, 0.1))
    for _ in range(1000):
        shield.observe(np.round(32 * state[:1]) / 32)
        decision = shield.filter([2.0])
        state += 0.02 * np.array([state[1] + 0.01 * decision.input[0], decision.input[0]])
        assert decision.assured
        assert state[1] <= 1


def test_an_unlimited_input_may_kick_far_harder_than_a_plan_brakes():
    system, (_, wall) = plants.cart(input_limits=None)
    shield = Shield(system, wall, "predictive")
    shield.observe([0.0])
    assert [shield.filter([kick]).assured for kick in (1e9, 1e5, -1e9, -1e5)] == [True] * 4
    assert not shield.filter([-1e4]).intervened


def test_one_wall_caps_no_speed_away_from_it():
    system, (_, wall) = plants.cart()
    flight = Simulator(Shield(system, wall, "predictive")).fly(lambda _: [-2], np.random.default_rng(0), 70)
    assert flight.assured
    assert not any(decision.intervened for decision in flight.decisions)


def test_a_single_slanted_wall_leaves_the_motion_along_it_free():
    system, wall = plants.puck()[0], barriers.half_space([x, plants.y], [2, 1], 1)
    assert attack(system, wall).max() < 0.03
    flight = Simulator(Shield(system, wall, "predictive")).fly(
        lambda _: [-1, 2], np.random.default_rng(0), 30
    )
    assert not any(decision.intervened for decision in flight.decisions)


def test_a_state_with_no_sensor_is_kept_if_it_is_stable_and_a_spare_input_passes_through():
    system, _ = plants.puck(
        dynamics=[v, u2 - plants.y, u, -plants.w], measurement=[x, x], disturbance_gain=[0, 1, 0, 0]
    )
    shield = Shield(system, barriers.box([plants.y], -1, 1), "predictive")
    flight = Simulator(shield).fly(lambda _: [0.3, 2], np.random.default_rng(0), 200)
    assert flight.assured
    assert 0 <= flight.clearances.min() < 0.3
    assert {decision.input[0] for decision in flight.decisions} == {0.3}


@pytest.mark.parametrize("obstacle", [(0.0, 0.0), (0.4, 0.3), (-0.3, -0.2)])
def test_a_policy_that_heads_through_an_obstacle_slides_round_it_wherever_the_episode_puts_it(obstacle):
    simulator = Simulator(Shield(*plants.puck(), "predictive"), dict(zip((ox, oy), obstacle, strict=True)))
    flight = simulator.fly(lambda s: 3 * ([1.6, 0] - s[:2]) - 3 * s[2:], np.random.default_rng(0), 250)
    assert flight.assured
    assert 0 <= flight.clearances[:, -1].min() < 0.15
    np.testing.assert_allclose(flight.states[-1, :2], [1.6, 0], atol=0.1)


def test_a_change_of_units_changes_no_clearance():
    """The cart in millimetres and hours, at a UTM coordinate."""
    length, time = 1e3, 1 / 3600
    system = System(
        [x, v], [u], [v, u * length / time**2], [x], dt=0.02 * time, input_limits=(-2, 2),
        start=sets.Box([5e6 * length, 0], [0.1 * length, 0.1 * length / time]), noise_bound=0.02 * length,
        disturbance_gain=[0, sp.Float(length / time**2)], disturbance_bound=0.2, precision="double",
    )  # fmt: skip
    assert attack(system, barriers.box([x], (5e6 - 2) * length, (5e6 + 2) * length)).max() < 0.03 * length
