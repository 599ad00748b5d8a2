"""Training on discrete actions."""

import csv

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from evaluation import robots
from safeshield import VectorShieldWrapper
from safeshield_agents import load_policy
from safeshield_agents.training.learner import Learner
from safeshield_agents.training.options import RunOptions
from safeshield_agents.training.trainer import train
from safeshield_agents.training.vec_env import BatchVecEnv
from safeshield_envs import Batch
from training.tiny_runs import contents, tiny

GEARED, LEVERED = f"{robots.__name__}:geared", f"{robots.__name__}:levered"
DISABLED = AutoresetMode.DISABLED


@pytest.mark.parametrize(
    ("algo", "env"), [("maskable-ppo", GEARED), ("maskable-ppo", LEVERED), ("dqn", LEVERED), ("ppo", GEARED)]
)
def test_training_has_no_violation_and_only_a_masked_learner_is_never_overruled(tmp_path, algo, env):
    summary = train(tiny(algo, env, steps=1200), tmp_path)
    assert summary["training_violations"] == summary["shield_on"]["violations"] == 0
    with (tmp_path / "training.csv").open() as file:
        overruled = sum(int(row["intervened_steps"]) for row in csv.DictReader(file))
    assert (overruled + summary["shield_on"]["intervention_rate"] == 0) == (algo == "maskable-ppo")
    made = getattr(robots, env.partition(":")[2])(2)
    assert load_policy(tmp_path)(made.reset(seed=0)[0]) in made.action_space


@pytest.mark.parametrize("algo", ["dqn", "maskable-ppo"])
def test_the_saved_actor_chooses_as_the_learner_does(algo):
    env = robots.geared(2)
    learner = Learner(tiny(algo, GEARED), Batch(env, 2, autoreset_mode=DISABLED), 150, 0, env.binding.choices)
    learner.learn(200)
    rng = np.random.default_rng(0)
    observations, masks = rng.normal(size=(200, 4)), np.eye(3)[rng.integers(3, size=200)] == 0
    given = {"action_masks": masks} if algo == "maskable-ppo" else {}
    expected, _ = learner.model.predict(
        learner.normaliser.normalize_obs(observations), deterministic=True, **given
    )
    assert len(set(expected)) > 1
    np.testing.assert_array_equal(learner.actor().act(observations, *given.values()), expected)


def test_an_interrupted_dqn_run_ends_as_an_unbroken_one(tmp_path):
    options, done = tiny("dqn", GEARED, steps=900), []

    def interrupt(steps):
        done.append(steps)
        if sum(done) > 400:
            raise KeyboardInterrupt

    train(options, tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        train(options, tmp_path / "broken", advance=interrupt)
    train(options, tmp_path / "broken")
    assert contents(tmp_path / "broken") == contents(tmp_path / "whole")


@pytest.mark.parametrize("kind", ["native", "wrapped", "sync"])
def test_sb3_contrib_reads_the_masks_of_single_envs_from_any_vector_env(kind):
    from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported

    single = robots.geared(2)
    make = {
        "native": lambda: Batch(single, 2, autoreset_mode=DISABLED),
        "wrapped": lambda: VectorShieldWrapper(
            Batch(single.env, 2, autoreset_mode=DISABLED), shield=single.shield
        ),
        "sync": lambda: gym.vector.SyncVectorEnv([lambda: robots.geared(2)] * 2, autoreset_mode=DISABLED),
    }
    envs = BatchVecEnv(make[kind]())
    envs.seed(0)
    envs.reset()
    single.reset(seed=0)
    forward_allowed = set()
    for _ in range(80):
        np.testing.assert_array_equal(get_action_masks(envs)[0], single.action_masks())
        forward_allowed.add(bool(single.action_masks()[2]))
        envs.step(np.array([2, 1]))
        single.step(2)
    assert is_masking_supported(envs)
    assert forward_allowed == {True, False}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"env": GEARED, "algo": "sac"}, "Use ppo, maskable-ppo or dqn"),
        ({"env": f"{robots.__name__}:simulated", "algo": "MaskablePPO"}, "Use ppo, sac or td3"),
        ({"env": "quad", "algo": "dqn"}, "Use ppo, sac or td3"),
        ({"env": f"{robots.__name__}:sluggish", "env_options": {"observation": "original"}}, "the estimate"),
    ],
)
def test_an_env_that_the_learner_cannot_take_is_refused_before_any_work(tmp_path, settings, message):
    with pytest.raises(ValueError, match=message):
        train(RunOptions(**settings), tmp_path / "run")
    assert not (tmp_path / "run").exists()
