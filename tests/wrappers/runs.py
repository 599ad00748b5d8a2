"""Hold one vector env to another."""

import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode


def assert_same_run(ours, theirs, mode, steps=70, actions=(-1.2, 0.6)):
    """Every result is the same, to the last bit and in its type, over several episodes an env."""
    assert ours.observation_space == theirs.observation_space
    assert data_equivalence(ours.reset(seed=3), theirs.reset(seed=3), exact=True)
    rng, ends = np.random.default_rng(0), 0
    for _ in range(steps):
        chosen = rng.uniform(*actions, ours.action_space.shape)
        got, expected = ours.step(chosen), theirs.step(chosen)
        assert data_equivalence(got[:4], expected[:4], exact=True)
        for key, value in expected[4].items():
            if key in got[4] or expected[4][f"_{key.lstrip('_')}"].any():
                assert data_equivalence(got[4][key], value, exact=True), key
        ended = got[2] | got[3]
        ends += ended.sum()
        if mode == AutoresetMode.DISABLED and ended.any():
            restarted = [envs.reset(options={"reset_mask": ended.copy()}) for envs in (ours, theirs)]
            assert data_equivalence(*restarted, exact=True)
    assert ends >= ours.num_envs
