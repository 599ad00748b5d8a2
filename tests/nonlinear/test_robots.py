"""Nonlinear robots get their whole range from plain constraints, under the worst noise and disturbance."""

import os

import numpy as np
import pytest
import sympy as sp

from nonlinear import plants
from nonlinear.plants import bang_bang, fly
from safeshield import Shield, barriers

slow = pytest.mark.skipif(
    not os.environ.get("SAFESHIELD_SLOW"), reason="takes minutes: set SAFESHIELD_SLOW=1"
)


def protect(system, constraints):
    return Shield(system, constraints, "predictive", "membership")


def pump(system):
    """Push each joint the way that it is going. The speeds are the last states."""
    low, high = system.input_limits
    return lambda k, estimate: np.where(estimate[-len(low) :] >= 0, high, low)


def assert_safe(flights, claim="assured"):
    for flight in flights:
        assert flight.clearances.min() >= 0
        assert flight.escapes == 0
        assert flight.share(claim) == 1


def test_the_mountain_car_pumps_its_way_to_the_goal_in_every_episode():
    shield = protect(*plants.mountain_car())
    flights = [fly(shield, pump(shield.system), 300, seed) for seed in range(5)]
    assert_safe(flights)
    assert all(flight.states[:, 0].max() > 0.45 for flight in flights)


def test_a_pendulum_too_weak_to_hold_itself_out_swings_over_its_whole_range():
    shield = protect(*plants.pendulum())
    flights = [fly(shield, pump(shield.system), 400, seed) for seed in range(3)]
    assert shield.assures
    assert_safe(flights)
    assert all(np.ptp(flight.states[:, 0]) > 0.95 * 5 for flight in flights)


def test_an_arm_under_gravity_has_the_whole_range_of_both_joints():
    shield = protect(*plants.arm())
    policies = [pump(shield.system), *(bang_bang(shield.system, hold, hold) for hold in (8, 60, 100))]
    flights = [fly(shield, policy, 600, seed) for seed, policy in enumerate(policies)]
    assert_safe(flights)
    spans = np.ptp(np.concatenate([flight.states[:, :2] for flight in flights]), axis=0)
    assert (spans > 0.95 * np.array([5.6, 5.0])).all()
    assert np.mean([flight.share("kept_plan") for flight in flights]) < 0.25


def test_an_arm_keeps_out_of_a_polygon():
    system, limits = plants.arm()
    a, b = system.states[:2]
    tip = [0.5 * sp.sin(a) + 0.5 * sp.sin(a + b), -0.5 * sp.cos(a) - 0.5 * sp.cos(a + b)]
    block = barriers.keep_out_polygon(tip, [(0.4, -1.2), (1.2, -1.2), (1.2, -0.4), (0.4, -0.4)])
    flight = fly(
        protect(system, [limits[:-1], block]), lambda k, x: [12 - 2 * x[2], 2 - 8 * x[1] - x[3]], 150
    )
    angles = flight.states[:, :2].cumsum(axis=1)
    x, y = 0.5 * np.sin(angles).sum(axis=1), -0.5 * np.cos(angles).sum(axis=1)
    assert flight.share("assured") == 1
    assert 0 < np.maximum(0.4 - x, y + 0.4).min() < 0.05


def test_a_bicycle_passes_close_to_a_cone_at_speed_and_is_told_that_it_has_no_tail():
    with pytest.warns(UserWarning, match="certified, but not assured") as caught:
        shield = protect(*plants.bicycle())
    race = fly(shield, lambda k, x: [3, -0.05 * x[1] - 0.5 * x[2]], 160)
    flights = [race, fly(shield, bang_bang(shield.system, 8), 150, 1)]
    assert len(caught) == 1
    assert not shield.assures
    assert_safe(flights, "certified")
    assert race.share("assured") == 0
    assert race.clearances[-1] < 0.15
    assert race.states[-1, 0] > 26
    assert race.states[:, 3].max() > 10


@slow
def test_two_unicycles_that_chase_each_other_keep_apart():
    def chase(k, x):
        gap = x[3:5] - x[:2]
        bearings = np.arctan2(*gap[::-1]) - x[2], np.arctan2(*-gap[::-1]) - x[5]
        return [1, 4 * np.sin(bearings[0]), 1, 4 * np.sin(bearings[1])]

    with pytest.warns(UserWarning, match="not assured"):
        shield = protect(*plants.unicycles())
    flights = [fly(shield, chase, 300, seed) for seed in range(5)]
    assert_safe(flights, "certified")
    assert max(flight.clearances[0] for flight in flights) < 0.1


def dash(k, x):
    """Lean hard at one wall of the room and then at the other, at a steady height."""
    lean = 0.7 if k < 200 else -0.7
    thrust = (plants.G - 4 * x[2] - 3 * x[5]) / np.cos(x[6]) / np.cos(x[7])
    return [thrust, -8 * x[6], 8 * (lean - x[7]), -2 * x[8]]


@slow
def test_a_quadrotor_flies_fast_leans_far_and_rests_near_a_wall():
    shield = protect(*plants.quadrotor())
    dashing = fly(shield, dash, 300)
    rough = [fly(shield, bang_bang(shield.system, hold, hold), 200, hold) for hold in (8, 25, 60)]
    assert_safe([dashing, *rough])
    assert np.abs(dashing.states[:, 3]).max() > 2.5
    assert np.abs(dashing.states[:, 7]).max() > 0.6
    assert dashing.states[150:200, 0].min() > 1.9
    assert np.mean([flight.share("kept_plan") for flight in rough]) <= 0.2
