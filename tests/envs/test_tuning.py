import pickle

import gymnasium as gym
import numpy as np
import pytest

import safeshield
from safeshield_agents import tune
from safeshield_envs.tuning.trials import Trials


def make_cart(values):
    env = gym.make("SafeObsDoubleIntegrator-v0", noise="switching", max_episode_steps=150)
    barriers = [barrier.with_values(**values) for barrier in env.unwrapped.barriers]
    return safeshield.ShieldWrapper(env, shield=safeshield.Shield(env.unwrapped.system, barriers))


def ram(observation):
    return np.ones(1)


def play(values):
    env = make_cart(values)
    env.reset(seed=0)
    steps = [env.step(ram(None)) for _ in range(150)]
    return sum(step[1] for step in steps), all(step[4]["certified"] for step in steps)


def test_the_tuner_backs_off_from_a_deceleration_that_the_cart_cannot_give():
    start = {"deceleration": 6.0}
    result = tune(make_cart, {"deceleration": (0.1, 8)}, [ram], start=start, generations=5)
    assert not play(start)[1]
    assert play(result.values)[1]


def test_the_tuner_frees_a_timid_barrier_for_the_task():
    start = {"deceleration": 0.3}
    result = tune(make_cart, {"deceleration": (0.1, 8)}, task_policies=[ram], start=start, generations=5)
    assert play(result.values)[0] > 1.2 * play(start)[0]
    assert result.uncertified_rate == 0


def test_values_that_the_shield_refuses_are_passed_over():
    refused = []

    def make_env(values):
        try:
            return make_cart(values)
        except ValueError:
            refused.append(values["alpha"])
            raise

    result = tune(make_env, {"alpha": (20, 100)}, [ram], start={"alpha": 55}, episodes=1, generations=3)
    assert len(set(refused)) > 1
    assert result.values["alpha"] <= 50 < min(refused)  # 1/dt


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ranges": {"alpha": (9, 1)}}, "range of alpha"),
        ({"ranges": {"alhpa": (1, 9)}}, "Did you mean 'alpha'"),
        ({"start": {"alpha": 20}}, "outside its range"),
        ({"policies": []}, "at least one"),
        ({"make_env": lambda values: gym.make("SafeObsDoubleIntegrator-v0")}, "ShieldWrapper"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        tune(**{"make_env": make_cart, "ranges": {"alpha": (1, 9)}, "policies": [ram]} | arguments)


class Staged(gym.Env):
    """Plays out a script, so that the ranking alone is tested. From `daring` 2 up it crashes at once."""

    action_space = observation_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, values, keys=("cost", "certified")):
        self._crashes, self._keys = values["daring"] >= 2, keys

    def reset(self, *, seed=None, options=None):
        self._step = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self._step += 1
        crashed = self._crashes and self._step == 50
        info = {"cost": float(crashed), "certified": not crashed and (self._crashes or self._step % 2 == 0)}
        return np.zeros(1, np.float32), 0.0, crashed, self._step == 60, {key: info[key] for key in self._keys}


@pytest.mark.parametrize("keys", [("cost", "certified"), ("certified",)])
def test_half_the_steps_uncertified_ranks_above_a_crash_and_is_still_called_a_failure(keys):
    with pytest.warns(UserWarning, match=r"tune has failed.* 0 of 4 episodes.* 50\.00%"):
        result = tune(
            lambda values: Staged(values, keys),
            {"daring": (1, 4)},
            [ram],
            start={"daring": 2.2},
            episodes=1,
            generations=3,
        )
    assert result.values["daring"] < 2
    assert result.failed


def test_no_generation_begins_after_the_limit_on_steps():
    reports = []  # The first guess plays 60 steps, and each generation 6 times that.
    with pytest.warns(UserWarning, match="failed"):
        tune(Staged, {"daring": (1, 1.5)}, [ram], episodes=1, most_steps=500, report=reports.append)
    assert len(reports) == 2


def test_crashes_are_reported_however_few_steps_were_uncertified():
    with pytest.warns(UserWarning, match="4 of 4 episodes left the safe set"):
        result = tune(Staged, {"daring": (2, 4)}, [ram], episodes=1, generations=1)
    twin = pickle.loads(pickle.dumps(result))
    assert (twin.violations, twin.violation_rate, twin.uncertified_rate, len(twin)) == (4, 1, 0.02, 6)


@pytest.mark.parametrize("mode", [None, *gym.vector.AutoresetMode])
def test_a_named_policy_finds_the_crash_on_a_single_env_and_in_every_autoreset_mode(mode):
    def make_env(values):
        options = {"approach": "none", "max_episode_steps": 150}
        name = "ShieldedDoubleIntegrator-v0"
        return gym.make_vec(name, 3, autoreset_mode=mode, **options) if mode else gym.make(name, **options)

    played = Trials(make_env, ["rammer"], [], episodes=3).play({}, seed=0)
    assert [crashed for each in played for crashed in each.episodes.violated] == [True] * 3
