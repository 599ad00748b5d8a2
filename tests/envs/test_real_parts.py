"""`SystemEnv` simulates discrete inputs, limited actuators, and late or slow sensors."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import sympy as sp
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from safeshield import ShieldWrapper, System, barriers, sets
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


def inputs_of(env, actions):
    """The acceleration that each action gave a plant whose trailing states are speeds."""
    env.reset(seed=0)
    found = []
    for action in actions:
        before = env.state
        env.step(action)
        found.append(((env.state - before) / DT)[-len(action) :])
    return np.array(found)


def test_a_drive_follows_a_jump_at_its_rate_limit_from_the_reference_input_and_after_any_delay():
    env = SystemEnv(EXACT.replace(input_rate_limits=25, reference_input=-0.5, delay=1), x <= 9)
    for twin in (env, env, copy.deepcopy(env)):
        found = inputs_of(twin, [[1.0]] * 6 + [[-1.0]] * 3).ravel()
        assert found == pytest.approx([-0.5, 0, 0.5, 1, 1.5, 2, 2, 1.5, 1])


def puck(**options):
    y, w, ax, ay = sp.symbols("y w ax ay")
    return System(
        [x, y, v, w], [ax, ay], [v, w, ax, ay], [x, y], dt=DT, start=sets.Box([0] * 4, 0.05),
        noise_bound=0.005, input_limits=(-2, 2), input_constraints=[abs(ax) + abs(ay) <= 2.5], **options,
    )  # fmt: skip


def test_inputs_that_share_a_supply_get_the_nearest_pair_within_it():
    found = inputs_of(SystemEnv(puck(), x <= 9), [[1, 1], [1, -0.5], [0.5, 0.5]])
    np.testing.assert_allclose(found, [[1.25, 1.25], [1.75, -0.75], [1, 1]], atol=1e-5)


@pytest.mark.filterwarnings("error::safeshield.BoundsWarning")
@pytest.mark.parametrize("approach", ["none", 2])
def test_a_shielded_batch_sends_only_what_the_drive_can_give_and_equals_single_envs(approach):
    system = puck(input_rate_limits=[40, 60], sensor_delay=[2, 0], sensor_period=[1, 3])
    walls = barriers.box(system.states[:2], -2, 2)
    kept = [barriers.braking(system, wall, 0.5, 0.7, alpha=4) for wall in walls]

    def make():
        env = gym.wrappers.TimeLimit(SystemEnv(system, walls, barriers=kept, noise="switching"), 30)
        return ShieldWrapper(env, approach, "membership")

    envs = Batch(make(), 3, threads=2)
    assert_same_run(envs, SyncVectorEnv([make] * 3), AutoresetMode.NEXT_STEP, actions=(-3, 3))
    envs.reset(seed=0)
    actions = np.random.default_rng(0).choice([-1.0, 1.0], (6, 3, 2)).repeat(5, axis=0)
    sent = 2 * np.array([envs.step(action)[4]["applied_action"] for action in actions])
    changes = np.abs(np.diff(sent, axis=0, prepend=0)).max(axis=(0, 1))
    assert changes == pytest.approx([40 * DT, 60 * DT], rel=1e-5)
    assert 2.499 < np.abs(sent).sum(axis=2).max() <= 2.5
