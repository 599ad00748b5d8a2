"""The commands on plants with discrete actions, a slow drive and a late sensor."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import sympy as sp

from evaluation import robots
from safeshield import BoundsWarning, System, sets
from safeshield_agents import check, measure_bounds, record_episodes, replay
from safeshield_envs.policies import action_map

MODULE = robots.__name__


def read(path):
    return json.loads(Path(path).read_text())


def test_shares_become_the_action_whose_inputs_are_nearest():
    x, y, a, b = sp.symbols("x y a b")
    rows = [[push, lift] for push in (-1, 0, 5) for lift in (10, 20)]
    puck = System([x, y], [a, b], [a, b], [x, y], dt=0.1, start=sets.Box([0, 0], 1), input_choices=rows)
    actions = action_map(gym.spaces.MultiDiscrete([3, 2], start=[-1, 0]), puck)
    chosen = actions.action(np.array([[1, -1], [-1, 0.2], [0, -0.2]]))  # The middle of `a` is 2.
    assert chosen.tolist() == [[1, 0], [-1, 1], [0, 0]]
    np.testing.assert_allclose(actions.shares(chosen), [[1, -1], [-1, 1], [-2 / 3, -1]])
    counts = np.unique(actions.draw(np.random.default_rng(0), 6000), axis=0, return_counts=True)[1]
    np.testing.assert_allclose(counts, [1000] * 6, rtol=0.1)


@pytest.mark.parametrize("function", ["geared", "levered", "sluggish"])
def test_hostile_policies_crash_the_plant_only_without_the_shield(command, function):
    result = command(f"compare {MODULE}:{function} --approach none,2 --episodes 4 --workers 1 --out a")
    assert result.status == 0, result.err
    summary = read("a/summary.json")
    unshielded, shielded = summary["totals"]
    assert unshielded["violations"] >= 4
    assert shielded["violations"] == 0
    assert all(0 < rest["distance"] < 0.5 for rest in summary["resting_distances"])


def test_a_users_discrete_policy_is_flown(command):
    command(f"compare {MODULE}:geared --approach none,2 --policy {MODULE}:forward --episodes 2 --out a")
    assert [total["violations"] for total in read("a/summary.json")["totals"]] == [2, 0]


@pytest.mark.parametrize("function", ["geared", "sluggish"])
def test_a_barrier_that_asks_too_much_is_falsified_and_replays(command, function):
    name = f"{MODULE}:{function}"
    command(f"falsify {name} -o deceleration=9 --episodes 20 --out found")
    assert [read("found/summary.json")[key] > 0 for key in ("violations", "certified_violations")] == [
        True,
        False,
    ]
    assert "bit for bit" in command(f"falsify {name} --replay found").out


def test_check_passes_a_sound_discrete_shield_and_advises_one_whose_choices_are_too_weak():
    assert check(robots.geared(2), episodes=20)

    def weak(push):  # The wind takes 0.4 N to resist.
        system = robots.cart(input_choices=[[-push], [0], [push]], input_limits=None)
        return robots.shield(2, 0.1, system, observer="membership")

    found = check(weak(0.36), episodes=20, steps=400)
    assert found.troubles[0].saturated == ("force",)
    assert "double force in every choice" in found.advice[0]
    assert check(weak(0.72), episodes=20, steps=400, advice=False)


@pytest.mark.filterwarnings("error::safeshield.BoundsWarning")
@pytest.mark.parametrize("function", ["geared", "levered", "sluggish"])
def test_the_bare_plant_gives_its_true_bounds_and_replays_with_no_alarm(function):
    env = getattr(robots, function)(2)
    episodes = record_episodes(env.env, env.shield.system, 10, steps=40)
    assert np.ptp(np.vstack([episode["inputs"] for episode in episodes])) > 7
    found = measure_bounds(env.shield.system, episodes).bounds
    assert [found["noise on x"], found["disturbance on v"]] == pytest.approx([0.01, 0.2], rel=0.03)
    watched = [replay(env.shield, episode) for episode in episodes]
    assert not any(each.outside.any() or each.alarm.any() for each in watched)


@pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")
def test_commands_that_the_drive_cut_down_are_named_and_recording_behind_the_shield_mends_that():
    env, flips = robots.sluggish(2), np.random.default_rng(0)
    system, policy = env.shield.system, lambda _: flips.choice([-1.0, 1.0], 1)
    bare = measure_bounds(system, record_episodes(env.env, system, 5, steps=40, policy=policy))
    assert all(
        any(name in text for text in bare.warnings) for name in ("input_rate_limits", "input_constraints")
    )
    shielded = measure_bounds(system, record_episodes(env, system, 5, steps=40, policy=policy))
    assert shielded.bounds["disturbance on v"] < 0.21 < bare.bounds["disturbance on v"]
    assert not any("input_" in text for text in shielded.warnings)


def test_a_log_of_the_actions_numbers_is_not_taken_for_inputs_in_silence():
    system = robots.geared(2).shield.system
    episodes = record_episodes(robots.geared(2), system, 5, steps=40)
    with pytest.warns(BoundsWarning, match="the actions' numbers"):
        measure_bounds(system, [each | {"inputs": each["inputs"] / 4 + 1} for each in episodes])
