"""Envs that depart from Gymnasium's usual form, and wrappers that make a plant other than its model."""

import gymnasium as gym
import numpy as np
import pytest

from safeshield import Shield, ShieldWrapper, VectorShieldWrapper
from safeshield.wrappers import DelayAction
from safeshield_envs import Batch
from safeshield_envs.double_integrator import DoubleIntegratorEnv
from wrappers.carts import OPTIONS, SYSTEM, Cart, make_shield


class Costly(Cart):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward, 3, *rest


def test_a_sixth_value_becomes_the_cost_and_gymnasiums_wrappers_then_work_outside_the_shield():
    inside = ShieldWrapper(gym.wrappers.TimeLimit(Costly(), 1), shield=make_shield(), **OPTIONS)
    inside.reset(seed=0)
    with pytest.raises(ValueError, match="ShieldWrapper directly on it"):
        inside.step([0.0])
    outside = gym.wrappers.TimeLimit(ShieldWrapper(Costly(), shield=make_shield(), **OPTIONS), 1)
    outside.reset(seed=0)
    _, reward, terminated, truncated, info = outside.step([0.0])
    assert (reward, terminated, truncated, info["cost"], info["certified"]) == (1, False, True, 3.0, True)


def test_a_vector_envs_sixth_value_becomes_the_costs():
    class Costs(gym.vector.VectorWrapper):
        def step(self, actions):
            observations, rewards, *rest = self.env.step(actions)
            return observations, rewards, [0, 2], *rest

    envs = VectorShieldWrapper(Costs(gym.vector.SyncVectorEnv([Cart] * 2)), shield=make_shield(), **OPTIONS)
    envs.reset(seed=0)
    assert envs.step(np.zeros((2, 1)))[4]["cost"].tolist() == [0, 2]


def test_a_delay_that_the_shield_does_not_expect_is_named_and_its_advice_ends_the_warning():
    kept = make_shield().barriers
    with pytest.warns(UserWarning, match=r"system\.replace\(delay=2\)"):
        ShieldWrapper(DelayAction(Cart(), 2), shield=make_shield(), **OPTIONS)
    late = Shield(SYSTEM.replace(delay=2, reference_input=0.5), kept)
    with pytest.warns(UserWarning, match="first="):
        ShieldWrapper(DelayAction(Cart(), 2), shield=late, **OPTIONS)
    env = ShieldWrapper(DelayAction(Cart(), 2, first=0.5), shield=late, **OPTIONS)
    env.reset(seed=0)
    assert all(env.step([2.0])[4]["certified"] for _ in range(15))


def test_an_argument_that_would_be_clipped_or_overruled_is_refused():
    with pytest.raises(ValueError, match="first must be an action"):
        DelayAction(Cart(), 1, first=3)
    with pytest.raises(ValueError, match="Leave one out"):
        Batch(DoubleIntegratorEnv(), given=["noise"], noise="switching")
