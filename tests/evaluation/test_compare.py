import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from safeshield_agents.cli.terminal import print_table
from safeshield_agents.evaluation.compare import animation


def read(folder):
    with Path(folder, "episodes.csv").open(newline="") as file:
        return json.loads(Path(folder, "summary.json").read_text()), list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("env", "cells"),
    [
        ("double-integrator -o max_episode_steps=150", 15),
        ("quad --policy rammer,goal --noise adversarial", 2),
    ],
)
def test_only_the_two_approaches_keep_every_policy_safe(command, env, cells):
    result = command(f"compare {env} --episodes 6 --out results")
    summary, rows = read("results")
    totals = {total["approach"]: total for total in summary["totals"]}
    assert result.status == 0
    assert len(rows) == 4 * cells * 6
    for approach, total in totals.items():
        unsafe = sum(float(row["least_clearance"]) < 0 for row in rows if row["approach"] == str(approach))
        assert total["violations"] == unsafe
        assert (unsafe == 0) == (approach in (1, 2))
        assert total["alarm_rate"]["value"] == 0
        assert f" {unsafe}/{6 * cells} " in result.out
        assert total["claims"] == (approach in (1, 2))
    lines = result.out.splitlines()
    assert lines[0] == f"Totals on {summary['env']}"
    assert summary["env"].endswith("-v1")
    assert max(map(len, lines)) <= 100
    assert [line.split()[0] for line in lines[:8] if "no claim" in line] == ["No", "Baseline"]
    assert totals[1]["uncertified_rate"] <= 0.05
    assert totals[2]["uncertified_rate"] <= 0.005
    links = re.findall(r'(?:src|href)="([^"]{0,5})', Path("results/report.html").read_text())
    assert set(links) == {"data:"}


def test_the_sweep_raises_alarms_only_beyond_the_bounds(command):
    command(
        "compare double-integrator --sweep --approach 2 --policy rammer --noise switching "
        "--episodes 5 --out results"
    )
    alarms = {total["scale"]: total["alarm_rate"]["value"] for total in read("results")[0]["totals"]}
    assert (min(alarms), max(alarms)) == (1, 3)
    assert alarms[1] == 0
    assert alarms[3] > 0.5
    assert Path("results/sweep.png").is_file()


def test_equal_seeds_give_equal_files_whatever_the_spelling(command):
    short = "--episodes 3 -o max_episode_steps=50"
    command(f"compare quad --approach baseline --policy bang-bang --noise uniform {short} --out a")
    command(f"compare ShieldedQuad-v1 --approach Baseline --policy Bang_Bang --noise UNIFORM {short} --out b")
    assert read("a") == read("b")


def test_a_trained_run_is_flown_and_filmed_with_the_shield_on_and_off(command):
    pytest.importorskip("stable_baselines3")
    small = "--steps 500 --episodes 2 --set n_envs=2 --set n_steps=250 --set batch_size=250"
    assert (
        command(f"train double-integrator {small} -o wall=2.5 -o max_episode_steps=100 --out =run").status
        == 0
    )
    assert (
        command("compare double-integrator --policy =run --noise uniform --episodes 2 --gif --out a").status
        == 0
    )
    summary, rows = read("a")
    assert [total["approach"] for total in summary["totals"]] == ["none", 2]
    assert summary["env"] == json.loads(Path("=run/run.json").read_text())["options"]["env"]
    assert summary["options"] == {"wall": 2.5, "max_episode_steps": 100}
    assert {row["policy"] for row in rows} == {"'=run"}
    with Image.open(next(Path("a").glob("*.gif"))) as film:
        assert film.n_frames > 20
    assert "trained on double-integrator" in command("compare quad --policy =run").err


def test_each_approach_is_filmed_in_its_own_closest_call(command, monkeypatch):
    filmed = {}

    def film(scenario, policy, seed):
        filmed[str(scenario.options["approach"])] = scenario.options["noise"], str(seed)
        return [Image.new("RGB", (9, 9))]

    monkeypatch.setattr(animation, "_film", film)
    command(
        "compare double-integrator --approach none,2 --policy bang-bang --episodes 8 "
        "-o max_episode_steps=150 --gif --out a"
    )
    rows = sorted(read("a")[1], key=lambda row: -float(row["least_clearance"]))
    assert filmed == {row["approach"]: (row["noise"], row["seed"]) for row in rows}
    assert filmed["none"] != filmed["2"]


def test_gaussian_noise_of_a_declared_size_is_compared_within_its_risk(command):
    line = "compare double-integrator --approach 2 --policy rammer --noise gaussian --episodes 20 --out a"
    assert command(line, "-o", "noise_bound={'std': 0.004, 'risk': 0.001, 'steps': 500}").status == 0
    (total,) = read("a")[0]["totals"]
    assert (total["violations"], total["alarm_rate"]["value"]) == (0, 0)


def test_a_table_too_wide_for_the_terminal_is_split_and_loses_no_figure(capsys):
    figures = [f"{index}" * 20 for index in range(9)]
    print_table(["Name", *"ABCDEFGHI"], [["[bold]" + "n" * 60, *figures]])
    text = capsys.readouterr().out
    assert max(map(len, text.splitlines())) <= 100
    assert all(figure in text for figure in [*figures, "[bold]"])


def test_a_warning_about_the_env_is_printed_once(command):
    line = "compare ShieldedQuad-v0 --approach 2 --episodes 1 -o torque_limit=1 -o max_episode_steps=5"
    assert command(line).err.count("Warning: These options are beyond") == 1


def test_a_missing_argument_gets_a_message(command):
    result = command("compare")
    assert result.status == 2
    assert "ENV" in result.err


def test_crazyflie_workers_give_the_same_episodes_as_one_process(command):
    pytest.importorskip("pybullet")
    line = "compare crazyflie --approach 2 --policy rammer --noise switching --episodes 6"
    for workers in (1, 2):
        assert command(f"{line} -o max_episode_steps=20 --workers {workers} --out {workers}").status == 0
    assert read("1") == read("2")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("quod", 'Did you mean "quad"'),
        ("quad --approach 3", 'unknown approach "3"'),
        ("quad --policy ramer", 'Did you mean "rammer"'),
        ("quad --policy runs/absent", "runs/absent"),
        ("quad --noise loud", "loud"),
        ("quad --scale nan", "--scale"),
        ("quad -o obstacle=[]", "obstacles"),
        ("quad -o observer", "KEY=VALUE"),
        ("quad -o approach=1", "--approach 1"),
        ("quad -o observer=dekf", "dekf"),
        ("quad -o max_episode_steps=-1", "max_episode_steps"),
    ],
)
def test_bad_input_is_named_before_anything_is_written(command, arguments, message):
    result = command(f"compare {arguments}")
    assert result.status == 2
    assert message.lower() in result.err.lower()
    assert not list(Path().iterdir())


def test_without_the_extras_compare_runs_and_other_commands_name_theirs(tmp_path):
    program = """
import sys
from importlib.machinery import PathFinder
find, absent = PathFinder.find_spec, ("torch", "stable_baselines3", "pybullet")
PathFinder.find_spec = lambda name, *where: None if name in absent else find(name, *where)
from safeshield_agents.cli import main
lines = ["compare quad --approach 2 --policy goal --noise uniform --episodes 1", "train quad",
         "compare crazyflie", "falsify crazyflie", "reproduce crazyflie"]
print([main(line.split()) for line in lines])
"""
    result = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.endswith("[0, 2, 2, 2, 2]\n"), result.stderr
    assert re.findall(r'pip install "\.\[(\w+)\]"', result.stderr) == ["train", *["crazyflie"] * 3]


@pytest.mark.parametrize("name", ["compare", "train", "study", "reproduce", "falsify", "calibrate"])
def test_every_subcommand_has_an_example_a_seed_and_an_output_folder(command, name):
    text = re.sub(r"\x1b\[[\d;]*m", "", command(f"{name} --help").out)
    assert all(word in text for word in ("Example", "--seed", "--out"))
