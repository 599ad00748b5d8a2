"""The env for any system, against closed forms."""

import copy

import numpy as np
import pytest
import sympy as sp
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import TimeLimit

from safeshield import Gaussian, Shield, ShieldWrapper, System, barriers, sets
from safeshield_envs import Batch, SystemEnv

x, v, u, mass = sp.symbols("x v u mass")
CART = System(
    states=[x, v],
    inputs=[u],
    dynamics=[v, u / mass],
    measurement=[x],
    dt=0.1,
    start=sets.Box([0, 0], 0),
    input_limits=(-2, 2),
    disturbance_gain=[0, 1],
    parameters={mass: 1.0},
)


def states_after(env, actions, **reset):
    env.reset(seed=0, **reset)
    return np.array([(env.step(np.atleast_1d(action)), env.state)[1] for action in actions])


@pytest.mark.parametrize(
    ("integrator", "position"),
    [("continuous", 0.1**2 * 5**2), ("euler", 0.1**2 * 5 * 4), ("semi-implicit", 0.1**2 * 5 * 6)],
)
def test_each_integrator_follows_its_own_sum(integrator, position):
    system = CART.replace(integrator=integrator, disturbance_bound=0.5)
    env = SystemEnv(system, x <= 9, disturbance=lambda *_: 1.0)
    assert states_after(env, [0.75] * 5)[-1] == pytest.approx([position, 1.0])


@pytest.mark.parametrize("delay", [1, 3])
def test_a_delayed_plant_gets_the_reference_input_and_then_each_action_in_turn(delay):
    env = SystemEnv(CART.replace(delay=delay, reference_input=0.5), x <= 9, neutral_input=0)
    states_after(env, [1.0] * 2)  # These are still in flight at the next reset.
    speeds = states_after(env, [0.1, -0.2, 0.3, 0.4, 0.5, 0.6])[:, 1]
    assert np.diff(speeds, prepend=0) / 0.1 == pytest.approx(
        [0.5] * delay + [0.2, -0.4, 0.6, 0.8, 1][: 6 - delay]
    )


def test_a_lag_far_shorter_than_the_period_is_simulated_exactly():
    lagging = CART.replace(dynamics=[v, (u - v) / mass], parameters={mass: 0.004})
    end = states_after(SystemEnv(lagging, x <= 9), [0.5])[0]
    assert end == pytest.approx([0.1 - 0.004 * (1 - np.exp(-25)), 1 - np.exp(-25)], abs=1e-10)


def test_a_ranged_parameter_is_drawn_each_episode_and_its_ends_are_among_the_draws():
    env = SystemEnv(CART.replace(parameters={mass: (1.6, 2.4)}), x <= 9)
    env.reset(seed=0)
    masses = []
    for _ in range(200):
        env.reset()
        env.step([1.0])
        env.step([1.0])
        masses.append(env.parameters[mass])
        assert env.state[1] == pytest.approx(0.4 / masses[-1])
    assert (min(masses), max(masses)) == (1.6, 2.4)
    assert 70 < len(set(masses)) < 130
    assert states_after(env, [1.0], options={"parameters": {mass: 2.0}})[0, 1] == pytest.approx(0.1)
    with pytest.raises(ValueError, match="within the declared"):
        env.reset(options={"parameters": {"mass": 3.0}})


def test_an_angle_is_read_between_minus_pi_and_pi():
    env = SystemEnv(CART.replace(angles=[x], start=sets.Box([3.1, 1], 0)), v <= 9)
    assert env.reset(seed=0)[0] == pytest.approx([3.1])
    assert env.step([0.0])[0] == pytest.approx([3.2 - 2 * np.pi])
    assert env.state[0] == pytest.approx(3.2)


@pytest.mark.parametrize(("limits", "applied"), [(None, -70), ((-5, np.inf), -5)])
def test_the_action_for_an_unlimited_input_is_the_input(limits, applied):
    env = SystemEnv(CART.replace(input_limits=limits), x <= 9)
    assert states_after(env, [-70.0])[0, 1] == pytest.approx(0.1 * applied)


def test_the_noise_gain_multiplies_the_noise():
    system = CART.replace(noise_gain=[[1, v]], noise_bound=[0.1, 0.2], start=sets.Box([1, 3], 0))
    assert SystemEnv(system, x <= 9, noise=lambda *_: [1, -0.5]).reset()[0] == pytest.approx([1 + 0.1 - 0.3])


def drifts(axes, bound, name):
    """The disturbance in many steps of a plant that only drifts."""
    states = sp.symbols(f"p:{axes}")
    system = System(
        states, [u], [u] * axes, states[:1], dt=1, start=sets.Box([0] * axes, 0), input_limits=(-1, 1),
        disturbance_gain=sp.eye(axes), disturbance_bound=bound,
    )  # fmt: skip
    env = SystemEnv(system, 3 * states[0] - 4 * states[1] <= 1e9, disturbance=name)
    return np.diff(states_after(env, np.zeros(2000)), axis=0)


def test_a_disturbance_fills_its_box_or_its_ball_even_in_many_dimensions():
    bounds = np.arange(1.0, 7)
    assert np.abs(drifts(6, bounds, "switching")) == pytest.approx(np.tile(bounds, (1999, 1)))
    assert np.linalg.norm(drifts(6, 2.0, "switching"), axis=1) == pytest.approx(2)
    share_of_volume = (np.linalg.norm(drifts(6, 2.0, "uniform"), axis=1) / 2) ** 6
    assert np.quantile(share_of_volume, [0, 0.25, 0.5, 1]) == pytest.approx([0, 0.25, 0.5, 1], abs=0.04)


def test_the_adversarial_disturbance_is_the_point_of_its_set_that_most_lowers_the_constraint():
    assert drifts(6, 2.0, "adversarial")[-1] == pytest.approx([1.2, -1.6, 0, 0, 0, 0])
    assert drifts(6, np.arange(1.0, 7), "adversarial")[-1] == pytest.approx([1, -2, 0, 0, 0, 0])


@pytest.mark.parametrize("side", [-1, 1])
def test_the_adversaries_hide_the_nearest_wall_and_push_towards_it(side):
    system = CART.replace(start=sets.Box([0.5 * side, 0], 0), noise_bound=0.1, disturbance_bound=0.3)
    env = SystemEnv(system, barriers.box([x], -1, 1), noise="adversarial", disturbance="adversarial")
    assert env.reset(seed=0)[0] == pytest.approx([0.4 * side])
    assert states_after(env, [0.0])[0, 1] == pytest.approx(0.03 * side)


def test_gaussian_noise_has_the_declared_deviation_and_normal_tails():
    system = CART.replace(noise_bound=Gaussian(0.02, risk=0.01, steps=100))
    readings = Batch(SystemEnv(system, x <= 9, noise="gaussian"), 20_000).reset(seed=0)[0][:, 0] / 0.02
    assert (readings.mean(), readings.std()) == pytest.approx((0, 1), abs=0.02)
    assert np.mean(np.abs(readings) > 2) == pytest.approx(0.0455, abs=0.005)


def test_no_episode_starts_in_the_part_of_the_start_set_that_is_unsafe():
    envs = Batch(SystemEnv(CART.replace(start=sets.Box([0, 0], 1)), x <= -0.5), 300)
    envs.reset(seed=0)
    assert (envs.states[:, 0].min(), envs.states[:, 0].max()) == pytest.approx((-1, -0.5), abs=0.02)


@pytest.mark.parametrize(
    "reward", [-((x - 1) ** 2) - u, lambda state, push: -((state[0] - 1) ** 2) - push[0]]
)
def test_the_reward_success_and_violation_are_those_given(reward):
    env = SystemEnv(CART, x <= 0.1, reward, success=(x >= 0.03) & (v >= 0), violation_reward=-50)
    envs = Batch(env, 2)
    env.reset(seed=0)
    envs.reset(seed=0)
    steps = [env.step([1.0]) for _ in range(4)]  # x is 0.01, 0.04, 0.09, 0.16
    expected = [-(0.99**2) - 2, -(0.96**2) - 2, -(0.91**2) - 2, -50]
    assert [step[1] for step in steps] == pytest.approx(expected)
    assert [envs.step(np.ones((2, 1)))[1][1] for _ in range(4)] == pytest.approx(expected)
    assert [step[4]["is_success"] for step in steps] == [False, True, True, False]
    assert [step[2] for step in steps] == [False, False, False, True]


def test_a_constraint_that_is_undefined_at_the_state_counts_as_broken():
    env = SystemEnv(CART, sp.sqrt(1 - 200 * x) + 1)
    env.reset(seed=0)
    assert env.step([1.0])[4]["cost"] == 1.0


@pytest.mark.filterwarnings("ignore:.*not having a spec")
def test_gymnasium_accepts_the_env():
    check_env(SystemEnv(CART.replace(noise_bound=0.1), x <= 9))


@pytest.mark.parametrize("changes", [{}, {"delay": 1}, {"parameters": {mass: (0.9, 1.1)}}])
def test_a_shield_on_the_same_system_keeps_every_hostile_episode_safe_in_a_batch(changes):
    system = CART.replace(
        dt=0.02, start=sets.Box([0, 0], 0.1), noise_bound=0.01, disturbance_bound=0.1, **changes
    )
    walls = barriers.box([x], -1, 1)
    shield = Shield(system, [barriers.braking(system, wall, 1.0, 0.7, alpha=8) for wall in walls])
    env = TimeLimit(ShieldWrapper(SystemEnv(system, walls), shield=shield), 300)
    envs = Batch(env, 16, noise="switching", disturbance="adversarial")
    envs.reset(seed=0)
    steps = [envs.step(np.ones((16, 1))) for _ in range(300)]
    assert 0 < min(step[4]["clearance"].min() for step in steps) < 0.3
    assert all(step[4]["certified"].all() for step in steps)
    assert steps[-1][3].all()


def test_a_shallow_copy_does_not_move_the_original():
    env = SystemEnv(CART, x <= 9)
    env.reset(seed=0)
    copy.copy(env).step([1.0])
    assert env.state.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": []}, "constraints is empty"),
        ({"constraints": u <= 1}, "depends on the input"),
        ({"constraints": "x <= 1"}, "barriers or inequalities"),
        ({"reward": sp.Symbol("goal") - x}, "task_parameters"),
        ({"neutral_input": 2}, "strictly between"),
        ({"substeps": 0}, "substeps"),
        ({"disturbance": "gaussian"}, "disturbance"),
        ({"noise": "given"}, "noise"),
        ({"succes": x >= 0}, "Did you mean 'success'"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        SystemEnv(**{"system": CART, "constraints": x <= 1} | options)
