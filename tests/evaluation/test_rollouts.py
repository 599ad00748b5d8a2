import gymnasium as gym
import numpy as np
import pytest

from safeshield_agents.evaluation.catalogue import DOUBLE_INTEGRATOR, QUAD, Scenario
from safeshield_agents.evaluation.resting import resting_distances
from safeshield_agents.evaluation.rollouts import evaluate
from safeshield_agents.policies import POLICIES, make_policy
from safeshield_envs.episodes import NEVER, Episodes


def run(env, policy, seeds, **options):
    scenario = Scenario(env, options)
    return evaluate(scenario, make_policy(policy, scenario), seeds).episodes


@pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")
@pytest.mark.parametrize("options", [{"approach": "baseline"}, {"approach": 2}, {"noise_scale": 2.0}])
def test_batched_figures_equal_a_tally_of_single_envs(options):
    seeds = [3, 11, 12]
    policy = make_policy("rammer", Scenario(QUAD))
    env = gym.make("ShieldedQuad-v0", **options)
    for seed, row in zip(seeds, run(QUAD, "rammer", seeds, **options).rows(), strict=True):
        policy.reset([seed])
        (observation, _), steps, ended = env.reset(seed=seed), [], False
        while not ended:
            observation, reward, terminated, truncated, info = env.step(policy(observation[None])[0])
            steps.append(info | {"reward": reward})
            ended = terminated or truncated
        column = {key: [step[key] for step in steps] for key in steps[0]}
        alarms = column["bounds_broken"]
        assert row == pytest.approx(
            {
                "seed": seed,
                "steps": len(steps),
                "total_reward": sum(column["reward"]),
                "success": info["is_success"],
                "least_clearance": min(column["clearance"]),
                "first_violation": len(steps) - 1 if terminated else NEVER,
                "first_alarm": alarms.index(True) if any(alarms) else NEVER,
                "certified_violations": int(terminated and info["certified"]),
                "intervened_steps": sum(column["intervened"]),
                "uncertified_steps": column["certified"].count(False),
                "infeasible_steps": column["feasible"].count(False),
                "total_correction": sum(column["correction"]),
                "assured_steps": 0,
                "claims": options.get("approach") != "baseline",
                "decay_gave_way_steps": sum(column["decay_gave_way"]),
                "kept_plan_steps": 0,
                "longest_kept_plan": 0,
                "violated": terminated,
            }
        )


def test_a_violation_is_warned_only_by_an_earlier_alarm():
    ones = Episodes(*np.ones((len(Episodes._fields), 4), dtype=int))
    episodes = ones._replace(
        seed=np.arange(4), first_violation=np.array([5, 5, 5, NEVER]), first_alarm=np.array([4, 5, NEVER, 2])
    )
    summary = episodes.summary()
    assert (summary.violation_rate.value, summary.alarm_rate.value) == (0.75, 0.75)
    assert summary.unwarned_violation_rate.value == 0.5


@pytest.mark.parametrize("policy", POLICIES)
def test_an_episode_depends_on_its_seed_and_not_on_the_batch(policy):
    assert run(QUAD, policy, [5, 6, 7]).rows()[2] == run(QUAD, policy, [7]).rows()[0]


@pytest.mark.parametrize("env", [DOUBLE_INTEGRATOR, QUAD], ids=lambda env: env.name)
def test_the_rammer_always_crashes_without_a_shield(env):
    assert run(env, "rammer", range(20), approach="none").violated.all()


def test_unshielded_the_waypoint_clears_the_obstacle_and_the_straight_line_does_not():
    assert run(QUAD, "waypoint", range(20), approach="none").success.all()
    assert run(QUAD, "goal", range(20), approach="none").violated.all()


@pytest.mark.parametrize("approach", [1, 2])
@pytest.mark.parametrize("policy", ["goal", "waypoint"])
@pytest.mark.parametrize(("env", "least"), [(DOUBLE_INTEGRATOR, 0.95), (QUAD, 0.9)], ids=["cart", "quad"])
def test_goal_seekers_succeed_behind_either_approach(env, least, policy, approach):
    assert run(env, policy, range(60), approach=approach).success.mean() >= least


def test_the_resting_distance_is_where_a_steady_push_settles():
    env, positions = gym.make("ShieldedDoubleIntegrator-v0"), []
    env.reset(seed=0)
    for _ in range(500):
        env.step([1.0])
        positions.append(env.unwrapped.state[0])
    rests = resting_distances(Scenario(DOUBLE_INTEGRATOR), episodes=4)
    assert rests["right"] == pytest.approx(2 - np.median(positions[-150:]), abs=0.01)
    assert rests["left"] == pytest.approx(rests["right"], abs=0.01)


def test_without_a_shield_the_presser_rests_beyond_each_wall():
    rests = resting_distances(Scenario(QUAD, {"approach": "none"}), episodes=1)
    assert rests == pytest.approx(
        dict.fromkeys(["left", "right", "floor", "ceiling", "obstacle 0"], -1), abs=0.25
    )
