"""The promise, on the built-in vehicles and judged on the true state."""

import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import pytest

import safeshield
from safeshield_agents.evaluation.catalogue import DOUBLE_INTEGRATOR, QUAD, Scenario
from safeshield_agents.evaluation.rollouts import evaluate
from safeshield_agents.policies import POLICIES, make_policy
from safeshield_envs.double_integrator import feasibility
from safeshield_envs.episodes import Episodes

NOISES = ("uniform", "switching", "adversarial")


def summary(entry, approach, policies=tuple(POLICIES), noises=NOISES, episodes=20, **options):
    scenarios = [
        Scenario(entry, {"approach": approach, "noise": n, "disturbance": n, **options}) for n in noises
    ]
    runs = [evaluate(s, make_policy(name, s), range(episodes)) for s in scenarios for name in policies]
    return Episodes.join([run.episodes for run in runs]).summary()


@pytest.mark.parametrize(
    ("entry", "approach", "most_uncertified"),
    [(DOUBLE_INTEGRATOR, 2, 0), (DOUBLE_INTEGRATOR, 1, 0.01), (QUAD, 2, 0.005), (QUAD, 1, 0.05)],
)
def test_no_policy_causes_a_violation_and_the_goal_is_still_reached(entry, approach, most_uncertified):
    result = summary(entry, approach)
    assert result.violations == 0
    assert result.uncertified_rate <= most_uncertified
    assert summary(entry, approach, ["goal"], ["uniform"]).success_rate.value >= 0.9


@pytest.mark.parametrize("entry", [DOUBLE_INTEGRATOR, QUAD])
@pytest.mark.parametrize("approach", ["baseline", "none"])
def test_the_same_test_breaks_the_baseline_and_no_shield(entry, approach):
    assert summary(entry, approach, ["rammer"]).violations > 0


class Replay(gym.Wrapper):
    """Shows recorded observations, while the env below goes its own way and `info` lies."""

    def __init__(self, env, observations):
        super().__init__(env)
        self._observations = iter(observations)

    def reset(self, **arguments):
        self.env.reset(**arguments)
        return next(self._observations), {}

    def step(self, action):
        self.env.step(-action)
        return next(self._observations), 0.0, False, False, {"cost": 1.0, "clearance": -5.0}


@pytest.mark.parametrize("approach", [1, 2, "baseline"])
def test_the_wrapper_depends_on_observations_and_actions_alone(approach):
    seen = []
    recorder = gym.wrappers.TransformObservation(
        gym.make("SafeObsQuad-v0"), lambda y: seen.append(y) or y, None
    )
    actions = np.random.default_rng(0).uniform([-1, -0.5], [0, 1], (150, 2))

    def outputs(env, seed):
        rows = [env.reset(seed=seed)[0]]
        for action in actions:
            observation, *_, info = env.step(action)
            rows += [
                observation,
                info["applied_action"],
                [info[key] for key in safeshield.Decision._fields[1:]],
            ]
        return np.concatenate(rows), env.unwrapped.state

    first, state = outputs(safeshield.ShieldWrapper(recorder, approach), seed=0)
    elsewhere = Replay(gym.make("SafeObsQuad-v0", noise="none", disturbance="switching"), seen)
    second, other_state = outputs(safeshield.ShieldWrapper(elsewhere, approach), seed=99)
    np.testing.assert_array_equal(first, second)
    assert np.linalg.norm(state - other_state) > 1


@pytest.mark.parametrize(
    "options", [{}, {"wall": 6.0, "acceleration_limit": 4.0}, {"noise_bound": 0.005, "wall": 1.6}]
)
def test_the_double_integrator_stays_feasible_wherever_the_proof_applies(options):
    with warnings.catch_warnings(action="error"):
        shield = gym.make("ShieldedDoubleIntegrator-v0", **options).get_wrapper_attr("shield")
    assert (
        summary(DOUBLE_INTEGRATOR, 2, ["bang-bang", "rammer"], ["switching"], 50, **options).uncertified_rate
        == 0
    )

    envs = gym.make_vec("ShieldedDoubleIntegrator-v0", 200, **options)
    envs.reset(seed=0)
    widths = np.max([envs.step(envs.action_space.sample())[0][:, 2:] for _ in range(100)], axis=(0, 1))
    assert (widths <= feasibility.widest(shield)).all()


def test_options_that_can_make_the_double_integrator_infeasible_are_warned_of():
    options = {"noise_bound": 0.3, "start": {"center": [0, 0], "half_widths": 0.1}, "wall": 1.0}
    with pytest.warns(UserWarning, match="not proven to stay feasible"):
        result = summary(DOUBLE_INTEGRATOR, 2, ["rammer"], ["switching"], **options)
    assert result.infeasible_rate > 0


@pytest.mark.parametrize(
    ("env_id", "thousands"), [("ShieldedDoubleIntegrator-v1", 1000), ("ShieldedQuad-v0", 50)]
)
def test_a_long_run_leaves_the_error_set_and_the_memory_as_they_were(env_id, thousands):
    env = gym.make(env_id, max_episode_steps=-1, terminate_on_violation=False)
    actions = list(np.random.default_rng(0).uniform(-1, 1, (1000, *env.action_space.shape)))
    env.reset(seed=0)

    def thousand_steps():
        steps = [env.step(action) for action in actions]
        assert not any(info["cost"] or info["bounds_broken"] for *_, info in steps)
        return np.mean([step[0] for step in steps], axis=0)[len(env.unwrapped.state) :]

    early = np.max([thousand_steps() for _ in range(5)][1:], axis=0)
    for _ in range(thousands - 15):
        thousand_steps()
    tracemalloc.start()
    late = np.mean([thousand_steps() for _ in range(10)], axis=0)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert (late <= 1.05 * early).all()
    assert kept < 50_000
