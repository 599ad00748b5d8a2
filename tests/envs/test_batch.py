"""The native batch, against Gymnasium's own loop over single envs."""

import copy
import multiprocessing
import pickle
import subprocess
import sys
import time

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

import safeshield
from safeshield_envs import Batch
from wrappers.runs import assert_same_run

IDS = ["SafeObsDoubleIntegrator-v0", "ShieldedDoubleIntegrator-v0", "SafeObsQuad-v0", "ShieldedQuad-v0"]


def assert_equals_loop(env_id, mode, threads=None, **options):
    options["max_episode_steps"] = 45
    native = gym.make_vec(env_id, 5, autoreset_mode=mode, threads=threads, **options)
    assert native.metadata["autoreset_mode"] == mode
    assert_same_run(native, gym.make_vec(env_id, 5, "sync", {"autoreset_mode": mode}, **options), mode)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_batch_equals_single_envs_in_every_autoreset_mode(env_id, mode):
    assert_equals_loop(env_id, mode, noise="switching")


@pytest.mark.parametrize("approach", [1, "baseline", "none"])
def test_the_batch_equals_single_envs_on_several_threads(approach):
    assert_equals_loop("ShieldedQuad-v0", AutoresetMode.NEXT_STEP, threads=3, approach=approach)


def test_the_batch_equals_single_envs_with_callable_noise_and_disturbance():
    assert_equals_loop(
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
    with pytest.warns(safeshield.BoundsWarning) as caught:
        envs.reset(seed=0)
        info = [envs.step(np.zeros((20, 2)))[4] for _ in range(100)][-1]
    assert len(caught) == 1
    assert info["bounds_broken"].all()
    assert not info["certified"].any()


class Running(safeshield.observers.Observer):
    """A plain Python observer whose estimate depends on all its env's readings."""

    def reset(self, system, start):
        self.center = start.center.copy()

    def update(self, measurement, applied):
        self.center = np.array([(self.center[0] + measurement[0]) / 2, 0.0])
        return safeshield.sets.Box(self.center, 0.1)


@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        ("ShieldedQuad-v1", {"delay": 1, "dt": 0.025}),
        ("ShieldedDoubleIntegrator-v1", {"approach": "predictive"}),
        ("ShieldedDoubleIntegrator-v0", {"noise": "gaussian", "noise_bound": safeshield.Gaussian(0.004)}),
        ("ShieldedDoubleIntegrator-v0", {"observer": Running()}),
        ("ShieldedDoubleIntegrator-v0", {"solver": "osqp"}),
    ],
)
def test_the_batch_equals_single_envs_behind_every_kind_of_shield(env_id, options):
    assert_equals_loop(env_id, AutoresetMode.SAME_STEP, threads=2, **options)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
@pytest.mark.parametrize("env_id", ["SafeObsQuad-v0", "ShieldedQuad-v1"])
def test_a_copy_of_a_batch_goes_on_as_the_original_does(duplicate, env_id):
    envs, actions = gym.make_vec(env_id, 8, threads=2, max_episode_steps=20, noise="given"), np.ones((8, 2))
    envs.goal = [0.0, 7.0]
    envs.reset(seed=0)
    envs.step(actions)
    twin = duplicate(envs)
    envs.given_noise[:] = twin.given_noise[:] = 0.5
    np.testing.assert_equal(*([each.step(actions) for _ in range(30)] for each in (envs, twin)))


def test_a_threaded_batch_goes_on_after_the_main_thread_has_returned():
    program = """
import threading, gymnasium
envs = gymnasium.make_vec("safeshield:SafeObsDoubleIntegrator-v0", 64, threads=2)
def work():
    threading.main_thread().join()
    envs.reset(seed=0)
    print(sum(len(envs.step(envs.action_space.sample())[1]) for _ in range(10)))
threading.Thread(target=work).start()
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True, timeout=120).strip() == "640"


def test_a_reset_takes_one_state_for_all_or_a_row_for_each_env_of_its_mask():
    envs = gym.make_vec("ShieldedDoubleIntegrator-v0", 2)
    envs.reset(seed=0, options={"state": [0.05, 0]})
    envs.reset(options={"state": [[9, 9], [0, -0.1]], "reset_mask": np.array([False, True])})
    assert envs.states.tolist() == [[0.05, 0], [0, -0.1]]
    assert [state.tolist() for state in envs.get_attr("state")] == envs.states.tolist()
    with pytest.raises(ValueError, match="start set"):
        envs.reset(options={"state": [[9, 9], [0, -0.1]]})


def test_a_bad_answer_from_a_noise_callable_leaves_every_env_where_it_was():
    answers = iter([0.0] * 3 + [2.0] + [0.0] * 2)
    envs, twin = (gym.make_vec("ShieldedQuad-v0", 2, noise=n) for n in (lambda *_: next(answers), "none"))
    for each in (envs, twin):
        each.reset(seed=0)
    with pytest.raises(ValueError, match="noise_scale"):
        envs.step(np.ones((2, 2)))
    np.testing.assert_equal(envs.step(np.zeros((2, 2))), twin.step(np.zeros((2, 2))))


def test_a_wrapper_that_a_batch_would_skip_is_refused():
    raw = gym.make("SafeObsDoubleIntegrator-v0")
    for env in (gym.wrappers.TransformReward(raw, abs), safeshield.ShieldWrapper(raw, observation="both")):
        assert not Batch.accepts(env)
        with pytest.raises(ValueError, match="vector wrappers"):
            Batch(env, 2)
    assert Batch(raw, 2).max_episode_steps == 500
