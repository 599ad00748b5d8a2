"""A shield keeps what its env declares, however a program gave that, and for each env of a vector env."""

import copy
from functools import cached_property, partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from safeshield import Shield, ShieldWrapper, VectorShieldWrapper, barriers, sets
from safeshield_envs import Batch
from safeshield_envs.double_integrator import DoubleIntegratorEnv
from safeshield_envs.double_integrator.model import POSITION, VELOCITY

pytestmark = pytest.mark.filterwarnings("ignore:Approach 2 is not proven", "ignore:.*fork")
RAW = "safeshield:SafeObsDoubleIntegrator-v0"
TOP_SPEED = 0.8
SLOW = barriers.box([VELOCITY], -TOP_SPEED, TOP_SPEED, alpha=10)


class ByProperty(DoubleIntegratorEnv):
    @property
    def barriers(self):
        return [*super().barriers, *SLOW]


class ByCachedProperty(DoubleIntegratorEnv):
    @cached_property
    def barriers(self):
        return super().barriers + SLOW


class ByClassAttribute(DoubleIntegratorEnv):
    barriers = SLOW


class InInit(DoubleIntegratorEnv):
    def __init__(self):
        super().__init__()
        self.barriers += SLOW


class Plain(gym.Env):
    """Declares itself as release 0.1.0 asked: by `system`, `neutral_input` and `barriers`."""

    def __init__(self, kept=SLOW):
        self.inner = inner = DoubleIntegratorEnv()
        self.system, self.neutral_input, self.barriers = inner.system, [0.0], kept
        self.action_space, self.observation_space = inner.action_space, inner.observation_space
        self.reset, self.step = inner.reset, inner.step

    @property
    def state(self):
        return self.inner.state


def assigned():
    env = gym.make(RAW)
    env.set_wrapper_attr("barriers", SLOW)
    return env


def extended():
    env = gym.make(RAW)
    env.unwrapped.barriers.extend(SLOW)
    return env


def on_a_wrapper():
    env = gym.make(RAW)
    env.barriers = SLOW
    return env


WAYS = [ByProperty, ByCachedProperty, ByClassAttribute, InInit, Plain, assigned, extended, on_a_wrapper]


def fastest(env):
    """The top speed in a second of full thrust, which is 2 m/s with no limit."""
    env.reset(seed=0)
    speeds = []
    for _ in range(50):
        assert env.step(np.ones(1))[4]["certified"]
        speeds.append(env.unwrapped.state[1])
    return max(speeds)


@pytest.mark.parametrize("make", WAYS)
@pytest.mark.parametrize("observer", ["zonotope", "membership"])
def test_an_envs_barriers_are_kept_however_they_were_given(make, observer):
    assert 0.3 < fastest(ShieldWrapper(make(), observer=observer)) <= TOP_SPEED


def test_the_predictive_approach_keeps_the_constraints_and_what_new_barriers_stand_for():
    env = ByProperty()
    assert 0.3 < fastest(ShieldWrapper(env, "predictive")) <= TOP_SPEED
    env = DoubleIntegratorEnv()
    env.barriers.append(barriers.braking(env.system, barriers.half_space([POSITION], 1, 1.5), 1.0))
    assert env.make_shield("predictive").barrier_values([1, 0]) == pytest.approx([3, 1, 0.5])


def test_to_read_the_barriers_does_not_replace_another_observers_tuning():
    env = gym.make("SafeObsQuad-v0").unwrapped
    tuned = env.barriers_for("membership")[0].values
    assert env.barriers[0].values != tuned
    assert env.make_shield(observer="membership").barriers[0].values == tuned


def test_a_wrapper_takes_up_new_barriers_at_a_reset_and_takes_no_step_before():
    env = ShieldWrapper(DoubleIntegratorEnv())
    assert fastest(env) > 1
    env.unwrapped.barriers.extend(SLOW)
    with pytest.raises(RuntimeError, match="reset"):
        env.step(np.ones(1))
    assert len(Batch(env).fleet.design.barriers) == 4
    assert fastest(copy.deepcopy(env)) <= TOP_SPEED
    assert fastest(env) <= TOP_SPEED


def test_a_wrapper_takes_another_shield():
    env = ShieldWrapper(DoubleIntegratorEnv())
    env.shield = Shield(env.unwrapped.system, SLOW)
    assert fastest(env) <= TOP_SPEED


@pytest.mark.parametrize("kind", ["sync", "vector_entry_point"])
def test_barriers_that_a_vector_wrapper_would_not_see_are_refused(kind):
    envs = VectorShieldWrapper(gym.make_vec(RAW, 1, kind))
    with pytest.raises(AttributeError, match="new raw env"):
        envs.unwrapped.set_attr("barriers", [SLOW])


DIFFERENCES = {
    "barriers": partial(gym.make, RAW, wall=1.0),
    "noise_bound": partial(gym.make, RAW, noise_bound=0.03),
    "start": partial(gym.make, RAW, start=sets.Box([0, 0], 0.2)),
    "input_limits": partial(gym.make, RAW, acceleration_limit=3),
}


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize(
    ("name", "other"), [*DIFFERENCES.items(), ("barriers", ByProperty), ("barriers", on_a_wrapper)]
)
def test_envs_that_declare_different_things_are_refused(kind, name, other):
    envs = kind([partial(gym.make, RAW), partial(gym.make, RAW), other])
    with pytest.raises(ValueError, match=f"Env 2 differs from env 0 in its .*{name}"):
        VectorShieldWrapper(envs)
    envs.close()


def test_the_advised_wrapper_on_each_env_keeps_each_within_its_own_walls():
    makers = [partial(gym.make, RAW, wall=wall) for wall in (2.0, 1.0)]
    envs = SyncVectorEnv([lambda make=make: ShieldWrapper(make()) for make in makers])
    envs.reset(seed=0)
    assert not any(envs.step(np.ones((2, 1)))[4]["cost"].any() for _ in range(300))
    assert envs.get_attr("state")[0][0] > 1 > envs.get_attr("state")[1][0]


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize("make", [ByProperty, Plain, on_a_wrapper, None])
def test_a_vector_wrapper_keeps_the_barriers_of_the_envs_that_run(kind, make):
    inner = kind([make or partial(gym.make, RAW)] * 2)
    if make is None:
        inner.set_attr("barriers", [SLOW, SLOW])
    envs = VectorShieldWrapper(inner)
    envs.reset(seed=0)
    assert all(envs.step(np.ones((2, 1)))[4]["certified"].all() for _ in range(50))
    assert all(0.3 < state[1] <= TOP_SPEED for state in inner.get_attr("state"))
    envs.close()


def test_envs_may_differ_in_what_the_shield_does_not_rest_on():
    makers = [partial(gym.make, RAW, goal=0.5, noise="switching"), partial(gym.make, RAW, goal=1.0)]
    envs = VectorShieldWrapper(SyncVectorEnv(makers))
    envs.reset(seed=0)
    assert envs.step(np.ones((2, 1)))[4]["certified"].all()


def test_a_shield_of_the_users_must_fit_the_actions_of_every_env():
    shield = DoubleIntegratorEnv().make_shield()
    VectorShieldWrapper(SyncVectorEnv([DoubleIntegratorEnv, DIFFERENCES["barriers"]]), shield=shield)
    with pytest.raises(ValueError, match="input_limits"):
        VectorShieldWrapper(SyncVectorEnv([DoubleIntegratorEnv, DIFFERENCES["input_limits"]]), shield=shield)
