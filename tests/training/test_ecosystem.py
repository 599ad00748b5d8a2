"""Users' own training code works on the ids with no glue."""

import importlib.util
import subprocess
import sys
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

ENV_ID = "safeshield:ShieldedDoubleIntegrator-v0"
FULL_THROTTLE = np.ones((2, 1), dtype=np.float32)


def test_ppo_trains_on_make_vec_env_in_subprocesses():
    envs = make_vec_env(
        ENV_ID, 2, seed=0, vec_env_cls=SubprocVecEnv, monitor_kwargs={"info_keywords": ("cost", "certified")}
    )
    model = PPO("MlpPolicy", envs, n_steps=500, batch_size=500, n_epochs=1, device="cpu").learn(1000)
    envs.close()
    assert [(end["l"], end["cost"], end["certified"]) for end in model.ep_info_buffer] == [(500, 0, True)] * 2


def test_async_vector_env_in_fresh_processes_plays_the_native_batchs_episodes():
    workers = gym.vector.AsyncVectorEnv([partial(gym.make, ENV_ID)] * 2, context="spawn")
    native = gym.make_vec(ENV_ID, 2)
    np.testing.assert_array_equal(workers.reset(seed=3)[0], native.reset(seed=3)[0])
    for _ in range(150):
        observations, *_, info = workers.step(FULL_THROTTLE)
        np.testing.assert_array_equal(observations, native.step(FULL_THROTTLE)[0])
    workers.close()
    assert info["intervened"].all()


def test_normalising_and_statistics_wrappers_go_on_a_single_env():
    env = wrappers.RecordEpisodeStatistics(gym.make(ENV_ID))
    env = wrappers.NormalizeReward(wrappers.NormalizeObservation(wrappers.ClipAction(env)))
    bare = gym.make(ENV_ID)
    env.reset(seed=0)
    bare.reset(seed=0)
    infos = [env.step(FULL_THROTTLE[0])[4] for _ in range(500)]
    assert infos[-1]["episode"]["r"] == pytest.approx(sum(bare.step(FULL_THROTTLE[0])[1] for _ in range(500)))
    assert all(info["certified"] and info["cost"] == 0 for info in infos)


def test_normalising_and_statistics_wrappers_go_on_the_native_batch():
    envs = wrappers.vector.RecordEpisodeStatistics(gym.make_vec(ENV_ID, 2))
    envs = wrappers.vector.NormalizeReward(wrappers.vector.NormalizeObservation(envs))
    envs.reset(seed=0)
    steps = [envs.step(FULL_THROTTLE) for _ in range(1001)]
    assert [index for index, step in enumerate(steps) if "episode" in step[4]] == [499, 1000]
    assert steps[-1][4]["episode"]["l"].tolist() == [500, 500]
    assert np.isfinite([step[0] for step in steps]).all()


def test_rl_zoo_trains_with_gym_packages(tmp_path):
    if not importlib.util.find_spec("rl_zoo3"):  # Importing it would patch Gymnasium for the other tests.
        pytest.skip("rl_zoo3 is not installed")
    (tmp_path / "ppo.yml").write_text(
        "ShieldedQuad-v0: {policy: MlpPolicy, n_timesteps: 128, n_steps: 64, n_envs: 2, normalize: true}"
    )
    command = "rl_zoo3.train --algo ppo --env ShieldedQuad-v0 --gym-packages safeshield --conf-file ppo.yml"
    subprocess.run([sys.executable, "-m", *command.split(), "--device", "cpu"], cwd=tmp_path, check=True)
    assert PPO.load(tmp_path / "logs/ppo/ShieldedQuad-v0_1/ShieldedQuad-v0.zip").num_timesteps == 128
