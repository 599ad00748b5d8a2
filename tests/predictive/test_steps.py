"""What a step reports, and what happens when the proof's assumptions fail."""

import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import sympy as sp

import safeshield
from predictive import plants
from predictive.simulator import Simulator
from predictive.test_tube import forbid_new_plans
from safeshield import Shield, Status, sets


@pytest.fixture
def shield():
    return Shield(*plants.cart(), "predictive")


def coast(shield, steps=30):
    for _ in range(steps):
        shield.observe([0.0])
        decision = shield.filter([0.0])
    return decision


def test_a_safe_policy_is_never_touched(shield):
    flight = Simulator(shield).fly(
        lambda s: [np.clip(6 * (1.2 - s[0]) - 6 * s[1], -2, 2)], np.random.default_rng(0), 300
    )
    assert flight.assured
    assert not any(decision.intervened or decision.limiting for decision in flight.decisions)


def test_the_wall_that_is_rammed_is_named_and_the_cart_is_free_to_leave_it(shield):
    asked = iter([2.0] * 250 + [-2.0] * 40)
    flight = Simulator(shield).fly(lambda _: [next(asked)], np.random.default_rng(0), 290)
    assert {name for decision in flight.decisions[:250] for name in decision.limiting} == {"x <= 2"}
    assert not any(decision.intervened for decision in flight.decisions[255:])


class Vague(safeshield.observers.Observer):
    """True of a cart that is within the walls, and of no use."""

    guaranteed = True

    def reset(self, system, start):
        self.start = start

    def update(self, measurement, applied):
        return self.start if applied is None else sets.Box([measurement[0], 0], [0.5, 10])


def test_a_users_useless_observer_does_not_lock_the_policy_out():
    flight = Simulator(Shield(*plants.cart(), "predictive", Vague())).fly(
        lambda _: [2], np.random.default_rng(0), 400
    )
    assert flight.assured
    assert 0 <= flight.clearances.min() < 0.1


class Compass(safeshield.observers.Observer):
    """Gives the angle within ±π, and a speed from the last two readings."""

    guaranteed = True

    def update(self, measurement, applied):
        if applied is None:
            self.last, speed, doubt = measurement[0], 0.0, 0.1
        else:
            turned = (measurement[0] - self.last + np.pi) % (2 * np.pi) - np.pi
            self.last, speed, doubt = measurement[0], turned / 0.1 + 0.05 * applied[0], 0.041 + 0.01
        return sets.Box([self.last, speed], [0.002, doubt])


def test_an_observer_may_wrap_an_angle_that_turns_for_ever():
    system, _ = plants.cart(angles=[plants.x], dt=0.1, noise_bound=0.002)
    shield = Shield(system, safeshield.barriers.box([plants.v], -3, 3), "predictive", Compass())
    flight = Simulator(shield).fly(lambda _: [2], np.random.default_rng(0), 400)
    assert flight.assured
    assert 0 <= flight.clearances.min() < 0.1
    assert flight.states[-1, 0] > 100


def test_a_sharp_friction_that_would_make_the_zonotope_diverge_leaves_every_step_assured():
    plant = plants.cart(dynamics=[plants.v, plants.u - 0.3 * sp.tanh(100 * plants.v)])
    flights = Simulator(Shield(*plant, "predictive")).attack(np.random.default_rng(0), 100)
    assert all(flight.assured and flight.clearances.min() >= 0 for flight in flights)


@pytest.mark.parametrize("fault", ["dropout", "no filter", "another input"])
def test_a_kept_plan_is_void_after_a_fault_and_a_new_one_is_not(shield, fault):
    def after_fault():
        if fault == "no filter":
            shield.observe([0.0])
        shield.observe(
            [np.nan if fault == "dropout" else 0.0], applied=[0.1] if fault == "another input" else None
        )
        return shield.filter([0.0])

    coast(shield)
    assert after_fault().assured
    forbid_new_plans(shield)
    assert coast(shield, 3).assured
    decision = after_fault()
    assert (decision.assured, decision.status, shield.plan) == (False, Status.INFEASIBLE, None)


def test_an_assured_episode_outlives_the_observers_set_until_a_reading_is_missed():
    """No constraint depends on the second state, whose error set reaches the root's singularity."""
    system, walls = plants.cart(
        dynamics=[plants.u, 0.1 - sp.sqrt(plants.v)],
        start=sets.Box([0, 1], [0.1, 0.5]),
        disturbance_gain=[1, 0],
    )
    shield = Shield(system, walls, "predictive")
    with pytest.warns(safeshield.BoundsWarning, match="steps stay assured"):
        flight = Simulator(shield).fly(lambda _: [2], np.random.default_rng(0), 200)
    assert flight.assured
    assert 0 <= flight.clearances.min() < 0.1
    position = flight.states[-1, 0]
    shield.observe([position])
    assert shield.error_set.contains([position, 123.0])
    shield.filter([2.0])
    shield.observe([np.nan])
    assert shield.filter([2.0]).status == Status.SET_LOST


def test_an_input_that_was_rounded_to_single_precision_keeps_the_plan(shield):
    shield.observe([0.0])
    decision = shield.filter([0.1])
    forbid_new_plans(shield)
    shield.observe([0.0], applied=np.float32(decision.input))
    assert shield.filter([0.1]).assured


def test_under_dropouts_the_cart_stays_safe_and_most_steps_are_assured(shield):
    rng = np.random.default_rng(0)
    flight = Simulator(shield).fly(lambda _: [2], rng, 1500, lost=lambda step: rng.random() < 0.1)
    assert flight.clearances.min() >= 0
    assert 0.8 < np.mean([decision.assured for decision in flight.decisions]) < 1


def test_a_broken_bound_ends_the_claim(shield):
    coast(shield)
    with pytest.warns(safeshield.BoundsWarning):
        shield.observe([0.5])
    decision = shield.filter([0.0])
    assert (decision.assured, decision.status) == (False, Status.BOUNDS_BROKEN)


def test_gaussian_noise_is_assured_for_its_steps_and_no_longer():
    shield = Shield(*plants.cart(noise_bound=safeshield.Gaussian(0.005, steps=20)), "predictive")
    assert coast(shield, 20).assured
    late = coast(shield, 1)
    assert (late.assured, late.status) == (False, Status.NO_CLAIM)


def test_an_observer_with_no_guarantee_assures_nothing():
    decision = coast(Shield(*plants.cart(), "predictive", "ekf"))
    assert (decision.assured, decision.status) == (False, Status.NO_CLAIM)


@pytest.mark.parametrize(("start", "status"), [([2.05, 0], Status.NOT_INSIDE), ([1.5, 2], Status.INFEASIBLE)])
def test_from_a_start_with_no_plan_it_brakes_hard_says_so_and_recovers(shield, start, status):
    state, decisions = np.array(start, float), []
    shield.reset(start=sets.Box(start, 0.01))
    for _ in range(200):
        shield.observe(state[:1])
        decisions.append(shield.filter([2.0]))
        state += 0.02 * np.array([state[1] + 0.01 * decisions[-1].input[0], decisions[-1].input[0]])
    assert (decisions[0].status, decisions[0].assured, decisions[0].limiting) == (status, False, ("x <= 2",))
    assert decisions[0].input[0] < -1.9
    assert decisions[-1].assured


def test_asking_twice_copying_and_resetting_change_no_decision(shield):
    readings, inputs = [], []
    state = np.zeros(2)
    for _ in range(150):
        readings.append(state[:1].copy())
        shield.observe(readings[-1])
        inputs.append(shield.filter([2.0]).input[0])
        state += 0.02 * np.array([state[1] + 0.01 * inputs[-1], inputs[-1]])
    shield.reset()
    for k, (reading, expected) in enumerate(zip(readings, inputs, strict=True)):
        shield.observe(reading)
        shield.filter([-2.0])
        if k % 25 == 0:
            shield = pickle.loads(pickle.dumps(shield)) if k % 2 else copy.deepcopy(shield)
        assert shield.filter([2.0]).input[0] == expected


def test_the_native_batch_equals_single_envs():
    options = {"approach": "predictive", "noise": "switching"}
    batch = gym.make_vec("ShieldedDoubleIntegrator-v0", 3, **options)
    singles = gym.make_vec("ShieldedDoubleIntegrator-v0", 3, vectorization_mode="sync", **options)
    batch.reset(seed=0), singles.reset(seed=0)
    for _ in range(600):
        ours, theirs = (envs.step(np.array([[1.0], [-1.0], [0.3]])) for envs in (batch, singles))
        np.testing.assert_array_equal(ours[0], theirs[0])
        assert not ours[2].any()
    assert ours[4]["assured"].all()


def run(code, **variables):
    tests = str(Path(__file__).parents[1])
    head = f"import sys; sys.path.insert(0, {tests!r}); from predictive import plants; "
    done = subprocess.run(
        [sys.executable, "-c", head + code], env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_design_is_the_same_in_every_process_and_is_read_from_the_cache(tmp_path):
    code = (
        "from safeshield.approaches.predictive import store; "
        "print(store.fetch(*plants.pendulum()).model.first.identity, 'scipy.optimize' in sys.modules)"
    )
    folders = [("a", "1"), ("b", "2"), ("a", "3")]
    found = [
        run(code, SAFESHIELD_CACHE=str(tmp_path / f), PYTHONHASHSEED=seed).split() for f, seed in folders
    ]
    assert len({identity for identity, _ in found}) == 1
    assert [searched for _, searched in found] == ["True", "True", "False"]


def test_interpreted_kernels_with_every_index_checked_agree_with_compiled_ones():
    code = (
        "import numpy as np, safeshield; from predictive.simulator import Simulator; "
        "shield = safeshield.Shield(*plants.puck(dt=0.2, delay=1), 'predictive'); "
        "flight = Simulator(shield).fly(lambda _: [2, 0], np.random.default_rng(0), 8); "
        "assert flight.assured and any(d.intervened for d in flight.decisions); print(*flight.states[-1])"
    )
    compiled, interpreted = (np.array(run(code, NUMBA_DISABLE_JIT=flag).split(), float) for flag in "01")
    np.testing.assert_allclose(interpreted, compiled, atol=1e-6)
