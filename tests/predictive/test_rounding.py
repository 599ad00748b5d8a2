"""Single precision at any size, and the alarm when the observer's set is lost."""

import contextlib

import numpy as np
import pytest
import sympy as sp

from predictive import plants
from predictive.plants import u, v, x, z
from predictive.test_tube import forbid_new_plans
from safeshield import BoundsWarning, Shield, Status, System, barriers, sets

DT = 0.02


def exact_car(**changes):
    """With no noise or disturbance, rounding is all that there is to allow for."""
    system = plants.cart(noise_bound=0, disturbance_bound=0, **changes)[0]
    return Shield(system, barriers.box([v], -3, 3), "predictive")


@pytest.mark.parametrize("start", [0.0, 300.0, -2000.0])
def test_a_speed_limit_holds_and_is_nearly_reached_on_far_readings_in_single_precision(start):
    shield, state = exact_car(precision="double"), np.array([start, 0.0])
    shield.reset(start=sets.Box(state, 0.1))
    fastest = 0.0
    for _ in range(3000):
        shield.observe(state[:1].astype(np.float32))
        decision = shield.filter([2.0])
        state += DT * np.array([state[1] + DT / 2 * decision.input[0], decision.input[0]])
        fastest = max(fastest, state[1])
        assert decision.assured
    assert 2.8 < fastest <= 3


@pytest.mark.parametrize(("dtype", "outlives"), [(np.float32, False), (np.float64, True)])
def test_a_kept_plan_is_void_once_rounded_readings_outgrow_it(dtype, outlives):
    shield, state = exact_car(precision="double"), np.array([0.0, 2.5])
    shield.reset(start=sets.Box(state, 0.01))
    assured = []
    for _ in range(2000):
        shield.observe(state[:1].astype(dtype))
        decision = shield.filter([0.0])
        forbid_new_plans(shield)
        state += DT * np.array([state[1] + DT / 2 * decision.input[0], decision.input[0]])
        assured.append(decision.assured)
    assert all(assured[:100])
    assert all(assured) == outlives


@pytest.mark.parametrize("middle", [0.0, 1000.0])
def test_a_simulator_that_keeps_its_state_in_single_precision_stays_inside(middle):
    system, _ = plants.cart(
        noise_bound=0, disturbance_bound=0, integrator="euler", start=sets.Box([middle, 0], 0.1)
    )
    shield = Shield(system, barriers.box([x], middle - 1.9, middle + 1.9), "predictive")
    state, farthest = np.array([middle, 0], np.float32), 0.0
    for step in range(900):
        shield.observe(state[:1].astype(float))
        decision = shield.filter([2.0 if step < 400 else -2.0])
        state += np.float32(DT) * np.array([state[1], decision.input[0]], np.float32)
        farthest = max(farthest, abs(float(state[0]) - middle))
        assert decision.assured
    assert 1.85 < farthest <= 1.9


def test_the_worst_jumps_of_a_far_state_do_not_take_it_through_the_wall():
    system, _ = plants.cart(noise_bound=0, disturbance_bound=0, start=sets.Box([1000, 0], 0.1))
    shield = Shield(system, barriers.box([x], 998, 1002), "predictive")
    state = np.array([1000.0, 0.0])
    for _ in range(600):
        shield.observe(state[:1])
        decision = shield.filter([2.0])
        state += DT * np.array([state[1] + DT / 2 * decision.input[0], decision.input[0]])
        state[0] += 0.99 * system.state_rounding * state[0]
        assert decision.assured
        assert state[0] <= 1002
    assert state[0] > 1001.95


@pytest.mark.filterwarnings("ignore:.*steps stay assured")
@pytest.mark.parametrize(("offset", "status"), [(0.0, Status.CERTIFIED), (0.1, Status.BOUNDS_BROKEN)])
def test_after_a_lost_set_a_sensor_that_jumps_raises_the_alarm_and_one_at_its_bound_does_not(offset, status):
    """No constraint depends on z, whose error set reaches the singularity of 1/z."""
    system = System(
        [x, z], [u], [u, 1 / z - 1], [x, z], dt=0.1, start=sets.Box([0, 1], 0.05), input_limits=(-1, 1),
        noise_bound=[0.01, 0.05], disturbance_gain=sp.eye(2), disturbance_bound=[0.05, 0.5],
    )  # fmt: skip
    shield, rng, position = (
        Shield(system, barriers.box([x], -1, 1), "predictive"),
        np.random.default_rng(0),
        0.0,
    )
    for _ in range(500):
        shield.observe([position + rng.choice([-0.01, 0.01]), np.nan])
        decision = shield.filter([1.0])
        position += 0.1 * (decision.input[0] + rng.choice([-0.05, 0.05]))
        assert decision.assured
    assert shield.fleet.lost[0]
    shield.observe([position - offset, np.nan])
    with pytest.warns(BoundsWarning) if offset else contextlib.nullcontext():
        assert shield.filter([1.0]).status == status
