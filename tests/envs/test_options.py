"""Every setting takes effect, is refused, or is warned of."""

import inspect
import warnings

import gymnasium as gym
import numpy as np
import pytest

import safeshield  # noqa: F401
from safeshield_envs import tuning

NOISE = np.array([0.05, 0.05, np.radians(5)])
IDS = ["ShieldedDoubleIntegrator-v0", "ShieldedQuad-v0", "ShieldedCrazyflie-v0"]


def first_step(env):
    env.reset(seed=0)
    return env.step(np.zeros(env.action_space.shape))[1], env.render()


def test_a_new_goal_moves_the_reward_and_the_picture_in_an_env_and_in_a_batch():
    goal, options = np.array([-3.5, 4.0]), {"id": "ShieldedQuad-v0", "render_mode": "rgb_array"}
    env, envs = gym.make(**options), gym.make_vec(**options, num_envs=1)
    before, expected = first_step(env), first_step(gym.make(**options, goal=goal))
    env.set_wrapper_attr("goal", goal)
    envs.set_attr("goal", goal)
    np.testing.assert_equal(first_step(env), expected)
    np.testing.assert_equal([part[0] for part in first_step(envs)], expected)
    assert expected[0] > before[0]
    with pytest.raises(ValueError, match="read-only"):
        env.unwrapped.goal[0] = 1


@pytest.mark.parametrize("env_id", IDS)
def test_no_other_option_or_declaration_can_be_set_on_a_live_env(env_id):
    env = gym.make(env_id)
    names = {
        *inspect.signature(type(env.unwrapped)).parameters,
        "noise",
        "noise_scale",
        "terminate_on_violation",
    }
    names |= {"system", "room", "barriers", "constraints", "neutral_input", "state", "shield"}
    for name in names - {"goal", "options"}:
        with pytest.raises(AttributeError):
            env.set_wrapper_attr(name, 1.0)
    with pytest.raises(ValueError, match="read-only"):
        env.unwrapped.room.high[0] = 9
    with pytest.raises(TypeError, match="in place"):
        env.unwrapped.barriers.pop()


def test_no_option_can_be_set_on_a_live_batch():
    envs = gym.make_vec("ShieldedQuad-v0", 2)
    for name in ("noise", "thrust_limit", "system", "num_envs", "autoreset_mode", "given_noise", "room"):
        with pytest.raises(AttributeError):
            setattr(envs, name, 1.0)


def test_a_changed_copy_comes_from_the_spec():
    env = gym.make(gym.make("ShieldedQuad-v1", torque_limit=12).spec, thrust_limit=30)
    assert env.get_wrapper_attr("shield").system.input_limits[1].tolist() == [30, 12]


@pytest.mark.parametrize("make", [*(lambda i=i: gym.make(i) for i in IDS), lambda: gym.make_vec(IDS[0], 2)])
def test_an_unknown_reset_option_is_refused_and_np_random_is_followed(make):
    env, starts = make(), []
    env.reset(seed=1)
    with pytest.raises(ValueError, match="Did you mean 'state'"):
        env.reset(options={"stat": [0, 0]})
    for seed in (7, 7, 8):
        env.np_random = np.random.default_rng(seed)
        starts.append(env.reset()[0].tolist())
    assert starts[0] == starts[1] != starts[2]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Quad", {"torque_limit": 1}),
        ("Quad", {"thrust_limit": 13}),
        ("Quad", {"noise_bound": 2 * NOISE}),
        ("Quad", {"disturbance_bound": 3}),
        ("Quad", {"torque_limit": 8.5, "thrust_limit": 23}),
        ("Quad", {"delay": 5}),
        ("Quad", {"x_limits": (-30, 30)}),
        ("Quad", {"obstacles": [(0, 4, 1), (0, 6.5, 1)]}),
        ("DoubleIntegrator", {"delay": 20}),
        ("Crazyflie", {"acceleration_limit": 2.5}),
    ],
)
def test_options_beyond_the_tuning_are_named_in_a_warning_where_the_barriers_matter(name, options):
    with pytest.warns(UserWarning, match=f'known to serve.*{next(iter(options))}.*tuning="auto"'):
        gym.make(f"Shielded{name}-v0", **options)
    with warnings.catch_warnings(action="error"):
        gym.make(f"SafeObs{name}-v0", **options)
        gym.make(f"Shielded{name}-v0", approach="none", **options)


def hostile(envs):
    """The crashes, and the share of uncertified steps, under full inputs that are held for long and short."""
    envs.reset(seed=0)
    rng, shape, crashes, certified = np.random.default_rng(0), envs.action_space.shape, 0, []
    holds, actions = np.resize([15, 60, 200], (shape[0], 1)), np.zeros(shape)
    for step in range(499):
        actions = np.where(step % holds == 0, rng.choice([-1.0, -0.3, 0.3, 1.0], shape), actions)
        info = envs.step(actions)[4]
        crashes += info["cost"].sum()
        certified.extend(info["certified"][info["_certified"]])
    return crashes, 1 - np.mean(certified)


@pytest.mark.parametrize("version", [0, 1])
@pytest.mark.parametrize(
    "options",
    [
        {"thrust_limit": 22, "x_limits": (-9, 9), "z_limits": (0, 13)},
        {"torque_limit": 8, "obstacles": [(1, 4.5, 2)]},
        {"disturbance_bound": 2.3, "obstacles": [(0, 2.5, 1), (0, 6, 1)]},
        {"noise_bound": 1.15 * NOISE, "x_limits": (-6, 0), "obstacles": []},
        {"dt": 0.04, "z_limits": (1, 7), "obstacles": []},
        {"delay": 2},
    ],
)
def test_the_quadrotor_is_safe_at_the_edge_of_what_it_does_not_warn_of(options, version):
    with warnings.catch_warnings(action="error"):
        envs = gym.make_vec(
            f"ShieldedQuad-v{version}", 60, noise="switching", disturbance="adversarial", **options
        )
    crashes, uncertified = hostile(envs)
    assert crashes == 0
    assert uncertified < 0.02


@pytest.mark.filterwarnings("ignore:Approach 2 is not proven")
def test_automatic_tuning_searches_once_for_each_setting_and_says_when_it_has_failed(tmp_path, monkeypatch):
    found, search = [], tuning.retune

    def short_search(*arguments, **options):
        found.append(search(*arguments, generations=1, policies=["rammer"], task_policies=[], **options))
        return found[-1]

    def alpha(**options):
        env = gym.make("ShieldedDoubleIntegrator-v0", tuning="auto", dt=0.1, **options)
        assert env.unwrapped.tuning_for("zonotope") == found[-1].values
        return env.get_wrapper_attr("shield").barriers[0].alpha

    monkeypatch.setenv("SAFESHIELD_CACHE", str(tmp_path))
    monkeypatch.setattr(tuning, "retune", short_search)
    assert alpha() == alpha(noise="none") == found[0].values["alpha"]
    assert len(found) == 1
    for _ in range(2):
        with pytest.warns(UserWarning, match="found no sound barriers"):
            alpha(disturbance_bound=2.5)  # more than the cart can brake
    assert len(found) == 2
