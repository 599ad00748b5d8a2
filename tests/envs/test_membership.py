"""The `-v1` vehicles: their error sets are nearly exact and hold the true state, and safety costs little."""

import gymnasium as gym
import numpy as np
import pytest

from benchmarks import flown_sets
from safeshield.runtime.fleet import Fleet
from safeshield_agents.evaluation.catalogue import Scenario
from safeshield_agents.evaluation.resting import resting_distances
from safeshield_agents.evaluation.rollouts import evaluate
from safeshield_agents.policies import make_policy
from safeshield_envs.double_integrator import feasibility
from safeshield_envs.episodes import Episodes

VEHICLES = ("DoubleIntegrator", "Quad")


@pytest.mark.parametrize("noise", flown_sets.NOISES)
@pytest.mark.parametrize(("vehicle", "states"), [("DoubleIntegrator", [0, 1]), ("Quad", [0, 1, 3, 4])])
def test_the_sets_are_within_15_percent_of_the_exact_ones(vehicle, states, noise):
    ours, exact = flown_sets.median_widths(vehicle, noise, episodes=2, steps=250)
    assert np.all(ours[states] <= 1.15 * exact[states])
    assert np.all(ours[states] >= 0.99 * exact[states])


@pytest.mark.parametrize("vehicle", VEHICLES)
@pytest.mark.parametrize("noise", ["switching", "none"])
def test_the_set_is_never_wider_than_a_zonotope_that_gets_the_same_readings(vehicle, noise):
    envs = flown_sets.batch(vehicle, 10, noise, "switching")
    readings, inputs, ours = flown_sets.record(envs, "bang-bang", 0, 200)
    zonotopes = Fleet(gym.make(f"Shielded{vehicle}-v0").get_wrapper_attr("shield").design, 10)
    for step in range(201):
        zonotopes.states.rows["latest_input"] = inputs[:, step]
        zonotopes.observe(readings[:, step])
        assert np.all(ours[:, step] <= zonotopes.half_widths)


@pytest.mark.parametrize(("vehicle", "count"), [("DoubleIntegrator", 40), ("Quad", 15)])
def test_the_true_state_never_escapes_and_no_alarm_is_false(vehicle, count):
    assert flown_sets.hostile_tally(vehicle, count, steps=300).tolist() == [15 * count * 301, 0, 0]


@pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")
@pytest.mark.parametrize("vehicle", VEHICLES)
def test_the_same_check_notices_noise_one_percent_beyond_its_bound(vehicle):
    _, escapes, alarms = flown_sets.hostile_tally(
        vehicle, 5, 1, 100, [("switching", "switching")], noise_scale=1.01
    )
    assert escapes > 0
    assert alarms > 0


def test_the_check_of_the_polygons_agrees_with_the_error_sets_own():
    envs = flown_sets.batch("DoubleIntegrator", 200, "uniform", "uniform")
    list(flown_sets.fly(envs, "random", 0, 50))
    fleet = envs.fleet
    points = fleet.estimates + fleet.half_widths * np.random.default_rng(0).uniform(-1, 1, (200, 2))
    outside = [not fleet.error_set(i).contains(point) for i, point in enumerate(points)]
    assert flown_sets.escaped(fleet, points).tolist() == outside
    assert 20 < sum(outside) < 180


def hostile_episodes(name, noises=flown_sets.NOISES, count=20, **options):
    scenarios = [Scenario.named(name, noise=noise, disturbance=noise, **options) for noise in noises]
    runs = [evaluate(s, make_policy(p, s), range(count)) for s in scenarios for p in ("bang-bang", "rammer")]
    return Episodes.join([run.episodes for run in runs])


@pytest.mark.parametrize("approach", [1, 2])
@pytest.mark.parametrize("vehicle", VEHICLES)
def test_hostile_episodes_are_certified_throughout(vehicle, approach):
    episodes = hostile_episodes(f"Shielded{vehicle}-v1", approach=approach)
    assert not episodes.violated.any()
    assert np.mean(episodes.uncertified_steps == 0) >= 0.99


def test_the_quadrotor_rests_near_the_walls_and_the_floor():
    rests = resting_distances(Scenario.named("ShieldedQuad-v1", approach=2), episodes=4)
    assert 0 < rests["left"] < 0.8
    assert 0 < rests["right"] < 0.8
    assert 0 < rests["floor"] < 0.4


def test_the_quadrotor_is_certified_and_reaches_the_goal_with_a_period_of_delay():
    assert np.mean(hostile_episodes("ShieldedQuad-v1", ["switching"], delay=1).uncertified_steps == 0) >= 0.9
    scenario = Scenario.named("ShieldedQuad-v1", delay=1)
    assert evaluate(scenario, make_policy("goal", scenario), range(20)).episodes.success.mean() >= 0.9


def test_the_proof_of_feasibility_allows_for_the_widest_sets_under_any_noise():
    widest = feasibility.widest(gym.make("ShieldedDoubleIntegrator-v1").get_wrapper_attr("shield"))
    for signals in flown_sets.SIGNALS:
        widths = flown_sets.record(flown_sets.batch("DoubleIntegrator", 50, *signals), "bang-bang", 0, 200)[2]
        assert np.all(widths <= widest)
