"""The commands on a user's module:function."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from evaluation import robots
from safeshield_agents import load_policy
from safeshield_agents.evaluation.catalogue import Scenario
from safeshield_agents.evaluation.rollouts import evaluate
from safeshield_agents.policies import make_policy

MODULE = robots.__name__
SMALL = "--steps 400 --episodes 2 --set n_envs=2 --set n_steps=100 --set batch_size=100 --set n_epochs=1"


def read(path):
    return json.loads(Path(path).read_text())


def totals(folder):
    return {total["approach"]: total for total in read(f"{folder}/summary.json")["totals"]}


@pytest.mark.parametrize("function", ["simulated", "trolley"])
def test_the_rammer_crashes_a_users_env_only_without_the_shield(command, function):
    line = f"compare {MODULE}:{function} --approach none,2 --policy rammer --episodes 8 --workers 1 --out a"
    result = command(line)
    assert result.status == 0, result.err
    assert totals("a")["none"]["violations"] >= 4
    assert (totals("a")[2]["violations"], totals("a")[2]["uncertified_rate"]) == (0, 0)
    assert all(0 < rest["distance"] < 0.25 for rest in read("a/summary.json")["resting_distances"])
    assert ("Success" in result.out) == (function == "simulated")


def test_the_compiled_batch_and_single_envs_give_the_same_episodes():
    scenarios = [Scenario.named(f"{MODULE}:{function}", approach=2) for function in ("simulated", "wrapped")]
    assert [scenario.native for scenario in scenarios] == [True, False]
    first, second = (evaluate(s, make_policy("bang-bang", s), range(3)).episodes for s in scenarios)
    np.testing.assert_allclose(first.total_reward, second.total_reward, rtol=1e-5)
    np.testing.assert_allclose(first.least_clearance, second.least_clearance, rtol=1e-5)


def test_an_env_with_only_a_cost_is_compared_under_a_users_policy(command):
    line = (
        f"compare {MODULE}:trolley --approach none,2 --policy {MODULE}:push --episodes 2 --workers 1 --out a"
    )
    result = command(line, "-o", "keys=['cost']")
    assert [total["violations"] for total in totals("a").values()] == [2, 0]
    assert "unknown" in result.out


def test_the_predictive_approach_is_assured_in_compare_and_in_falsify(command):
    result = command(
        f"compare {MODULE}:simulated --approach 2,predictive --policy rammer --episodes 4 --out a"
    )
    assert [total["assured_rate"] for total in totals("a").values()] == [0, 1]
    assert "Assured" in result.out
    command(f"falsify {MODULE}:simulated --approach predictive --episodes 60 --out b")
    assert [read("b/summary.json")[key] for key in ("violations", "assured_rate")] == [0, 1]


@pytest.mark.parametrize("function", ["simulated", "wrapped"])
def test_a_barrier_that_asks_too_much_is_falsified_and_replays_only_by_name(command, function):
    name = f"{MODULE}:{function}"
    command(f"falsify {name} -o deceleration=9 --episodes 20 --workers 1 --out found")
    assert read("found/summary.json")["violations"] > 0
    assert "may not choose code to run" in command("falsify --replay found").err
    assert "bit for bit" in command(f"falsify {name} --replay found").out


def test_the_search_chooses_a_parameter_that_has_a_range(command):
    name = f"{MODULE}:simulated"
    command(f"falsify {name} --approach none -o mass_range=(1.6,2.4) --episodes 20 --out found")
    episode = read("found/episode.json")
    *_, mass = episode["start"]
    gained = episode["states"][1][1] - episode["states"][0][1]
    assert gained == pytest.approx(
        0.02 * (4 * episode["actions"][0][0] / mass + 0.2 * episode["disturbance"][0][0])
    )
    assert "bit for bit" in command(f"falsify {name} --replay found").out


def test_a_run_names_its_env_and_loads_without_importing_it(command, monkeypatch):
    pytest.importorskip("stable_baselines3")
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(robots.__file__, "beside.py")
    trained = command(f"train beside:trolley {SMALL} --out run")
    assert (trained.status, "Success" in trained.out) == (0, False)
    assert read("run/summary.json")["training_violations"] == 0
    del sys.modules["beside"]
    policy = load_policy("run")
    action = policy({"position": [0.1], "wall": [0.5]})
    assert (policy.env, action.shape, abs(action[0]) <= 4) == ("beside:trolley", (1,), True)
    assert "trained on beside:trolley" in command("compare quad --policy run").err
    assert "beside" not in sys.modules
    assert command("compare beside:trolley --policy run --episodes 2 --workers 1").status == 0
    del sys.modules["beside"]


def test_a_study_trains_on_a_module_in_the_current_folder(command, monkeypatch):
    pytest.importorskip("stable_baselines3")
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(robots.__file__, "studied.py")
    Path("s.toml").write_text(
        'envs = "studied:simulated"\nseeds = 1\nsteps = 200\nevaluation_episodes = 2\n'
        "hyperparameters = { n_envs = 2, n_steps = 100, batch_size = 100, n_epochs = 1 }\n"
        'arms = [{ name = "Planned", approach = "predictive" }]'
    )
    assert command("study s.toml --out a").status == 0
    (arm,) = read("a/summary.json")["arms"]
    assert (arm["env"], arm["training_violations"], arm["shield_on"]["assured_rate"]) == (
        "studied:simulated",
        0,
        1,
    )
    assert "Assured steps" in Path("a/report.html").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare absent:make", 'no module "absent"'),
        ("compare robots/cart.py:make", "must be module:function"),
        ("compare {}:simulate", "It defines:"),
        ("compare {}:unshielded", "must return a shielded env"),
        ("compare {}:stubborn --approach 1", "Pass its first argument on"),
        ("compare {}:trolley --noise uniform", "noise"),
        ("compare {}:trolley -o keys=[]", 'info["cost"]'),
        ("compare {}:trolley --policy goal", "built-in envs only"),
        ("compare {}:trolley --gif", "render_mode"),
        ("falsify {}:trolley", "safeshield check"),
        ("falsify {}:deaf", "must pass the options noise and disturbance"),
    ],
)
def test_a_mistake_in_a_users_function_is_named(command, line, message):
    result = command(line.format(MODULE))
    assert result.status == 2
    assert message in result.err
    assert not list(Path().iterdir())
