"""The shield on the reduced model, judged on PyBullet's true state."""

import gymnasium as gym
import numpy as np
import pytest

from crazyflie.flights import HOVER, SHIELDED, needs_aviary
from safeshield import BoundsWarning
from safeshield_agents.evaluation.catalogue import CRAZYFLIE, Scenario
from safeshield_agents.policies import make_policy

NOISES = ["uniform", "switching", "adversarial"]


@pytest.fixture(scope="module")
def policies():
    return {name: make_policy(name, Scenario(CRAZYFLIE)) for name in ("goal", "rammer", "bang-bang")}


def episode(policy, noise, **options):
    """Each `info` key, the true state, the observation and the model error, as arrays over the steps."""
    env = gym.make(SHIELDED, **{"noise": noise, "disturbance": noise} | options)
    shield, raw, steps, ended = env.get_wrapper_attr("shield"), env.unwrapped, [], False
    policy.reset([1])
    observation, _ = env.reset(seed=1)
    while not ended:
        observation, _, terminated, truncated, info = env.step(policy(observation[None])[0])
        ended = terminated or truncated
        contained = len(steps) % 8 > 0 or shield.error_set.contains(raw.state)  # The exact test is slow.
        excess = raw.model_error - raw.system.disturbance_bound
        steps.append(info | {"state": raw.state, "seen": observation, "in": contained, "excess": excess})
    env.close()
    return {key: np.array([step[key] for step in steps]) for key in steps[0]}


def assert_certified_and_safe(flight):
    assert len(flight["cost"]) == 576
    assert 0 < flight["clearance"].min() < 0.3
    assert flight["certified"].all()
    assert flight["excess"].max() < 0
    assert flight["in"].all()
    assert (np.abs(flight["state"][:, :6] - flight["seen"][:, :6]) <= flight["seen"][:, 9:15]).all()


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("policy", ["goal", "rammer", "bang-bang"])
def test_approach_2_certifies_every_step_and_holds_the_true_state(policies, policy, noise):
    assert_certified_and_safe(episode(policies[policy], noise))


@needs_aviary
@pytest.mark.parametrize("noise", NOISES)
def test_the_bound_measured_on_our_backend_holds_on_the_aviary(policies, noise):
    assert_certified_and_safe(episode(policies["rammer"], noise, backend="aviary"))


@pytest.mark.parametrize("noise", NOISES)
def test_approach_1_stops_the_rammer(policies, noise):
    assert 0 < episode(policies["rammer"], noise, approach=1)["clearance"].min() < 0.25


def test_the_baseline_hits_the_wall_on_the_figure_of_eight(policies):
    flight = episode(policies["goal"], "adversarial", approach="baseline")
    assert flight["intervened"].any()
    assert flight["state"][-1, 0] > 0.5 - 0.06
    assert not flight["is_success"][-1]


def test_approach_2_flies_the_eight_near_the_wall_and_tracks_it_elsewhere(policies):
    flight = episode(policies["goal"], "uniform")
    position, reference = flight["state"][:, :3], flight["seen"][:, 18:21]
    error = np.sqrt(np.mean(np.sum((position - reference) ** 2, axis=1), where=reference[:, 0] <= 0))
    assert position[:, 0].max() > 0.5 - 0.25
    assert error < 0.10
    assert flight["tracking_error"][-1] == pytest.approx(error, rel=0.01)
    assert flight["is_success"][[288, -1]].tolist() == [False, True]


def test_hovering_is_safe_but_no_success():
    env = gym.make(SHIELDED)
    env.reset(seed=0)
    assert not any(env.step(HOVER)[4]["is_success"] for _ in range(576))


def test_the_ekf_of_the_paper_keeps_off_the_wall_but_certifies_nothing(policies):
    flight = episode(policies["goal"], "uniform", observer="ekf")
    assert flight["is_success"][-1]
    assert not flight["certified"].any()


@pytest.mark.parametrize("noise", NOISES)
def test_an_obstacle_on_the_eight_is_avoided(policies, noise):
    ball = np.array([-1.0, 0.0, 0.9, 0.2])
    flight = episode(policies["goal"], noise, obstacles=[ball])
    distance = np.linalg.norm(flight["state"][:, :3] - ball[:3], axis=1) - ball[3] - 0.06
    assert len(distance) == 576
    assert distance.min() > 0
    assert episode(policies["goal"], noise, obstacles=[ball], approach="none")["state"][-1, 0] < -0.5
    assert flight["certified"].mean() > 0.95


def test_a_gale_breaks_the_bounds_and_ends_the_certificate(policies):
    with pytest.warns(BoundsWarning):
        flight = episode(policies["goal"], "switching", disturbance_scale=12)
    assert flight["bounds_broken"][-1]
    assert not flight["certified"][flight["bounds_broken"]].any()


@pytest.mark.parametrize(("command_lag", "bound"), [(0.3, 1.45), (0.2, 2.0), (0.5, 0.8)])
def test_full_braking_holds_the_wall_barrier_at_every_state_of_its_boundary(command_lag, bound):
    """The barrier's fit is good enough: under the worst disturbance, the limit on the input suffices."""
    shield = gym.make(SHIELDED, command_lag=command_lag, bounds=bound).get_wrapper_attr("shield")

    def h(x, v, a):
        return shield.barrier_values([x, 0, 1, v, 0, 0, a, 0, 0])[1]

    for gap in (0.002, 0.01, 0.03, 0.1, 0.3, 1.0, 4.0):
        for a in np.linspace(-4.5, 4.5, 7):
            x = 0.44 - gap
            v = h(x, 0, a)  # h falls by 1 for each m/s towards the wall, so this is on the boundary.
            rates = np.array([v + (a + bound) / 480, a + bound, (-4.5 - a) / command_lag])
            assert h(*np.array([x, v, a]) + 1e-6 * rates) > h(x, v, a)
