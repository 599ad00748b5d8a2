import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from safeshield_agents.training.vec_env import BatchVecEnv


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
            np.testing.assert_equal({"TimeLimit.truncated": False} | info, expected)
    assert set(endings) == {timeouts}


def test_only_the_chosen_info_keys_are_passed_on():
    envs = BatchVecEnv.make("safeshield:ShieldedDoubleIntegrator-v0", 2, info_keys=["cost"])
    envs.reset()
    assert envs.step(np.zeros((2, 1)))[3] == [{"cost": 0.0}, {"cost": 0.0}]


def test_reset_options_reach_each_env():
    envs = BatchVecEnv.make("ShieldedDoubleIntegrator-v0", 2)
    envs.set_options([{"state": [0.01, 0.0]}, {"state": [-0.01, 0.0]}])
    envs.reset()
    np.testing.assert_array_equal(envs.envs.states, [[0.01, 0.0], [-0.01, 0.0]])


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
