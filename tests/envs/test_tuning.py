import gymnasium as gym
import numpy as np
import pytest

import safeshield
from safeshield_agents import tune


def make_cart(values):
    env = gym.make("SafeObsDoubleIntegrator-v0", noise="switching", max_episode_steps=150)
    barriers = [barrier.with_values(**values) for barrier in env.unwrapped.barriers]
    return safeshield.ShieldWrapper(env, shield=safeshield.Shield(env.unwrapped.system, barriers))


def ram(observation):
    return np.ones(1)


def play(values):
    env = make_cart(values)
    env.reset(seed=0)
    steps = [env.step(ram(None)) for _ in range(150)]
    return sum(step[1] for step in steps), all(step[4]["certified"] for step in steps)


def test_the_tuner_backs_off_from_a_deceleration_that_the_cart_cannot_give():
    start = {"deceleration": 6.0}
    result = tune(make_cart, {"deceleration": (0.1, 8)}, [ram], start=start, generations=5)
    assert not play(start)[1]
    assert play(result.values)[1]


def test_the_tuner_frees_a_timid_barrier_for_the_task():
    start = {"deceleration": 0.3}
    result = tune(make_cart, {"deceleration": (0.1, 8)}, task_policies=[ram], start=start, generations=5)
    assert play(result.values)[0] > 1.2 * play(start)[0]
    assert result.uncertified_rate == 0


def test_values_that_the_shield_refuses_are_passed_over():
    result = tune(make_cart, {"alpha": (20, 100)}, [ram], start={"alpha": 45}, episodes=1, generations=3)
    assert result.values["alpha"] <= 50


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ranges": {"alpha": (9, 1)}}, "range of alpha"),
        ({"ranges": {"alhpa": (1, 9)}}, "Did you mean 'alpha'"),
        ({"start": {"alpha": 20}}, "outside its range"),
        ({"policies": []}, "at least one"),
        ({"make_env": lambda values: gym.make("SafeObsDoubleIntegrator-v0")}, "ShieldWrapper"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        tune(**{"make_env": make_cart, "ranges": {"alpha": (1, 9)}, "policies": [ram]} | arguments)
