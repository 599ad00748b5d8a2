"""The measured error, the sensor and the judge."""

import pickle

import gymnasium as gym
import mujoco
import numpy as np
import pytest
import sympy as sp
from gymnasium.utils.env_checker import check_env
from scipy.integrate import solve_ivp

from mujoco_robots.models import arm
from safeshield import barriers, from_mujoco
from safeshield.wrappers import DelayAction

pytestmark = pytest.mark.filterwarnings("error::safeshield.BoundsWarning")


def pendulum(option='integrator="Euler"', **options):
    model = mujoco.MjModel.from_xml_string(
        arm("y", option=option, actuator='motor ctrlrange="-1 1" gear="3"')
    )
    return model, from_mujoco(model, **{"dt": 0.02} | options)


def test_the_bound_for_euler_is_near_its_textbook_error():
    """Semi-implicit Euler moves a position by h·a/2 a second too far. Here a = 10 m/s², and h = 0.002 s."""
    robot = from_mujoco(
        '<mujoco><worldbody><body><joint name="x" type="slide" axis="1 0 0" range="-1 1"/><geom size="1" '
        'mass="2"/></body></worldbody><actuator><motor joint="x" ctrlrange="-20 20"/></actuator></mujoco>',
        dt=0.02,
        disturbance_bound=0.3,
    )
    assert robot.integration_error.bound == pytest.approx([1.5 * 0.01, 0], abs=1.1e-3)
    assert robot.system.disturbance_bound[-1] == 0.3
    assert list(robot.system.disturbance_gain[:, -1]) == [0, 1]


@pytest.mark.parametrize("integrator", ["Euler", "RK4", "implicit", "implicitfast"])
def test_the_bound_covers_mujocos_difference_from_scipys_solution(integrator):
    model, robot = pendulum(f'integrator="{integrator}" timestep="0.01"')
    system, data, rng = robot.system, mujoco.MjData(model), np.random.default_rng(1)
    rates = sp.lambdify([system.states, system.inputs], list(system.dynamics))
    gaps = []
    for state, inputs in zip(
        rng.uniform([-2, -8], [2, 8], (50, 2)), rng.choice([-1, 1], (50, 1)), strict=True
    ):
        data.qpos[0], data.qvel[0], data.ctrl[:] = *state, inputs
        mujoco.mj_step(model, data, 2)
        exact = solve_ivp(lambda _, x, u=inputs: rates(x, u), (0, 0.02), state, rtol=1e-11, atol=1e-12).y[
            :, -1
        ]
        gains = np.array(robot.integration_error.gains([state[1]]), float)
        gaps.append(np.abs([*data.qpos, *data.qvel] - exact) / 0.02 / gains)
    assert (np.max(gaps, axis=0) < system.disturbance_bound).all()
    assert integrator == "RK4" or (np.max(gaps, axis=0) > system.disturbance_bound / 4).all()


@pytest.mark.parametrize("option", ['integrator="Euler"', 'integrator="RK4"', 'integrator="implicitfast"'])
def test_a_sensor_without_noise_raises_no_false_alarm(option):
    _, robot = pendulum(option)
    env, rng = robot.wrap(robot.limits, "none"), np.random.default_rng(0)
    for seed in range(20):
        env.reset(seed=seed)
        for step in range(200):
            info = env.step([np.sign(np.sin(step * 0.05 * (1 + seed) + rng.normal(0, 0.3)))])[4]
            assert not info["bounds_broken"]
            if info["clearance"] < 0.4:  # A stop is not modelled.
                break


def test_constraints_on_the_speed_shrink_the_bound():
    _, robot = pendulum()
    slow = robot.within([robot.limits, barriers.box([robot.velocity("j0")], -1, 1)]).integration_error
    assert slow.top_speeds[0] <= 1 < robot.integration_error.top_speeds[0]
    at_the_top = [error.bound[1] * (1 + error.growth[1]) for error in (slow, robot.integration_error)]
    assert at_the_top[0] < at_the_top[1] / 2


def test_a_velocity_servos_lag_is_in_the_bound():
    """A reversal from 2 to −2 rad/s lags by 4·inertia/kv, and is averaged over the period."""
    model = mujoco.MjModel.from_xml_string(
        arm(
            "z",
            option='integrator="implicitfast"',
            joint='damping="0"',
            actuator='velocity kv="20" ctrlrange="-2 2"',
        )
    )
    robot = from_mujoco(model, dt=0.05, inputs="velocity")
    assert robot.system.disturbance_bound == pytest.approx(1.5 * 4 * model.dof_M0 / 20 / 0.05, rel=0.05)


@pytest.mark.usefixtures("short_flights")
class TestTheWrapper:
    def test_a_violation_between_two_samples_is_counted(self):
        _, robot = pendulum(dt=0.2)
        angle = robot.joint("j0")
        env = robot.wrap(
            [robot.limits, barriers.keep_out([angle], [0.3], 0.05)], "none", barriers=robot.limits
        )
        env.reset(seed=0)
        info = env.step([1.0])[4]
        assert env.unwrapped.data.qpos[0] > 0.4
        assert info["cost"] == 1
        assert info["clearance"] == pytest.approx(-0.05, abs=0.01)

    def test_the_shield_gets_the_noisy_reading_late_and_nothing_else(self):
        _, robot = pendulum(noise_bound=0.01, sensor_delay=1, sensor_period=2)
        sensor = robot.wrap(robot.limits, "none", noise=lambda *_: [-1]).env.env
        readings, truth = [sensor.reset(seed=0)[0]["reading"][0]], [sensor.unwrapped.data.qpos[0]]
        for _ in range(3):
            readings.append(sensor.step(np.ones(1))[0]["reading"][0])
            truth.append(sensor.unwrapped.data.qpos[0])
        np.testing.assert_allclose(readings, [np.nan, truth[0] - 0.01, np.nan, truth[2] - 0.01], atol=1e-15)

    def test_the_adversary_makes_the_nearest_limit_look_farther(self):
        _, robot = pendulum(noise_bound=0.01)
        sensor = robot.wrap(barriers.box([robot.joint("j0")], -2, 1), "none", noise="adversarial").env.env
        assert sensor.reset(seed=0)[0]["reading"] == pytest.approx(sensor.unwrapped.data.qpos - 0.01)

    def test_an_episodes_parameters_count_in_the_clearance(self):
        _, robot = pendulum()
        wall = sp.Symbol("wall")
        limits = barriers.box([robot.joint("j0")], -2, wall, parameters={wall: 2})
        env = robot.wrap(limits, "none", on_reset=lambda *_: {"parameters": {wall: 0.5}})
        assert env.reset(seed=0)[1]["clearance"] == pytest.approx(0.5 - env.unwrapped.data.qpos[0])

    def test_choices_are_discrete_actions(self):
        _, robot = pendulum(input_choices=[[-1], [0], [0.5]], delay=1)
        env = robot.wrap(robot.limits, "none")
        env.reset(seed=0)
        assert [env.step(2) and env.unwrapped.data.ctrl[0] for _ in range(2)] == [0, 0.5]

    def test_a_scaled_and_delayed_action_is_the_input(self):
        scaled = gym.wrappers.RescaleAction(gym.make("InvertedPendulum-v5"), np.float32([0]), np.float32([1]))
        system = from_mujoco(DelayAction(scaled, 2, first=0.5)).system
        plain = from_mujoco(gym.make("InvertedPendulum-v5")).system
        assert (system.delay, *np.ravel(system.input_limits)) == pytest.approx((2, 0, 1), abs=1e-6)
        at_rest = dict.fromkeys(system.states, 0)
        ours = system.dynamics[2].subs(at_rest | {system.inputs[0]: 0.75})
        assert float(ours) == pytest.approx(float(plain.dynamics[2].subs(at_rest | {plain.inputs[0]: 1.5})))

    def test_the_users_env_is_left_as_it_was_with_its_edits_read(self):
        env = gym.wrappers.RecordEpisodeStatistics(gym.make("InvertedPendulum-v5"))
        env.unwrapped.model.actuator_gear[0, 0] = 50
        before, _ = env.reset(seed=3)
        system = from_mujoco(env).system
        assert (env.unwrapped.state_vector() == before).all()
        assert not env.length_queue
        assert env.unwrapped.model.opt.disableflags == 0
        assert system.dynamics[2].diff(system.inputs[0]).subs(system.states[1], 0) == pytest.approx(
            4.18, abs=0.01
        )


@pytest.fixture(scope="module")
def reacher():
    return from_mujoco(gym.make("Reacher-v5"), noise_bound=0.002)


def test_the_start_set_holds_an_envs_resets(reacher):
    env = gym.make("Reacher-v5").unwrapped
    for seed in range(500):
        env.reset(seed=seed)
        assert reacher.system.start.contains([*env.data.qpos[:2], *env.data.qvel[:2]])
    assert (reacher.system.start.half_widths < 1.3 * np.array([0.1, 0.1, 0.005, 0.005])).all()


@pytest.mark.filterwarnings("ignore:.*(different from the unwrapped|infinity|symmetric)")
def test_the_policy_sees_the_estimate_and_the_goal_in_an_env_that_can_be_copied(reacher):
    env = reacher.wrap(reacher.limits, "none")
    observation, _ = env.reset(seed=0)
    assert observation[:2] == pytest.approx(env.unwrapped.data.qpos[:2], abs=0.004)
    assert observation[8:] == pytest.approx(env.unwrapped.goal)
    check_env(env, skip_render_check=True)
    for other in (pickle.loads(pickle.dumps(env)), gym.make(env.spec), reacher.wrap(reacher.limits, "none")):
        assert other.unwrapped is not env.unwrapped
        assert (other.reset(seed=0)[0] == observation).all()
