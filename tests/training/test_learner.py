import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.logger import Logger

from safeshield_agents.evaluation.batches import make_batch
from safeshield_agents.training.lagrangian import PPOLagrangian
from safeshield_agents.training.learner import Learner
from safeshield_agents.training.vec_env import BatchVecEnv
from safeshield_agents.training.wrappers import EpisodeLog, HoldActions, Penalties, Stagger
from training.tiny_runs import tiny


def batch(options):
    return make_batch(options.scenario, 2, autoreset_mode=AutoresetMode.DISABLED)


@pytest.mark.parametrize("algo", ["ppo", "ppo-lagrangian", "sac", "td3"])
def test_the_numpy_actor_acts_as_the_torch_policy_does(algo):
    options = tiny(algo, "quad")
    learner = Learner(options, batch(options), 500)
    learner.learn(500)
    observations = np.random.default_rng(0).normal(0, 5, (50, 12)).astype(np.float32)
    expected, _ = learner.model.predict(learner.normaliser.normalize_obs(observations), deterministic=True)
    assert np.ptp(expected) > 0.01
    np.testing.assert_allclose(learner.actor().act(observations), expected, atol=1e-5)


def test_a_violation_counts_even_if_its_episode_is_cut_short():
    log = EpisodeLog(batch(tiny(approach="none", env_options={"terminate_on_violation": False})))
    log.reset(seed=0)
    costs = np.array([log.step(np.array([[1.0], [0.0]]))[4]["cost"] for _ in range(100)])
    assert not log.episodes
    log.cut()
    assert costs[:, 0].sum() > 0
    assert [episode.unsafe_steps for episode in log.episodes] == costs.sum(axis=0).tolist()
    assert [(episode.steps, episode.complete) for episode in log.episodes] == [(100, False)] * 2


@pytest.mark.parametrize(("approach", "key", "weight"), [("none", "cost", 7), (2, "correction", 3)])
def test_penalties_reach_the_learner_but_not_the_log(approach, key, weight):
    options = tiny(approach=approach, env_options={"terminate_on_violation": False})
    log, bare = EpisodeLog(batch(options)), batch(options)
    penalised = Penalties(log, violation=7, correction=3)
    penalised.reset(seed=0)
    bare.reset(seed=0)
    learned = sum(penalised.step(np.ones((2, 1)))[1] for _ in range(100))
    steps = [bare.step(np.ones((2, 1))) for _ in range(100)]
    earned, charged = sum(step[1] for step in steps), sum(step[4][key] for step in steps)
    log.cut()
    assert charged.min() > 1
    assert learned == pytest.approx(earned - weight * charged)
    assert [episode.total_reward for episode in log.episodes] == pytest.approx(earned)


def test_staggering_cuts_only_first_episodes_and_spreads_the_rest():
    log = EpisodeLog(batch(tiny()))
    envs = BatchVecEnv(Stagger(log, 500))
    envs.reset()
    ends = [info for _ in range(1000) for info in envs.step(np.zeros((2, 1)))[3] if "episode" in info]
    logged = [(episode.ended_at // 2, episode.steps, episode.complete) for episode in log.episodes]
    assert logged == [(250, 250, False), (500, 500, True), (750, 500, True), (1000, 500, True)]
    assert [info["TimeLimit.truncated"] for info in ends] == [True] * 4


def test_a_held_action_earns_its_steps_rewards_and_costs_up_to_the_end_of_its_episode():
    options, actions = tiny(approach="none"), np.array([[1.0], [0.1]])
    log, single = EpisodeLog(batch(options)), options.scenario.make()
    envs = HoldActions(BatchVecEnv(log, info_keys=["cost"]), 50)
    envs.seed(0)
    envs.reset()
    single.reset(seed=0)
    steps = [single.step(actions[0])]
    while not steps[-1][2]:
        steps.append(single.step(actions[0]))
    assert 50 < len(steps) < 100
    first, (_, rewards, dones, infos) = envs.step(actions), envs.step(actions)
    assert first[1][0] + rewards[0] == pytest.approx(sum(step[1] for step in steps), rel=1e-5)
    assert (dones.tolist(), [info["cost"] for info in infos]) == ([True, False], [1, 0])
    np.testing.assert_array_equal(infos[0]["terminal_observation"], steps[-1][0])
    assert abs(log.unwrapped.states[0, 1]) < 0.25  # the next episode has coasted
    assert log.steps == 200


class Gamble(gym.Env):
    """One step, with reward a and the cost 4a². Under a limit c, a = √c / 2 and λ = 1 / (8a)."""

    observation_space = action_space = gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), float(action[0]), True, False, {"cost": 4.0 * action[0] ** 2}


def gambler(env, cost_limit, **settings):
    network = {"net_arch": [8], "log_std_init": -2}
    return PPOLagrangian(
        "MlpPolicy",
        env,
        cost_limit=cost_limit,
        multiplier_rate=0.03,
        policy_kwargs=network,
        seed=0,
        **settings,
    )


@pytest.mark.parametrize(("cost_limit", "action", "multiplier"), [(1.0, 0.5, 0.25), (5.0, 1.0, 0.0)])
def test_ppo_lagrangian_finds_the_constrained_optimum_and_its_multiplier(cost_limit, action, multiplier):
    model = gambler(Gamble(), cost_limit, n_steps=64, n_epochs=3, learning_rate=5e-3).learn(5000)
    assert model.predict(np.zeros(1), deterministic=True)[0] == pytest.approx([action], abs=0.1)
    assert model.multiplier.item() == pytest.approx(multiplier, abs=0.08)


class Toll(Gamble):
    def step(self, action):
        return np.zeros(1, np.float32), 0.0, False, False, {"cost": 1.0}


def test_the_cost_critic_looks_past_a_time_limit():
    env = gym.wrappers.TimeLimit(Toll(), 2)
    model = gambler(env, 0, n_steps=16, batch_size=16, gamma=0.75, learning_rate=0.03)
    model.set_logger(Logger(None, []))
    model.learn(320)
    assert model.cost_buffer.values == pytest.approx(1 / (1 - 0.75), abs=0.2)
