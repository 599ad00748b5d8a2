"""The vector wrapper, against Gymnasium's own loop over envs that each have a wrapper."""

import copy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from safeshield import ShieldWrapper, VectorShieldWrapper, sets
from wrappers import carts
from wrappers.carts import OPTIONS, Cart, make_shield
from wrappers.runs import assert_same_run


def each_wrapped(mode, shield, **options):
    return SyncVectorEnv([lambda: ShieldWrapper(Cart(), shield=shield, **options)] * 4, autoreset_mode=mode)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("observation", ["estimate", "original", "both"])
def test_it_equals_a_wrapper_on_each_env_with_every_option(mode, observation):
    shield, options = make_shield(), OPTIONS | {"observation": observation}
    envs = VectorShieldWrapper(SyncVectorEnv([Cart] * 4, autoreset_mode=mode), shield=shield, **options)
    assert_same_run(envs, each_wrapped(mode, shield, **options), mode, actions=(1, 3))


def all_on_reset(observations, info):
    starts = [sets.Box([near, 0], [0.1, 0]) for near in info["near"]]
    return {"start": starts, "parameters": {carts.wall: info["wall"]["at"]}}


@pytest.mark.parametrize("mode", AutoresetMode)
def test_functions_of_the_whole_batch_give_the_same(mode):
    shield, options = make_shield(), OPTIONS | {"on_reset": all_on_reset, "batched": True}
    envs = VectorShieldWrapper(SyncVectorEnv([Cart] * 4, autoreset_mode=mode), shield=shield, **options)
    assert_same_run(envs, each_wrapped(mode, shield, **OPTIONS), mode, actions=(1, 3))


def test_envs_may_give_different_parameters_or_none():
    def now_and_then(observation, info):
        return carts.moving(observation, info) if observation["sensor"][0] > 0 else None

    shield, options, mode = make_shield(), OPTIONS | {"moving": now_and_then}, AutoresetMode.SAME_STEP
    envs = VectorShieldWrapper(SyncVectorEnv([Cart] * 4, autoreset_mode=mode), shield=shield, **options)
    assert_same_run(envs, each_wrapped(mode, shield, **options), mode, actions=(1, 3))


@pytest.mark.parametrize("mode", AutoresetMode)
def test_on_a_raw_native_batch_it_equals_the_shielded_batch_frames_included(mode):
    make = partial(
        gym.make_vec, num_envs=3, autoreset_mode=mode, max_episode_steps=30, render_mode="rgb_array"
    )
    pair = VectorShieldWrapper(make("SafeObsQuad-v0"), threads=2), make("ShieldedQuad-v0")
    assert_same_run(*pair, mode)
    np.testing.assert_array_equal(*(envs.render() for envs in pair))


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_it_finds_what_the_envs_declare_even_in_other_processes(kind):
    options = {"max_episode_steps": 30, "render_mode": "rgb_array"}
    envs = VectorShieldWrapper(
        kind([partial(gym.make, "safeshield:SafeObsDoubleIntegrator-v0", **options)] * 2)
    )
    native = gym.make_vec("ShieldedDoubleIntegrator-v0", 2, **options)
    assert_same_run(envs, native, AutoresetMode.NEXT_STEP, steps=100)
    np.testing.assert_array_equal(envs.render(), native.render())
    envs.close()


def test_make_vec_takes_the_wrappers_options():
    make = partial(gym.make_vec, "ShieldedDoubleIntegrator-v0", 2, max_episode_steps=20, observation="both")
    assert_same_run(make(), make("sync"), AutoresetMode.NEXT_STEP)


def test_a_bad_action_names_its_env_and_a_copy_goes_on_as_if_there_had_been_none():
    envs = VectorShieldWrapper(SyncVectorEnv([Cart] * 3), shield=make_shield(), **OPTIONS)
    with pytest.raises(RuntimeError, match="reset"):
        envs.step(np.zeros((3, 1)))
    envs.reset(seed=0)
    twin = copy.deepcopy(envs)
    with pytest.raises(ValueError, match="env 2"):
        envs.step([[0], [0], [np.inf]])
    np.testing.assert_equal(*([each.step(np.ones((3, 1))) for _ in range(30)] for each in (envs, twin)))


def test_each_wrapper_names_the_other_when_it_gets_the_wrong_kind_of_env():
    with pytest.raises(ValueError, match="use VectorShieldWrapper"):
        ShieldWrapper(SyncVectorEnv([Cart]))
    with pytest.raises(ValueError, match="use ShieldWrapper"):
        VectorShieldWrapper(Cart())
