"""What users wrote and stored with release 0.2.0 keeps working. That release made all of stored_0_2/."""

import importlib
import json
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from released import program_0_2
from released.checks import files, holds, read, run
from safeshield_agents import load_bounds, load_policy

STORED = Path(__file__).parent / "stored_0_2"
FIGURES = json.loads((STORED / "figures.json").read_text())
SMALL = (
    "--steps 2000 --episodes 2 --set n_envs=2 --set n_steps=50 --set batch_size=50 --set n_epochs=1 "
    "--set hidden_units=8 --set checkpoint_episodes=1"
)


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    monkeypatch.syspath_prepend(tmp_path / "stored")
    yield
    sys.modules.pop("trolley", None)


@pytest.mark.filterwarnings("ignore:Approach 2 is not proven")
@pytest.mark.parametrize("part", program_0_2.PARTS, ids=lambda part: part.__name__)
def test_a_released_program_gives_the_released_figures(part):
    figures = part()
    for name, expected in FIGURES[part.__name__].items():
        np.testing.assert_allclose(np.array(figures[name], float), expected, 2e-3, 2e-3, err_msg=name)


@pytest.mark.parametrize(("folder", "env"), [("run", "double-integrator"), ("own-run", "trolley:make_env")])
def test_a_released_run_is_found_finished_and_its_policy_acts_as_it_did(folder, env, capsys):
    run(f"train {env} {SMALL} --out {folder}")
    assert "already finished" in capsys.readouterr().out
    assert files(folder) == files(STORED / folder)
    actions = load_policy(folder)(np.linspace(-1, 1, 8).reshape(2, 4))
    np.testing.assert_allclose(actions, FIGURES["stored_policies"][folder], atol=1e-6)


def test_a_released_run_keeps_its_env():
    assert load_policy("run").env_id == "ShieldedDoubleIntegrator-v1"


def test_a_released_checkpoint_resumes_to_the_released_result():
    run(f"train double-integrator {SMALL} --out unfinished-run")
    resumed, whole = read("unfinished-run/summary.json"), read("run/summary.json")
    assert resumed["training_episodes"] == whole["training_episodes"]
    assert resumed["first_return"] == pytest.approx(whole["first_return"], rel=0.01)


def test_a_released_study_is_reported_again_without_training(capsys):
    run("study study.toml --out study")
    assert "1 finished, 0 to train" in capsys.readouterr().out
    assert holds(read("study/summary.json"), read(STORED / "study/summary.json"))


def test_a_released_episode_of_a_users_env_replays_to_its_violation(capsys):
    run("falsify trolley:make_env --replay found/episode.json")
    assert "Violation in" in capsys.readouterr().out


def test_a_released_log_gives_the_released_bounds_and_those_still_load():
    run("measure trolley:make_system episodes.csv --out again")
    system = importlib.import_module("trolley").make_system()
    for folder in ("measured", "again"):
        loaded = load_bounds(system, f"{folder}/measured.json")
        assert [*loaded.noise_bound, loaded.disturbance_bound] == pytest.approx([0.01923, 0.2083], rel=2e-3)


def test_a_released_calibration_reaches_the_shield():
    with pytest.warns(UserWarning, match="gentle flight"):
        env = gym.make("SafeObsCrazyflie-v0", bounds="calibrated/bounds.json")
    with env:
        assert env.unwrapped.system.disturbance_bound[:3] == pytest.approx([0.552, 0.412, 0.449], abs=1e-3)
