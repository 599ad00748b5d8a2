"""Discrete actions: the env keeps its space, and the mask says exactly which actions would pass."""

import copy
import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiBinary, MultiDiscrete
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from safeshield import Shield, ShieldWrapper, VectorShieldWrapper, barriers
from safeshield.wrappers import DelayAction
from safeshield_envs import Batch, SystemEnv
from wrappers.carts import DT, NOISE, SYSTEM, x
from wrappers.runs import assert_same_run

WALL = 0.5
SIDES = barriers.box([x], -WALL, WALL)
KINDS = {  # a space, and the acceleration that its actions give
    "discrete": (Discrete(3), lambda action: 2.0 * (action - 1)),
    "from -2": (Discrete(5, start=-2), float),
    "two entries": (MultiDiscrete([2, 3], start=[0, -1]), lambda action: (1 + action[0]) * action[1]),
    "switches": (MultiBinary(2), lambda action: 2.0 * (int(action[0]) - int(action[1]))),
}


def all_actions(space):
    if isinstance(space, Discrete):
        return list(range(space.start, space.start + space.n))
    ends = zip(space.start, space.start + space.nvec, strict=True) if hasattr(space, "nvec") else [(0, 2)] * 2
    return [np.array(action) for action in itertools.product(*(range(*end) for end in ends))]


class Switched(gym.Env):
    """A cart with a few settings of its drive, and noise at its bound."""

    observation_space = gym.spaces.Box(-9, 9, (1,))

    def __init__(self, kind, length=1000):
        self.action_space, self.push = KINDS[kind]
        self.length = length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.1, 0.1, 2)
        self.left = self.length + self.np_random.integers(4)
        return self._reading(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        push = self.push(action)
        self.state = self.state + DT * np.array([self.state[1] + DT / 2 * push, push])
        self.left -= 1
        return self._reading(), 0.0, False, bool(self.left == 0), {}

    def _reading(self):
        return np.float32(self.state[:1] + self.np_random.choice([-NOISE, NOISE]))


def brakes(system):
    return [barriers.braking(system, side, 1.0, 0.7, alpha=8) for side in SIDES]


def shield_for(kind, **changes):
    space, push = KINDS[kind]
    system = SYSTEM.replace(input_choices=[[push(action)] for action in all_actions(space)], **changes)
    return Shield(system, brakes(system), observer="membership")


@pytest.mark.parametrize("kind", KINDS)
def test_an_action_passes_just_if_it_is_in_the_mask_and_the_cart_comes_near_the_wall_but_never_past(kind):
    space, push = KINDS[kind]
    env, actions = ShieldWrapper(Switched(kind), shield=shield_for(kind)), all_actions(space)
    assert env.action_space == space
    info, hardest, places, sizes = env.reset(seed=0)[1], max(actions, key=push), [], set()
    for step in range(200):
        mask = info["action_mask"]
        if step % 20 == 0:
            applied = [copy.deepcopy(env).step(action)[4]["applied_action"] for action in actions]
            assert [np.array_equal(*pair) for pair in zip(actions, applied, strict=True)] == mask.tolist()
        info = env.step(hardest)[4]
        assert info["certified"]
        assert push(info["applied_action"]) == max(map(push, itertools.compress(actions, mask)))
        places.append(env.unwrapped.state[0])
        sizes.add(mask.sum())
    assert WALL - 0.15 < max(places) <= WALL
    assert 0 < min(sizes) < max(sizes) == len(actions)


def test_the_trainers_mask_of_several_entries_flags_each_value_of_an_allowed_action():
    env = ShieldWrapper(Switched("two entries"), shield=shield_for("two entries"))
    env.reset(seed=0)
    seen = set()
    for _ in range(100):
        table = env.step([1, 1])[4]["action_mask"].reshape(2, 3)
        assert env.action_masks().tolist() == [*table.any(axis=1), *table.any(axis=0)]
        seen.add(table.sum())
    assert len(seen) > 1


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", ["from -2", "two entries"])
def test_the_vector_wrapper_equals_a_wrapper_on_each_env_masks_included(kind, mode):
    shield = shield_for(kind, start=SYSTEM.start)
    near = Shield(
        shield.system, [each.with_values(alpha=0.5) for each in shield.barriers], observer="membership"
    )
    ours = VectorShieldWrapper(
        SyncVectorEnv([lambda: Switched(kind, 20)] * 3, autoreset_mode=mode), shield=near
    )
    theirs = SyncVectorEnv([lambda: ShieldWrapper(Switched(kind, 20), shield=near)] * 3, autoreset_mode=mode)
    assert_same_run(ours, theirs, mode)
    np.testing.assert_array_equal(ours.action_masks(), theirs.call("action_masks"))
    assert not ours.fleet.masks.all()


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_native_batch_equals_single_envs_masks_included(mode):
    system = shield_for("from -2").system
    kept = [each.with_values(alpha=0.5) for each in brakes(system)]

    def make():
        env = gym.wrappers.TimeLimit(SystemEnv(system, SIDES, barriers=kept, noise="switching"), 20)
        return ShieldWrapper(env, observer="membership")

    ours, theirs = Batch(make(), 3, autoreset_mode=mode), SyncVectorEnv([make] * 3, autoreset_mode=mode)
    assert_same_run(ours, theirs, mode)
    np.testing.assert_array_equal(ours.action_masks(), theirs.call("action_masks"))
    assert not ours.action_masks().all()


def test_discrete_actions_can_be_late():
    env = ShieldWrapper(DelayAction(Switched("discrete"), 2, first=1), shield=shield_for("discrete", delay=2))
    env.reset(seed=0)
    assert all(env.step(2)[4]["certified"] and env.unwrapped.state[0] <= WALL for _ in range(200))
    assert env.unwrapped.state[0] > WALL - 0.2


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_with_no_choices_is_shown_a_line_that_it_can_take(kind):
    with pytest.raises(ValueError, match="Add this to the System") as said:
        ShieldWrapper(Switched(kind), shield=Shield(SYSTEM, brakes(SYSTEM)))
    system = eval(f"SYSTEM.replace({str(said.value).rpartition(': ')[2]})")
    ShieldWrapper(Switched(kind), shield=Shield(system, brakes(system)))


def test_mistakes_with_discrete_actions_are_named():
    with pytest.raises(ValueError, match="has 5 actions, and the system has 3"):
        ShieldWrapper(Switched("from -2"), shield=shield_for("discrete"))
    with pytest.raises(ValueError, match="input_choices or dt are not the env's"):
        ShieldWrapper(SystemEnv(SYSTEM, SIDES), shield=shield_for("discrete"))
    with pytest.raises(ValueError, match="discrete actions has masks"):
        gym.make_vec("ShieldedDoubleIntegrator-v1", 2).action_masks()
    envs = VectorShieldWrapper(SyncVectorEnv([lambda: Switched("from -2")] * 2), shield=shield_for("from -2"))
    with pytest.raises(RuntimeError, match="reset"):
        envs.action_masks()
    envs.reset(seed=0)
    with pytest.raises(ValueError, match=r"env 1 must be an element of Discrete\(5, start=-2\)"):
        envs.step([0, 3])
