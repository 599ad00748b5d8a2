"""The Crazyflie behind the membership observer: the room that its shield costs, and its certificates."""

import gymnasium as gym
import numpy as np
import pytest

from crazyflie import flights  # noqa: F401  It skips these tests where PyBullet is missing.
from safeshield_agents.evaluation.catalogue import Scenario
from safeshield_agents.evaluation.rollouts import evaluate
from safeshield_agents.policies import make_policy
from safeshield_envs.policies import make_pilot

SHIELDED = "ShieldedCrazyflie-v1"
BALL = np.array([-1.0, 1.0, 2.0, 0.1])  # on a diagonal from the start, where the error set's box is widest
BODY = 0.06  # m


def resting_place(aim, **options):
    """Where the true vehicle stays while its LQR pulls towards a point."""
    scenario = Scenario.named(SHIELDED, obstacles=[BALL], **options)
    pilot = make_pilot(scenario.layout())
    (path,) = evaluate(scenario, lambda seen: pilot.go_to(seen, np.array(aim)), [0], keep=1).trajectories
    assert path.certified.all()
    return path.states[-150:, :3]


@pytest.mark.parametrize("options", [{"approach": 2}, {"approach": 2, "noise": "none"}, {"approach": 1}])
def test_a_ball_costs_less_than_twice_the_room_that_a_wall_does(options):
    from_wall = np.median(0.5 - resting_place([1.5, 0, 1], **options)[:, 0]) - BODY
    from_center = np.median(np.linalg.norm(resting_place(BALL[:3], **options) - BALL[:3], axis=1))
    assert 0 < from_wall < 0.17
    assert 0 < from_center - BALL[3] - BODY < 2 * from_wall


@pytest.mark.parametrize("approach", [1, 2])
@pytest.mark.parametrize("noise", ["uniform", "switching", "adversarial", "none"])
def test_hostile_flights_are_certified_throughout(approach, noise):
    wind = "switching" if noise == "none" else noise
    scenario = Scenario.named(SHIELDED, approach=approach, noise=noise, disturbance=wind)
    for name in ("rammer", "bang-bang"):
        summary = evaluate(scenario, make_policy(name, scenario), [0]).episodes.summary()
        assert (summary.steps, summary.uncertified_rate) == (576, 0)
        assert 0 < summary.least_clearance < 0.3


def test_where_a_balls_barrier_is_zero_the_gap_closes_no_faster_than_the_stopping_speed():
    """That is all the proof needs of it. The rate is the model's, under the worst corner of the bounds."""
    shield = gym.make(SHIELDED, obstacles=[BALL]).get_wrapper_attr("shield")
    numbers, bound, rng = shield.barriers[6].values, shield.system.disturbance_bound, np.random.default_rng(0)
    deceleration, softness = numbers["deceleration"], numbers["softness"]
    for gap in np.repeat([0, 0.01, 0.1, 1], 20):
        normal, velocity, command = rng.normal(size=3), rng.normal(size=3), rng.uniform(-4.5, 4.5, 3)
        normal /= np.linalg.norm(normal)
        position = BALL[:3] + (BALL[3] + BODY + gap) * normal
        velocity -= shield.barrier_values([*position, *velocity, *command])[6] * normal
        assert shield.barrier_values([*position, *velocity, *command])[6] == pytest.approx(0, abs=1e-6)
        rate = normal @ (velocity + (command - np.sign(normal) * bound) / 480)
        assert rate >= softness - np.sqrt(2 * deceleration * gap + softness**2) - 1e-6
