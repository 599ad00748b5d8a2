"""`SystemEnv` simulates discrete inputs, limited actuators, and late or slow sensors."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import sympy as sp
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from safeshield import sets
from safeshield_envs import Batch, SystemEnv
from wrappers.carts import DT, SYSTEM, u, v, x
from wrappers.runs import assert_same_run

EXACT = SYSTEM.replace(measurement=[x, v], noise_bound=0, disturbance_bound=0, start=sets.Box([0, 0], 0.1))
LATE = {"sensor_delay": [3, 0], "sensor_period": [2, 5]}


def test_a_channel_gives_the_state_of_its_delay_ago_once_a_period_and_is_otherwise_nan():
    env = SystemEnv(EXACT.replace(**LATE), x <= 9)
    for seed in range(2):  # The second episode must see nothing of the first.
        readings, states = [env.reset(seed=seed)[0]], [env.state]
        for _ in range(11):
            env = copy.deepcopy(env)
            readings.append(env.step([1.0])[0])
            states.append(env.state)
        expected = np.full((12, 2), np.nan)
        expected[[3, 5, 7, 9, 11], 0] = np.array(states)[[0, 2, 4, 6, 8], 0]
        expected[[0, 5, 10], 1] = np.array(states)[[0, 5, 10], 1]
        np.testing.assert_array_equal(readings, expected.astype(np.float32))


def test_a_discrete_action_gives_its_row_of_the_choices():
    env = SystemEnv(EXACT.replace(input_choices=[[0.5], [-2], [1]]), x <= 9)
    assert env.action_space == gym.spaces.Discrete(3)
    for action, push in [(0, 0.5), (np.int32(1), -2), (np.array(2), 1), (2.0, 1)]:
        env.reset(options={"state": [0, 0]})
        env.step(action)
        assert env.state[1] == pytest.approx(push * DT)
    for bad in (3, -1, 0.5, np.nan, [0, 1], "1"):
        with pytest.raises(ValueError, match="action must"):
            env.step(bad)
    with pytest.raises(ValueError, match="leave out neutral_input"):
        SystemEnv(env.system, x <= 9, neutral_input=0.1)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_batch_equals_single_envs_with_choices_and_late_sensors(mode):
    system = EXACT.replace(input_choices=[[-2], [0], [2]], noise_bound=0.01, **LATE)

    def make():
        return gym.wrappers.TimeLimit(SystemEnv(system, x <= 9, reward=v), 13)

    assert_same_run(
        Batch(make(), 3, autoreset_mode=mode), SyncVectorEnv([make] * 3, autoreset_mode=mode), mode
    )


def test_an_input_may_enter_the_dynamics_in_any_way():
    system = EXACT.replace(dynamics=[v, sp.tan(u / 2)], disturbance_bound=0.1)
    env = SystemEnv(system, x <= 9, disturbance="adversarial")
    env.reset(options={"state": [0, 0]})
    env.step([1.0])
    assert env.state[1] == pytest.approx((np.tan(1) + 0.1) * DT)
