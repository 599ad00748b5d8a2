import csv
import json
import pickle
import shutil
import signal
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from safeshield_agents import load_policy
from safeshield_agents.cli import main
from safeshield_agents.evaluation.rollouts import evaluate
from safeshield_agents.training import folder
from safeshield_agents.training.options import RunOptions
from safeshield_agents.training.trainer import train
from training.tiny_runs import SMALL_PPO, contents, tiny

UNSHIELDED = tiny(env="quad", approach="none")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    directory = tmp_path_factory.mktemp("run")
    train(UNSHIELDED, directory)
    return directory


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def interrupt_after(steps):
    done = []

    def advance(count):
        done.append(count)
        if sum(done) > steps:
            raise KeyboardInterrupt

    return advance


def test_ppo_learns_to_park_behind_the_shield_without_a_violation(tmp_path, capsys):
    assert main(["train", "Double_Integrator", "--steps", "1.28e5", "--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["training_episodes"] >= 128_000 / 500
    assert summary["training_violations"] == 0
    assert summary["success_rate"] >= 0.9
    assert summary["last_return"] > 1.3 * summary["first_return"]
    assert f"0 violations in {summary['training_episodes']} episodes" in capsys.readouterr().out


def test_a_predictive_run_under_gaussian_noise_reports_its_assured_steps(tmp_path, capsys):
    line = "train double-integrator --approach predictive -o noise=gaussian --steps 200 --episodes 1"
    small = [word for key, value in SMALL_PPO.items() for word in ("--set", f"{key}={value}")]
    assert main([*line.split(), *small, "--out", str(tmp_path)]) == 0
    output = capsys.readouterr().out
    assert "Assured: 100% of the steps in training, and 100% in evaluation." in output
    assert "no claim" in output
    assert load_policy(tmp_path).env_id == "ShieldedDoubleIntegrator-v1"


def test_the_log_the_summary_and_tensorboard_account_for_every_step_and_violation(original):
    summary = folder.read_summary(original)
    episodes = list(csv.DictReader((original / "training.csv").read_text().splitlines()))
    crashes = [row for row in episodes if row["complete"] == "True" and int(row["steps"]) < 500]
    assert sum(int(row["steps"]) for row in episodes) == summary["training_steps"] == 2000
    assert summary["training_violations"] == len(crashes) > 0
    board = EventAccumulator(str(original / "tensorboard")).Reload()
    assert board.Scalars("safety/violations")[-1].value == len(crashes)
    tags = {"rollout/return", "safety/intervention_rate", "safety/uncertified_rate"}
    assert tags <= set(board.Tags()["scalars"])


def test_the_loaded_policy_earns_the_return_in_the_summary(original):
    policy = pickle.loads(pickle.dumps(load_policy(str(original))))
    episodes = evaluate(UNSHIELDED.scenario, policy, UNSHIELDED.evaluation_seeds).episodes
    assert episodes.total_reward.mean() == folder.read_summary(original)["mean_return"]
    assert (policy.env, policy.approach, policy(np.zeros(12)).shape) == ("quad", "none", (2,))
    with pytest.raises(ValueError, match="12 entries"):
        policy(np.zeros(3))


def test_a_policy_loads_without_torch(original):
    program = (
        "import sys, safeshield_agents as a; a.load_policy(sys.argv[1]); assert 'torch' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program, original]).returncode == 0


@pytest.mark.parametrize("algo", ["ppo-lagrangian", "sac", "td3"])
def test_an_interrupted_run_resumes_to_the_very_same_result(algo, tmp_path):
    options = tiny(algo, "quad", approach="none")
    train(options, tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        train(options, tmp_path / "parts", advance=interrupt_after(1400))
    advances = []
    train(options, tmp_path / "parts", advance=advances.append)
    assert advances[0] == 1000
    assert contents(tmp_path / "parts") == contents(tmp_path / "whole")


def test_a_killed_run_resumes_to_the_very_same_result(original, tmp_path):
    program = f"""
import os, signal
from safeshield_agents.training.trainer import RunOptions, train
def die(steps):
    if os.path.exists("checkpoint.pt") and steps:
        os.kill(os.getpid(), signal.SIGKILL)
train(RunOptions(**{asdict(UNSHIELDED)}), ".", advance=die)
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == -signal.SIGKILL
    assert not folder.is_finished(tmp_path)
    train(UNSHIELDED, tmp_path)
    assert contents(tmp_path) == contents(original)


def test_the_crazyflie_trains_alike_in_worker_processes_and_in_one(tmp_path):
    pytest.importorskip("pybullet")
    options = tiny(env="crazyflie", steps=500, evaluation_episodes=1, hyperparameters=SMALL_PPO)
    summary = train(options, tmp_path / "workers")
    train(options, tmp_path / "serial", serial=True)
    assert (summary["training_steps"], summary["training_violations"]) == (500, 0)
    assert contents(tmp_path / "workers") == contents(tmp_path / "serial")


def test_a_finished_run_is_not_trained_again(run):
    written = (run / "policy.npz").stat().st_mtime_ns
    assert train(UNSHIELDED, run) == folder.read_summary(run)
    assert (run / "policy.npz").stat().st_mtime_ns == written


def test_another_run_is_replaced_only_when_asked_and_other_files_stay(run):
    before, other = contents(run), replace(UNSHIELDED, seed=1)
    (run / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match=r"seed is 0, not 1.*--overwrite"):
        train(other, run)
    with pytest.raises(ValueError, match="noise"):
        train(replace(other, env_options={"noise": "loud"}), run, overwrite=True)
    assert contents(run) == before
    train(other, run, overwrite=True)
    assert contents(run)["policy.npz"] != before["policy.npz"]
    assert (run / "notes.txt").read_text() == "mine"


def test_another_commands_results_are_not_overwritten(tmp_path):
    (tmp_path / "summary.json").write_text("{}")
    with pytest.raises(ValueError, match=r"already holds summary\.json"):
        train(UNSHIELDED, tmp_path)


def test_two_trainers_cannot_share_a_folder(tmp_path):
    with folder.claim(tmp_path, asdict(UNSHIELDED)), pytest.raises(ValueError, match="another process"):
        train(UNSHIELDED, tmp_path)


class Touch:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_no_code_in_a_run_folder_is_executed(run):
    marker = run / "executed"
    np.savez(run / "policy.npz", mean=np.array([Touch(marker)], dtype=object))
    torch.save({"parameters": Touch(marker)}, run / "checkpoint.pt")
    (run / "summary.json").unlink()
    with pytest.raises(ValueError, match=r"policy\.npz is damaged"):
        load_policy(run)
    with pytest.raises(ValueError, match=r"checkpoint\.pt is damaged"):
        train(UNSHIELDED, run)
    assert not marker.exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("run.json", None, "is not a run"),
        ("run.json", b'{"format_version": 2}', "Upgrade SafeShield"),
        ("run.json", b'{"format_version": 1}', "options are missing"),
        ("policy.npz", None, "Repeat its train command"),
        ("policy.npz", b"", "is damaged"),
        ("policy.npz", b"PK\x03\x04 cut short", "is damaged"),
    ],
)
def test_a_spoilt_run_gets_a_message(run, name, content, message):
    (run / name).unlink()
    if content is not None:
        (run / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        load_policy(run)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--algo sacc", 'Did you mean "sac"'),
        ("--steps 0.5", "steps must be a whole number"),
        ("--steps inf", "steps must be a whole number"),
        ("--correction-penalty nan", "correction_penalty must be a number"),
        ("--set gama=0.9", 'Did you mean "gamma"'),
        ("--set tau=0.1", 'unknown ppo hyperparameter "tau"'),
        ("--set n_steps=1000000", "transitions a rollout"),
        ("--option approach=1", "not an env option"),
        ("--option nois=none", "nois"),
    ],
)
def test_a_bad_option_is_named_and_nothing_is_written(arguments, message, tmp_path, capsys):
    assert main(["train", "quad", *arguments.split(), "--out", str(tmp_path / "run")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_a_runs_name_follows_its_meaning_and_not_its_spelling():
    name = RunOptions("quad", env_options={"noise": "none", "x_limits": (-6, 6)}).name
    assert (
        RunOptions("ShieldedQuad-v0", "2", "PPO", env_options={"X_limits": [-6, 6], "Noise": "None"}).name
        == name
    )
    assert RunOptions("quad", env_options={"noise": "none", "x_limits": (-6, 7)}).name != name
