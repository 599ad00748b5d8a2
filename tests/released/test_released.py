"""What users wrote and stored with release 0.1.0 keeps working. That release made everything in stored/."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from released import program
from released.checks import files, holds, read, run
from safeshield_agents import load_policy

STORED = Path(__file__).parent / "stored"
FIGURES = json.loads((STORED / "figures.json").read_text())
TRAIN = (
    "train quad --steps 2000 --episodes 2 -o noise=switching --set n_envs=2 --set n_steps=50 "
    "--set batch_size=50 --set n_epochs=2 --set hidden_units=8 --set checkpoint_episodes=1"
)


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


@pytest.mark.filterwarnings("ignore:Approach 2 is not proven")
@pytest.mark.parametrize("part", program.PARTS, ids=lambda part: part.__name__)
def test_a_released_program_gives_the_released_figures(part):
    figures = part()
    for name, expected in FIGURES[part.__name__].items():
        np.testing.assert_allclose(np.array(figures[name], float), expected, 2e-3, 2e-3, err_msg=name)


def test_a_released_policy_acts_as_it_did():
    policy = load_policy("run")
    assert (policy.env, policy.approach, policy.env_options) == ("quad", 2, {"noise": "switching"})
    actions = policy(np.linspace(-1, 1, 24).reshape(2, 12))
    np.testing.assert_allclose(actions, FIGURES["stored_policy"]["actions"], atol=1e-6)


def test_a_released_run_is_compared_in_its_own_env_and_earns_its_stored_return():
    run(
        "compare quad --policy run --approach 2 --noise switching -o disturbance=uniform --episodes 2 --out a"
    )
    assert read("a/summary.json")["env"] == "ShieldedQuad-v0"
    policy, returns = load_policy("run"), []
    env = gym.make("ShieldedQuad-v0", approach=policy.approach, **policy.env_options)
    for seed in (2**32, 2**32 + 1):
        observation, _ = env.reset(seed=seed)
        for _ in range(500):
            observation, reward, *_ = env.step(policy(observation))
            returns.append(reward)
    assert sum(returns) / 2 == pytest.approx(read("run/summary.json")["mean_return"], rel=0.01)


def test_a_released_command_finds_its_run_finished(capsys):
    run(f"{TRAIN} --out run")
    assert "already finished" in capsys.readouterr().out
    assert files("run") == files(STORED / "run")


def test_a_released_checkpoint_resumes_to_the_released_result():
    run(f"{TRAIN} --out unfinished-run")
    resumed, whole = read("unfinished-run/summary.json"), read("run/summary.json")
    assert read("unfinished-run/run.json") == read("run/run.json")
    assert resumed["training_episodes"] == whole["training_episodes"]
    assert resumed["first_return"] == pytest.approx(whole["first_return"], rel=0.01)


def test_a_released_study_is_reported_again_without_training(capsys):
    run("study study.toml --out study")
    assert "2 finished, 0 to train" in capsys.readouterr().out
    assert files("study/runs") == files(STORED / "study/runs")
    assert holds(read("study/summary.json"), read(STORED / "study/summary.json"))


@pytest.mark.parametrize(("name", "verdict"), [("violation", "Violation in"), ("quad", "No violation in 50")])
def test_a_released_episode_replays_to_its_stored_states(name, verdict, capsys):
    run(f"falsify --replay episode-{name}.json")
    assert verdict in capsys.readouterr().out


def test_a_released_log_gives_the_released_bound():
    run("calibrate flight.csv --out again")
    assert read("again/bounds.json")["bound"] == pytest.approx(read("bounds.json")["bound"], rel=1e-3)


def test_a_released_bounds_file_reaches_the_shield():
    with pytest.warns(UserWarning, match="gentle flight"):
        env = gym.make("ShieldedCrazyflie-v0", bounds="bounds.json")
    with env:
        bound = env.get_wrapper_attr("shield").system.disturbance_bound
    np.testing.assert_allclose(bound[:3], read("bounds.json")["bound"])
