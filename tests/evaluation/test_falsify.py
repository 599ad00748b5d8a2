import json
from pathlib import Path

import numpy as np
import pytest

from safeshield_agents.evaluation.catalogue import QUAD, Scenario
from safeshield_agents.evaluation.falsify.saved import SavedEpisode
from safeshield_agents.evaluation.falsify.search import search, understate


def summary():
    return json.loads(Path("found/summary.json").read_text())


@pytest.mark.parametrize(
    ("env", "victim"), [("double-integrator", "--approach baseline"), ("quad", "--told 0.25")]
)
def test_a_weak_shield_is_broken_and_the_find_replays_exactly(command, env, victim):
    assert command(f"falsify {env} {victim} --episodes 500 --out found").status == 0
    replay = command("falsify --replay found/episode.json")
    assert summary()["least_clearance"] < 0
    assert replay.status == 0
    assert f"{summary()['least_clearance']:.6f} m" in replay.out
    assert "bit for bit" in replay.out


@pytest.mark.parametrize(("env", "approach"), [("double-integrator", 1), ("quad", 2)])
def test_a_short_search_neither_breaks_an_approach_nor_raises_a_false_alarm(command, env, approach):
    command(f"falsify {env} --approach {approach} --episodes 300 --out found")
    assert [summary()[key] for key in ("episodes", "violations", "alarms")] == [300, 0, 0]


@pytest.mark.parametrize("name", ["quad-1-corner", "crazyflie-1-corner"])
def test_a_mended_find_stays_safe_also_when_its_last_signals_are_held(name):
    if name.startswith("crazyflie"):
        pytest.importorskip("pybullet")
    find = SavedEpisode.load(Path(__file__).parent / "finds" / f"{name}.json")
    signals = ("actions", "noise", "disturbance")
    held = {key: np.pad(getattr(find, key), ((0, 100), (0, 0)), "edge") for key in signals}
    assert find._replace(**held).replay().trajectory(0).clearance.min() > 0.05


def test_a_find_on_the_crazyflie_replays_outside_its_worker(command):
    pytest.importorskip("pybullet")
    command("falsify crazyflie --approach none --episodes 10 --workers 2 --out found")
    assert summary()["violations"] > 0
    assert "bit for bit" in command("falsify --replay found").out


def test_mutation_finds_the_crash_of_approach_1_on_the_first_quadrotor():
    finding = search(Scenario(QUAD, {"approach": 1}), 40_000, seed=1)
    path = finding.worst.replay().trajectory(0)
    x, z = path.states[-1, :2]
    assert abs(x) > 6 or not 0 < z < 9 or np.hypot(x, z - 4) < 1
    assert not path.certified[-1]


def test_understating_the_bounds_changes_the_shield_and_not_the_world():
    plain = Scenario(QUAD, {"approach": "none", "noise": "adversarial", "disturbance": "adversarial"})
    envs = [plain.make().unwrapped, understate(plain, 0.25).make().unwrapped]
    for env in envs:
        env.reset(seed=0)
    np.testing.assert_array_equal(*([env.step([0, 0])[0] for _ in range(20)] for env in envs))
    assert envs[1].system.disturbance_bound == 0.5
    np.testing.assert_allclose(envs[1].system.noise_bound, [0.0125, 0.0125, np.radians(1.25)])


VERSION_1 = {  # Full acceleration and half the disturbance bound, 2.1 m/s², for two steps of 0.02 s.
    "format_version": 1,
    "env": "ShieldedDoubleIntegrator-v0",
    "options": {"approach": "none"},
    "start": [0, 0],
    "actions": [[1], [1]],
    "noise": [[0], [1], [-1]],
    "disturbance": [[0.5], [0.5]],
    "states": [[0, 0], [0.00042, 0.042], [0.00168, 0.084]],
}


def replay(command, **changes):
    Path("episode.json").write_text(json.dumps(VERSION_1 | changes))
    return command("falsify --replay episode.json")


def test_a_version_1_episode_replays_to_the_closed_form(command):
    result = replay(command)
    assert result.status == 0
    assert "No violation in 2 steps. Least clearance: 1.998320 m." in result.out


def test_a_replay_that_takes_another_path_says_so(command):
    result = replay(command, disturbance=[[0.5], [-0.5]])
    assert result.status == 1
    assert "up to 0.004" in result.out


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"noise": [[0], [0]]}, '3 rows of "noise"'),
        ({"noise": [[0], [0], [1.5]]}, "reaches 1.5"),
        ({"noise": [[0, 0]] * 3}, '1 numbers in each row of "noise"'),
        ({"actions": [[1], [None]]}, '"actions"'),
        ({"start": [1, 0]}, "start set"),
        ({"options": {"log": "a.csv"}}, "would write a file"),
    ],
)
def test_a_damaged_episode_is_refused_with_the_cause(command, changes, message):
    result = replay(command, **changes)
    assert result.status == 2
    assert message in result.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("", "name an env"), ("quad --told 0", "--told"), ("quad -o noise=none", "the search chooses it")],
)
def test_bad_options_are_named(command, arguments, message):
    result = command(f"falsify {arguments}")
    assert result.status == 2
    assert message in result.err
