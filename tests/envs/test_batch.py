"""The native batch, against Gymnasium's own loop over single envs."""

import multiprocessing
import time

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

import safeshield

IDS = ["SafeObsDoubleIntegrator-v0", "ShieldedDoubleIntegrator-v0", "SafeObsQuad-v0", "ShieldedQuad-v0"]


def assert_same_run(env_id, mode, steps=70, threads=None, **options):
    options["max_episode_steps"] = 45
    native = gym.make_vec(env_id, 5, autoreset_mode=mode, threads=threads, **options)
    looped = gym.make_vec(env_id, 5, "sync", vector_kwargs={"autoreset_mode": mode}, **options)
    assert native.metadata["autoreset_mode"] == mode
    np.testing.assert_array_equal(native.reset(seed=3)[0], looped.reset(seed=3)[0])
    random, ends = np.random.default_rng(0), 0
    for _ in range(steps):
        actions = random.uniform(-1.2, 0.6, native.action_space.shape)
        ours, theirs = native.step(actions), looped.step(actions)
        assert data_equivalence(ours[:4], theirs[:4], exact=True)
        for key, value in theirs[4].items():
            assert data_equivalence(ours[4][key], value, exact=True), key
        ended = ours[2] | ours[3]
        ends += ended.sum()
        if mode == AutoresetMode.DISABLED and ended.any():
            restarted = [envs.reset(options={"reset_mask": ended.copy()})[0] for envs in (native, looped)]
            np.testing.assert_array_equal(*restarted)
    assert ends >= 5


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_batch_equals_single_envs_in_every_autoreset_mode(env_id, mode):
    assert_same_run(env_id, mode, noise="switching")


@pytest.mark.parametrize("approach", [1, "baseline", "none"])
def test_the_batch_equals_single_envs_on_several_threads(approach):
    assert_same_run("ShieldedQuad-v0", AutoresetMode.NEXT_STEP, threads=3, approach=approach)


def test_the_batch_equals_single_envs_with_callable_noise_and_disturbance():
    assert_same_run(
        "ShieldedQuad-v0",
        AutoresetMode.SAME_STEP,
        noise=lambda t, state, rng: rng.uniform(-1, 1, 3) * np.cos(t),
        disturbance=lambda t, state, rng: [np.sin(state[0]) / 2, rng.uniform(-0.5, 0.5)],
    )


def test_an_episode_does_not_depend_on_the_size_of_its_batch():
    small, large = (gym.make_vec("ShieldedQuad-v0", count) for count in (2, 600))
    small.reset(seed=[450, 7])
    large.reset(seed=0)
    for _ in range(20):
        few, many = (envs.step(np.full(envs.action_space.shape, 0.5))[0] for envs in (small, large))
    np.testing.assert_array_equal(few, many[[450, 7]])


def run_alike(shared, alone, steps):
    for step in range(steps):
        time.sleep(0.02 * (step % 500 == 0))  # Helper threads fall asleep, and come late to the next step.
        actions = alone.action_space.sample()
        assert data_equivalence(shared.step(actions), alone.step(actions), exact=True)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_step_every_env_exactly_once_also_after_a_fork():
    shared, alone = (gym.make_vec("ShieldedDoubleIntegrator-v0", 67, threads=count) for count in (4, 1))
    shared.reset(seed=0)
    alone.reset(seed=0)
    run_alike(shared, alone, 3000)
    if "fork" in multiprocessing.get_all_start_methods():
        child = multiprocessing.get_context("fork").Process(
            target=run_alike, args=(shared, alone, 50), daemon=True
        )
        child.start()
        child.join(60)
        assert child.exitcode == 0


def test_a_bad_action_names_its_env_and_nothing_advances():
    envs = gym.make_vec("ShieldedQuad-v0", 3)
    envs.reset(seed=0)
    before = envs.states
    with pytest.raises(ValueError, match="env 1"):
        envs.step([[0, 0], [0, np.nan], [0, 0]])
    np.testing.assert_array_equal(envs.states, before)


def test_broken_bounds_are_flagged_and_warned_of_once():
    envs = gym.make_vec("ShieldedQuad-v0", 20, noise="switching", noise_scale=3, terminate_on_violation=False)
    with pytest.warns(safeshield.BoundsWarning) as caught:  # noqa: PT031
        envs.reset(seed=0)
        info = [envs.step(np.zeros((20, 2)))[4] for _ in range(100)][-1]
    assert len(caught) == 1
    assert info["bounds_broken"].all()
    assert not info["certified"].any()
