"""The Gymnasium contract of the double integrator and the quadrotor."""

import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.integrate import solve_ivp

import safeshield

RAW = ["SafeObsDoubleIntegrator-v0", "SafeObsQuad-v0"]
SHIELDED = ["ShieldedDoubleIntegrator-v0", "ShieldedQuad-v0", "ShieldedQuad-v1"]
INFO = {
    "cost": float,
    "clearance": float,
    "is_success": bool,
    "applied_action": np.ndarray,
    "intervened": bool,
    "correction": float,
    "feasible": bool,
    "certified": bool,
    "bounds_broken": bool,
    "status": int,
    "assured": bool,
    "decay_gave_way": bool,
    "kept_plan": bool,
}


def episode(env, seed, steps=60):
    actions = np.random.default_rng(7).uniform(-1, 1, (steps, *env.action_space.shape))
    return np.array([env.reset(seed=seed)[0], *(env.step(action)[0] for action in actions)])


@pytest.mark.parametrize("env_id", RAW + SHIELDED)
def test_both_checkers_pass_with_no_warning_but_the_note_on_wrappers(env_id):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(gym.make(env_id))
        check_for_sb3(gym.make(env_id))
    assert [str(w.message) for w in caught if "different from the unwrapped" not in str(w.message)] == []


@pytest.mark.parametrize("env_id", RAW + SHIELDED)
@pytest.mark.parametrize("noise", ["uniform", "switching", lambda t, state, rng: rng.uniform(-1, 1)])
def test_equal_seeds_give_equal_episodes_on_a_reused_env(env_id, noise):
    used = gym.make(env_id, noise=noise)
    other = episode(used, seed=1)
    again = episode(used, seed=2)
    np.testing.assert_array_equal(again, episode(gym.make(env_id, noise=noise), seed=2))
    assert not np.array_equal(again, other)


@pytest.mark.parametrize("env_id", SHIELDED)
@pytest.mark.parametrize("approach", [1, 2, "baseline", "none"])
def test_info_has_every_promised_key_and_type(env_id, approach):
    env = gym.make(env_id, approach=approach)
    env.reset(seed=0)
    observation, *_, info = env.step(np.zeros(env.action_space.shape))
    shield = env.get_wrapper_attr("shield")
    assert {key: type(value) for key, value in info.items()} == INFO
    assert info["certified"] == (approach in (1, 2))
    np.testing.assert_allclose(observation, [*shield.estimate, *shield.error_set.half_widths], rtol=1e-6)
    assert shield.error_set.contains(env.unwrapped.state)


def test_the_quadrotor_follows_its_equations_of_motion():
    env = gym.make("SafeObsQuad-v0", noise="none", disturbance=lambda t, state, rng: [0.6, -0.8])
    env.reset(seed=0)
    start = env.unwrapped.state

    def slope(t, x):
        thrust, torque = 9.81 + 0.5 * (25 - 9.81), -0.2 * 10
        return [*x[3:], thrust * np.sin(x[2]) + 1.2, thrust * np.cos(x[2]) - 9.81 - 1.6, torque / 0.25]

    for _ in range(20):
        observation = env.step([0.5, -0.2])[0]
    expected = solve_ivp(slope, (0, 0.4), start, rtol=1e-11, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(env.unwrapped.state, expected, atol=1e-7)
    np.testing.assert_allclose(observation, expected[:3], atol=1e-6)


def test_a_crossing_between_two_samples_is_a_violation():
    start = safeshield.sets.Box([1.99995, 0.02], 0)  # Full braking turns it 0.1 mm further on, at 0.01 s.
    env = gym.make("SafeObsDoubleIntegrator-v0", start=start, disturbance="none")
    env.reset(seed=0)
    _, _, terminated, _, info = env.step([-1.0])
    assert env.unwrapped.state[0] < 2
    assert (terminated, info["cost"]) == (True, 1.0)
    assert info["clearance"] == pytest.approx(-5e-5)


@pytest.mark.parametrize(
    ("noise", "extreme"), [("uniform", False), ("switching", True), ("adversarial", True)]
)
def test_noise_fills_its_bound_times_the_scale_and_no_more(noise, extreme):
    env = gym.make("SafeObsQuad-v0", noise=noise, noise_scale=2, terminate_on_violation=False)
    env.reset(seed=0)
    errors = [env.step([0, 0])[0] - env.unwrapped.state[:3] for _ in range(200)]
    shares = np.abs(errors) / [0.1, 0.1, np.radians(10)]
    assert (shares.max(axis=0) > 0.95).all()
    assert shares.max() < 1.0001
    assert (shares.min() > 0.999) == extreme


@pytest.mark.parametrize("env_id", RAW + SHIELDED)
def test_a_bad_action_is_named_and_nothing_advances(env_id):
    env, twin = gym.make(env_id), gym.make(env_id)
    size = env.action_space.shape[0]
    for each in (env, twin):
        each.reset(seed=0)
        each.step(np.zeros(size))
    for bad in (
        np.full(size, np.nan),
        np.full(size, np.inf),
        np.zeros(size + 1),
        np.zeros((1, size)),
        "up",
        None,
    ):
        with pytest.raises(ValueError, match="action"):
            env.step(bad)
    np.testing.assert_array_equal(env.step(np.full(size, 5.0))[0], twin.step(np.ones(size))[0])


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("noise", "pink"),
        ("disturbance", 3),
        ("noise_scale", -1),
        ("noise_bound", [0.1, np.nan, 0.1]),
        ("obstacles", [(0, 4)]),
        ("x_limits", (3, -3)),
        ("thrust_limit", 5),
        ("approach", 3),
        ("observer", "kalman"),
        ("solver", "cvx"),
        ("terminate_on_violation", "no"),
        ("nosie", "none"),
    ],
)
def test_a_bad_option_is_named(option, value):
    with pytest.raises(ValueError, match=option):
        gym.make("ShieldedQuad-v0", **{option: value})


def test_a_bad_answer_from_a_noise_callable_loses_nothing():
    answers = iter([0.0, 0.0, 2.0, 0.5])
    env, twin = (
        gym.make("ShieldedQuad-v0", noise=noise)
        for noise in (lambda t, state, rng: next(answers), lambda t, state, rng: 0.5 * (t > 0.03))
    )
    for each in (env, twin):
        each.reset(seed=0)
        each.step([0, 0])
    with pytest.raises(ValueError, match="noise_scale"):
        env.step([1, 1])
    np.testing.assert_array_equal(env.step([0, 0])[0], twin.step([0, 0])[0])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_as_the_original_does(duplicate):
    env = gym.make("ShieldedQuad-v0")
    episode(env, seed=0, steps=5)
    twin = duplicate(env)
    expected = [env.step([0.3, 0.1])[0] for _ in range(5)]
    np.testing.assert_array_equal([twin.step([0.3, 0.1])[0] for _ in range(5)], expected)


def test_the_wrapper_is_rebuilt_from_its_spec():
    env = safeshield.ShieldWrapper(gym.make("SafeObsQuad-v0", noise="switching"), approach="baseline")
    np.testing.assert_array_equal(episode(gym.make(env.spec), 0), episode(env, 0))


def test_the_wrapped_shield_still_filters_in_physical_units():
    env = gym.make("ShieldedQuad-v0")
    env.reset(seed=0)
    assert env.get_wrapper_attr("shield").filter([9.81, 0]).input[0] == pytest.approx(9.81)


@pytest.mark.parametrize("env_id", SHIELDED)
def test_a_frame_shows_the_estimate_and_when_the_shield_acts(env_id):
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)

    def shows(color):
        return (np.abs(env.render().astype(int) - color).sum(axis=2) < 20)[40:-40].any()

    assert shows([0x1F, 0x6F, 0xC4])
    assert not shows([0xE0, 0x7B, 0x00])
    while not env.step(-np.ones(env.action_space.shape))[4]["intervened"]:
        pass
    assert shows([0xE0, 0x7B, 0x00])


@pytest.mark.parametrize("name", ["DoubleIntegrator", "Quad"])
def test_a_v1_id_is_the_same_raw_env_behind_narrower_sets_and_v0_is_not_called_out_of_date(name):
    with warnings.catch_warnings(action="error"):
        envs = [gym.make(f"Shielded{name}-v{version}", approach="none") for version in (0, 1)]
    old, new = (episode(env, 0, 30) for env in envs)
    np.testing.assert_array_equal(*(env.unwrapped.state for env in envs))
    size = old.shape[1] // 2
    assert (new[-1, size:] < old[-1, size:]).all()


def test_dt_and_delay_change_when_an_action_moves_the_cart():
    env = gym.make("SafeObsDoubleIntegrator-v0", dt=0.05, delay=2, disturbance="none")
    env.reset(options={"state": [0, 0]})
    assert [(env.step([0.5]), env.unwrapped.state[1])[1] for _ in range(4)] == pytest.approx(
        [0, 0, 0.05, 0.1]
    )


def test_a_frame_shows_a_plans_tube_reaching_to_where_the_cart_will_stop():
    env = gym.make("ShieldedDoubleIntegrator-v1", approach="predictive", render_mode="rgb_array")
    env.reset(seed=0)
    while not env.step([1.0])[4]["intervened"]:
        pass
    frame = env.render().astype(int)[40:-40]
    tinted = (frame[..., 2] > frame[..., 0] + 5) & (frame[..., 0] > frame[..., 1] + 5)
    wall = (0.5 + 0.86 / 2) * frame.shape[1]
    assert env.unwrapped.state[0] < 1.5
    assert wall - 15 < np.flatnonzero(tinted.any(axis=0)).max() <= wall + 1


def test_a_new_process_finds_the_ids_and_loads_no_heavy_package():
    program = (
        "import sys, gymnasium; gymnasium.make('safeshield:SafeObsQuad-v0').reset(); "
        "print([name for name in ('torch', 'pybullet', 'matplotlib') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"
