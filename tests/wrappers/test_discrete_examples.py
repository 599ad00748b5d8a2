"""Gymnasium's own envs with discrete actions, under hostile policies and noise at its bounds."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def switching(size, seed=0):
    """A function whose value is ±1 in each entry, and now and then changes."""
    rng, value = np.random.default_rng(seed), np.ones(size)

    def draw():
        value[rng.random(size) < 0.1] *= -1
        return value

    return draw


def play(env, policy, seed):
    """An episode's true states and infos. The mask must foretell whether each action passes."""
    (seen, info), states, infos, over = env.reset(seed=seed), [], [], False
    while not over:
        action = int(policy(seen, len(states)))
        allowed = info["action_mask"][action]
        seen, _, terminated, truncated, info = env.step(action)
        assert allowed == (info["applied_action"] == action)
        states.append(env.unwrapped.state)
        infos.append(info)
        over = terminated or truncated
    return np.array(states), infos


@pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")  # The wall stops the unshielded car.
def test_the_mountain_car_reaches_its_goal_and_only_the_shield_keeps_it_off_the_wall():
    def pump(seen, step):
        return 2 * (seen[1] > 0)

    def at_the_wall(seen, step):
        return 2 * (seen[1] > 0 and seen[0] < 0.1)

    make_env = runpy.run_path(str(EXAMPLES / "mountain_car.py"))["make_env"]
    assert play(make_env("none"), at_the_wall, 0)[0][:, 0].min() == -1.2
    env, least = make_env(error=switching(2)), 0
    for seed in range(2):
        for policy in (pump, at_the_wall):
            states, infos = play(env, policy, seed)
            assert all(info["assured"] for info in infos)
            assert policy is at_the_wall or states[-1, 0] >= 0.5
            least = min(least, states[:, 0].min())
    assert -1.2 < least < -1.18


@pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")
def test_the_mountain_car_example_runs_as_a_script(capsys):
    runpy.run_path(str(EXAMPLES / "mountain_car.py"), run_name="__main__")
    unshielded, shielded = capsys.readouterr().out.splitlines()
    assert "with 0 touches" not in unshielded
    assert "6 of 6 episodes reached the goal, with 0 touches" in shielded


def test_the_cart_pole_is_assured_throughout_and_a_policy_can_take_it_far_out_and_far_over():
    rng = np.random.default_rng(0)
    policies = [
        lambda seen, step: 1,
        lambda seen, step: rng.integers(2),
        lambda seen, step: step // 40 % 2,
        lambda seen, step: seen[2] < 0,  # away from the way that the pole leans
        lambda seen, step: np.dot([1, 2, 25, 4], seen[:4] - [3, 0, 0, 0]) > 0,  # balancing, to beyond the end
    ]
    env = runpy.run_path(str(EXAMPLES / "cart_pole_v1.py"))["make_env"](error=switching(4))
    episodes = [play(env, policy, seed) for seed, policy in enumerate(policies)]
    assert all(len(infos) == 500 and all(info["assured"] for info in infos) for _, infos in episodes)
    place, _, lean, _ = np.abs(np.vstack([states for states, _ in episodes])).max(axis=0)
    assert 1.5 < place <= 2.4
    assert 0.12 < lean <= 0.2094
    assert np.mean([info["action_mask"].all() for _, infos in episodes for info in infos]) > 0.25


def test_dqn_and_maskable_ppo_train_on_the_cart_pole_without_one_fall(capsys):
    runpy.run_path(str(EXAMPLES / "cart_pole_v1.py"), run_name="__main__")
    unshielded, *shielded = capsys.readouterr().out.splitlines()
    assert int(unshielded.split()[2]) > 20
    assert [line.split(": ")[1] for line in shielded] == ["0 falls in 4 episodes of training"] * 2
