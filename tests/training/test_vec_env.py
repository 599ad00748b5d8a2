import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from safeshield import ShieldWrapper
from safeshield_agents.training.vec_env import BatchVecEnv

CART, START, DISABLED = "ShieldedDoubleIntegrator-v0", {"state": [0.01, 0.0]}, AutoresetMode.DISABLED
WRAPPERS = (Monitor, ShieldWrapper, gym.wrappers.ClipAction)


@pytest.mark.parametrize(("approach", "timeouts"), [("none", False), (2, True)])
def test_the_batch_steps_like_stable_baselines_own_vec_env(approach, timeouts):
    ours = BatchVecEnv.make("ShieldedQuad-v0", 3, approach=approach)
    theirs = make_vec_env("ShieldedQuad-v0", 3, env_kwargs={"approach": approach})
    ours.seed(5)
    theirs.seed(5)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    endings = []
    for actions in np.random.default_rng(0).uniform(-1, 1, (520, 3, 2)).astype(np.float32):
        *arrays, infos = ours.step(actions)
        *expected_arrays, expected_infos = theirs.step(actions)
        for array, expected in zip(arrays, expected_arrays, strict=True):
            np.testing.assert_array_equal(array, expected)
            assert array.dtype == expected.dtype
        for info, expected, done in zip(infos, expected_infos, arrays[2], strict=True):
            if done:
                episode, expected_episode = info.pop("episode"), expected.pop("episode")
                assert episode["l"] == expected_episode["l"]
                assert episode["r"] == pytest.approx(expected_episode["r"], abs=1e-5)
                endings.append(info["TimeLimit.truncated"])
            np.testing.assert_equal(info, expected)
    assert set(endings) == {timeouts}


def test_only_the_chosen_info_keys_are_passed_on():
    envs = BatchVecEnv.make("safeshield:ShieldedDoubleIntegrator-v0", 2, info_keys=["cost"])
    envs.reset()
    assert envs.step(np.zeros((2, 1)))[3] == [{"cost": 0.0}, {"cost": 0.0}]


@pytest.fixture(params=["vector_entry_point", "sync"])
def pair(request):
    """Ours, and the oracle, with equal seeds."""
    options, mode = {"render_mode": "rgb_array", "max_episode_steps": 3}, {"autoreset_mode": DISABLED}
    extra = {"vector_kwargs": mode} if request.param == "sync" else mode
    ours = BatchVecEnv(gym.make_vec(CART, 3, request.param, **options, **extra))
    theirs = make_vec_env(CART, 3, env_kwargs=options)
    assert ours.seed(7) == theirs.seed(7)
    return ours, theirs


def alike(pair, ask):
    np.testing.assert_equal(*map(ask, pair))


@pytest.mark.parametrize("options", [START, [START, {}, {}], [{}, START, {"state": [-0.02, 0.0]}], None])
def test_reset_options_reach_their_own_env_once(pair, options):
    for envs in pair:
        envs.set_options(options)
    for _ in range(2):
        alike(pair, lambda envs: (envs.reset(), envs.get_attr("state"), envs.reset_infos))


def test_frames_are_the_oracles(pair):
    alike(pair, lambda envs: (envs.reset(), envs.step(np.ones((3, 1)))[0], envs.get_images(), envs.render()))


@pytest.mark.parametrize("indices", [None, 1, [2, 0], -1])
def test_attributes_and_methods_are_reached_by_index(pair, indices):
    alike(pair, lambda envs: envs.reset())
    for envs in pair:
        envs.set_attr("note", "mine", indices)
    alike(pair, lambda envs: [envs.get_attr(name, indices) for name in ("note", "state", "render_mode")])
    alike(pair, lambda envs: [shield.estimate for shield in envs.get_attr("shield", indices)])
    alike(pair, lambda envs: envs.env_method("get_wrapper_attr", "state", indices=indices))
    alike(pair, lambda envs: envs.env_method("reset", seed=3, indices=indices))
    alike(pair, lambda envs: envs.step(np.ones((3, 1)))[:3])
    alike(pair, lambda envs: [envs.has_attr(name) for name in ("goal", "absent")])
    alike(pair, lambda envs: [envs.env_is_wrapped(kind, indices) for kind in WRAPPERS])
    with pytest.raises(AttributeError):
        pair[0].get_attr("absent", indices)


def test_a_goal_that_is_set_changes_the_reward(pair):
    ours, theirs = pair

    def reward(envs):
        envs.seed(7)
        envs.reset()
        return envs.step(np.ones((3, 1)))[1]

    at_the_right = reward(ours)
    ours.set_attr("goal", [-1.0])
    theirs.env_method("set_wrapper_attr", "goal", [-1.0])
    alike(pair, reward)
    ours.set_attr("goal", [0.0])  # The cart starts there.
    assert (reward(ours) > np.maximum(at_the_right, reward(theirs))).all()


class Counter(gym.Wrapper):
    def __init__(self):
        super().__init__(gym.make("Pendulum-v1"))
        self.count = 0

    def add(self, amount):
        self.count += amount
        return self.count


def test_only_the_chosen_envs_of_other_processes_are_reached():
    envs = BatchVecEnv(gym.vector.AsyncVectorEnv([Counter] * 3, context="fork", autoreset_mode=DISABLED))
    assert envs.env_method("add", 5, indices=[2, 0]) == [5, 5]
    envs.set_attr("note", "mine", 1)
    assert (envs.get_attr("count"), envs.get_attr("note", 1)) == ([5, 0, 5], ["mine"])
    assert (envs.has_attr("add"), envs.has_attr("note")) == (True, False)
    with pytest.raises(AttributeError, match="absent"):
        envs.env_method("absent", indices=0)
    assert envs.reset().shape == (3, 3)  # Every process lives.
    envs.close()


def test_observations_stay_as_they_were_though_the_vector_env_reuses_its_buffer():
    inner = gym.make_vec(
        "Pendulum-v1", 2, "sync", {"copy": False, "autoreset_mode": DISABLED}, max_episode_steps=2
    )
    envs, given, kept = BatchVecEnv(inner), [], []
    for step in range(5):
        given.append(envs.step(np.ones((2, 1), np.float32))[0] if step else envs.reset())
        kept.append(given[-1].copy())
    np.testing.assert_array_equal(given, kept)


def test_nested_info_is_split_among_the_envs():
    envs = gym.make_vec(CART, 2, autoreset_mode=DISABLED, max_episode_steps=2)
    envs = BatchVecEnv(gym.wrappers.vector.RecordEpisodeStatistics(envs, stats_key="totals"))
    envs.reset()
    first, second = envs.step(np.zeros((2, 1))), envs.step(np.zeros((2, 1)))
    assert "totals" not in first[3][0]
    assert [info["totals"]["r"] for info in second[3]] == pytest.approx(first[1] + second[1])


@pytest.mark.filterwarnings("error")
def test_ppo_learns_and_evaluates_on_it_without_a_warning():
    envs = BatchVecEnv.make("ShieldedDoubleIntegrator-v0", 2)
    model = PPO("MlpPolicy", envs, n_steps=500, batch_size=500, n_epochs=1, device="cpu").learn(1000)
    assert [episode["l"] for episode in model.ep_info_buffer] == [500, 500]
    assert evaluate_policy(model, envs, 2, return_episode_rewards=True)[1] == [500, 500]


def test_a_batch_that_resets_itself_is_refused():
    with pytest.raises(ValueError, match=r"AutoresetMode\.DISABLED"):
        BatchVecEnv(gym.make_vec("ShieldedQuad-v0", 2))


def test_an_env_without_a_native_batch_is_sent_to_make_vec_env():
    with pytest.raises(ValueError, match="make_vec_env"):
        BatchVecEnv.make("ShieldedCrazyflie-v0", 2)
