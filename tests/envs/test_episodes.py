"""The one loop, on an env that plays out a script."""

import gymnasium as gym
import numpy as np
import pytest

from safeshield_envs.episodes import NEVER, play


class Scripted(gym.Env):
    """Gives each `info` in turn. The last step terminates the episode."""

    action_space = observation_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, infos):
        self._infos = infos
        self.metadata = {}

    def reset(self, *, seed=None, options=None):
        self._left = list(self._infos)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        info = {"certified": True} | self._left.pop(0)
        return np.zeros(1, np.float32), 1.0, not self._left, False, info


def episodes(scripts, mode):
    if mode is None:
        rows = [play(Scripted(each), np.zeros_like, [0], paths=False).episodes() for each in scripts]
        return rows[0].join(rows)
    envs = gym.vector.SyncVectorEnv([lambda s=each: Scripted(s) for each in scripts], autoreset_mode=mode)
    return play(envs, np.zeros_like, range(len(scripts)), paths=False).episodes()


@pytest.fixture(params=[None, *gym.vector.AutoresetMode])
def mode(request):
    return request.param


def test_a_violation_is_a_cost_or_else_an_uncertified_end_without_success(mode):
    lost = {"certified": False}
    scripts = [
        [{"cost": 0.0}, {"cost": 1.0}, {"cost": 0.0}, {"cost": 0.0}],
        [{"cost": 0.0} | lost],
        [{"cost": np.nan}],
        [lost, {}],
        [{}, {}, lost],
        [lost | {"is_success": True}],
    ]
    found = episodes(scripts, mode)
    assert found.first_violation.tolist() == [1, NEVER, 0, NEVER, 2, NEVER]
    assert found.steps.tolist() == found.total_reward.tolist() == [4, 1, 1, 2, 3, 1]
    assert found.success.tolist() == [False] * 5 + [True]


def test_marked_steps_are_counted_and_a_run_on_a_kept_plan_ends_with_its_episode(mode):
    def marks(text):
        return [{"kept_plan": mark == "k", "decay_gave_way": mark == "d"} for mark in text]

    found = episodes([marks("k.kkk.kkd."), marks("kk"), marks("dd.")], mode)
    assert found.longest_kept_plan.tolist() == [3, 2, 0]
    summary = found.summary()
    assert (summary.kept_plan_rate, summary.longest_kept_plan, summary.decay_gave_way_steps) == (8 / 15, 3, 3)
