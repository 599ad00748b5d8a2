"""Constraints that join inputs, and sensors that are slow."""

import ast
import re

import numpy as np
import pytest

from predictive import plants
from predictive.plants import angle, u, u2, v, w, x, y
from predictive.simulator import Simulator
from predictive.test_refusals import scaled
from predictive.test_tube import forbid_new_plans
from safeshield import Shield, Status, barriers, sets
from safeshield.observers import Observer


def gaps(periods, rng, early=0.0):
    """Which channels are missing at each step. Each is read when its period is up, or by chance sooner."""
    waits = rng.integers(0, periods + 1) * (periods > 1)

    def lost(_):
        read = (waits == 0) | (rng.random(len(waits)) < early)
        waits[:] = np.where(read, periods - 1, waits - 1)
        return ~read

    return lost


SLOW = {
    "cart": lambda: plants.cart(sensor_period=5),
    "beside a prompt speed, with a delay": lambda: plants.cart(
        measurement=[x, v], sensor_period=[12, 1], delay=2
    ),
    "a position that drifts": lambda: (
        plants.cart(dynamics=[v + 3, u - v], sensor_period=4, precision="double")[0],
        barriers.box([v], -1, 1),
    ),
    "an angle that wraps": lambda: plants.pendulum(
        upright=np.pi, angles=[angle], dt=0.02, sensor_period=3, start=sets.Box([np.pi, 0], 0.02)
    ),
}


@pytest.mark.parametrize("name", SLOW)
def test_with_a_slow_sensor_every_step_is_assured_and_a_kept_plan_holds_its_tube(name):
    shield, rng = Shield(*SLOW[name](), "predictive"), np.random.default_rng(0)
    system, simulator = shield.system, Simulator(shield)
    for last, dwell, early in [(1, 1, 0), (22, 30, 0.3), (63, 100, 0), (104, 1e9, 0.5), (400, 20, 0.1)]:
        seen, plans = [], []

        def policy(state, last=last, seen=seen, plans=plans):
            if len(seen) == last:
                plans.append(shield.plan)
                forbid_new_plans(shield)
            seen.append(state)
            return system.input_limits[1]

        flight = simulator.fly(policy, rng, 420, dwell, gaps(system.sensor_period, rng, early))
        (plan,), later = plans, np.array(seen[last:])
        rows = np.minimum(np.arange(len(later)), len(plan.times) - 1)
        assert flight.assured
        assert flight.clearances.min() >= 0
        assert np.all(np.abs(later - plan.centers[rows]) <= plan.half_widths[rows])
    assert flight.clearances.min() < 0.15


@pytest.mark.parametrize(
    "times", [range(5, 80, 5), range(1, 80, 5), np.cumsum([5, 1] * 13)], ids=["late", "early", "uneven"]
)
def test_the_worst_noise_between_slow_readings_fills_much_of_the_tube_and_no_more(times):
    """For given reading times a kept plan is linear in what it meets, so its own responses give the worst."""
    system, walls = plants.cart(start=sets.Box([0, 0], 1e-6), sensor_period=5)
    shield, steps, dt = Shield(system, walls, "predictive"), 80, system.dt

    def fly(signals):
        state = np.zeros(2)
        shield.reset()
        for k, (noise, push) in enumerate(signals):
            shield.observe([state[0] + 0.02 * noise if k in times else np.nan])
            decision = shield.filter([1.0])
            assert decision.assured
            if k == 0:
                plan = shield.plan
                forbid_new_plans(shield)
            state += [dt * state[1], 0] + np.array([dt**2 / 2, dt]) * (decision.input + 0.2 * push)
        return state[0] - plan.centers[steps, 0], plan.half_widths[steps, 0]

    responses = [fly(impulse.reshape(steps, 2))[0] for impulse in np.eye(2 * steps)]
    worst, tube = fly(np.sign(responses).reshape(steps, 2))
    assert abs(fly(np.zeros((steps, 2)))[0]) < 1e-9
    assert 0.4 * tube < worst <= tube


class Blind(Observer):
    """True of a cart between its walls, and of no use, so that plans start from the own filter."""

    guaranteed = True

    def reset(self, system, start):
        self.start = start

    def update(self, measurement, applied):
        return self.start if applied is None else sets.Box([0, 0], [2, 10])


def test_the_own_filter_holds_the_state_between_slow_readings_and_lets_the_cart_near_the_wall():
    shield, rng = Shield(*plants.cart(sensor_period=5), "predictive", Blind()), np.random.default_rng(0)
    shares = []

    def policy(state):
        if plan := shield.plan:  # It is the last period's, moved on to this one.
            shares.append(np.abs(state - plan.centers[0]) / plan.half_widths[0])
        return [2]

    for dwell in (3, 10, 30):
        flight = Simulator(shield).fly(policy, rng, 400, dwell, gaps(shield.system.sensor_period, rng, 0.1))
        assert flight.assured
        assert 0 <= flight.clearances.min() < 0.15
    assert 0.5 < np.max(shares) <= 1


def test_a_position_that_is_both_late_and_slow_leaves_every_step_assured():
    system, walls = plants.cart(measurement=[x, v], sensor_period=[5, 1], sensor_delay=[3, 0])
    simulator, rng = Simulator(Shield(system, walls, "predictive")), np.random.default_rng(0)
    for dwell in (1, 20, 1e9):
        flight = simulator.fly(lambda _: [2], rng, 300, dwell, gaps(system.sensor_period, rng, 0.1))
        assert flight.assured
        assert 0 <= flight.clearances.min() < 0.15


def test_a_gap_longer_than_declared_voids_the_kept_plan():
    shield, statuses = Shield(*plants.cart(sensor_period=5), "predictive"), []
    for k in range(16):
        shield.observe([0.0 if k in (0, 5, 10) else np.nan])
        statuses.append(shield.filter([0.0]).status)
        forbid_new_plans(shield)
    assert statuses == [Status.CERTIFIED] * 15 + [Status.INFEASIBLE]


def test_a_sensor_too_slow_for_any_tracker_is_refused_with_a_period_that_serves():
    system, walls = plants.cart(
        dynamics=[v, 20 * x + 20 * u], dt=0.1, start=sets.Box([0, 0], 0.01), sensor_period=4
    )
    with pytest.raises(ValueError, match="read the sensors more often") as refusal:
        Shield(system, walls, "predictive")
    message = str(refusal.value)
    periods = ast.literal_eval(re.search(r"sensor_period=(\[.*?\])", message)[1])
    shield = Shield(scaled(system.replace(sensor_period=periods), message), walls, "predictive")
    shield.observe([0.0])
    assert shield.filter([0.0]).assured


SUPPLIES = {
    "one supply": {"input_constraints": [u + u2 <= 2.5, -u - u2 <= 2.5]},
    "no limits but a diamond": {
        "input_limits": None,
        "input_constraints": [a * u + b * u2 <= 2 for a in (1, -1) for b in (1, -1)],
    },
    "shared with an input that moves nothing constrained": {
        "dynamics": [v, -y, u, u2 - w],
        "input_constraints": [u2 - u <= 1],
    },
}


@pytest.mark.parametrize("name", SUPPLIES)
def test_inputs_that_share_a_supply_never_exceed_it_on_new_plans_or_kept_ones(name):
    system, room = plants.puck(**SUPPLIES[name])
    shield = Shield(system, room[:2] if "dynamics" in SUPPLIES[name] else room, "predictive")
    simulator, rng = Simulator(shield), np.random.default_rng(0)
    flights = simulator.attack(rng, 100)
    steps = iter(range(200))
    flights.append(
        simulator.fly(lambda _: (next(steps) == 20 and forbid_new_plans(shield)) or [2, 2], rng, 200)
    )
    inputs = np.array([decision.input for flight in flights for decision in flight.decisions])
    normals, bounds = system.input_rows
    assert all(flight.assured for flight in flights)
    assert 0 <= min(flight.clearances.min() for flight in flights) < 0.05
    assert -1e-4 < (inputs @ normals.T - bounds).max() <= 1e-12


def test_a_safe_input_that_uses_the_whole_supply_is_not_changed():
    shield = Shield(*plants.puck(**SUPPLIES["one supply"]), "predictive")
    shield.observe([-1.5, 0.1])
    decision = shield.filter([0.5, 2.0])
    assert decision.assured
    assert not decision.intervened
