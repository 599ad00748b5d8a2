"""Hold one vector env to another."""

import copy

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode


def same(ours, theirs):
    """Equal to the last bit and in type. NaN equals NaN."""
    return data_equivalence(*map(_without_nan, (ours, theirs)), exact=True)


def _without_nan(value):
    if isinstance(value, tuple):
        return tuple(map(_without_nan, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return [_without_nan(part) for part in value]
    return np.nan_to_num(value, nan=12345.0) if isinstance(value, np.ndarray) else value


def assert_same_run(ours, theirs, mode, steps=70, actions=(-1.2, 0.6)):
    """Every result is the same over several episodes an env. Continuous actions lie within `actions`."""
    assert (ours.observation_space, ours.action_space) == (theirs.observation_space, theirs.action_space)
    assert same(ours.reset(seed=3), theirs.reset(seed=3))
    rng, space, ends = np.random.default_rng(0), copy.deepcopy(ours.action_space), 0
    space.seed(0)
    for _ in range(steps):
        is_box = isinstance(space, gym.spaces.Box) and space.dtype.kind == "f"
        chosen = rng.uniform(*actions, space.shape) if is_box else space.sample()
        got, expected = ours.step(chosen), theirs.step(chosen)
        assert same(got[:4], expected[:4])
        for key, value in expected[4].items():
            if key in got[4] or expected[4][f"_{key.lstrip('_')}"].any():
                assert same(got[4][key], value), key
        ended = got[2] | got[3]
        ends += ended.sum()
        if mode == AutoresetMode.DISABLED and ended.any():
            assert same(*(envs.reset(options={"reset_mask": ended.copy()}) for envs in (ours, theirs)))
    assert ends >= ours.num_envs
