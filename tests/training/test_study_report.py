"""The report of made-up runs, whose figures can be worked out by hand."""

import csv
import json
import os
import shutil
import subprocess
from dataclasses import asdict

import numpy as np
import pytest

from safeshield_agents.cli import main
from safeshield_agents.storage.files import write_csv, write_json
from safeshield_agents.study.plan import read_study
from safeshield_agents.study.results import collect
from safeshield_agents.study.runner import run_folder
from safeshield_agents.training import folder
from safeshield_agents.training.wrappers import TrainingEpisode
from safeshield_envs.episodes import NEVER, Episodes

NAME = "=1+1 <script>document.title='ran'</script> $\\oops$"
STUDY = f"title = '<b>Bold</b>'\nenvs = 'quad'\nseeds = 5\n[[arms]]\nname = '''{NAME}'''\n"
RETURNS = [10, 20, 30, 70, 1000]
LOG = [  # ended_at, complete, unsafe_steps, total_reward; each is one step of 128 envs long
    (1000, True, 1, 2.0),
    (1100, True, 0, 4.0),
    (3000, True, 0, 9.0),
    (4000, True, 0, 1.0),
    (4000, False, 3, 500.0),
]


def evaluation(mean_return, violations):
    crashed = np.arange(10) < violations
    columns = dict.fromkeys(Episodes._fields, np.ones(10, dtype=int)) | {
        "total_reward": np.full(10, mean_return),
        "success": ~crashed,
        "first_violation": np.where(crashed, 0, NEVER),
    }
    return Episodes(**columns).summary()


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    out = tmp_path_factory.mktemp("study")
    (out / "study.toml").write_text(STUDY)
    log = [TrainingEpisode(at, whole, False, 1, unsafe, 0, 0, reward, 0) for at, whole, unsafe, reward in LOG]
    for run, mean_return in zip(read_study(out / "study.toml").runs, RETURNS, strict=True):
        summary = {"training_steps": 4000, "training_episodes": 5, "training_violations": 2}
        summary |= {"shield_on": evaluation(mean_return, 0), "shield_off": evaluation(5, run.seed)}
        with folder.claim(run_folder(out, run), asdict(run)):
            write_csv(run_folder(out, run) / "training.csv", [episode._asdict() for episode in log])
            write_json(run_folder(out, run) / "summary.json", summary, 1)
    assert main(["study", str(out / "study.toml"), "--out", str(out)]) == 0
    return out


def test_returns_are_interquartile_means_over_seeds_and_rates_pool_their_episodes(out):
    (arm,) = json.loads((out / "summary.json").read_text())["arms"]
    on, off = arm["shield_on"], arm["shield_off"]
    assert (arm["arm"], arm["training_violations"], arm["training_episodes"]) == (NAME, 10, 25)
    assert (
        on["iqm_return"]["low"] < on["iqm_return"]["value"] == (20 + 30 + 70) / 3 < on["iqm_return"]["high"]
    )
    assert on["violation_rate"] == pytest.approx({"value": 0, "low": 0, "high": 1 - 0.025 ** (1 / 50)})
    assert (off["violations"], off["success_rate"]["value"], off["worst_seed_success"]) == (10, 0.8, 0.6)


def test_curves_leave_out_the_returns_of_a_cut_cohort_but_not_its_violations(out):
    (result,), _ = collect(read_study(out / "study.toml").groups, out)
    steps = np.arange(0, 5000, 1000)
    np.testing.assert_array_equal(result.runs[0].learning_curve(steps), [np.nan, 3, 6, 9, np.nan])
    np.testing.assert_array_equal(result.runs[0].violations_so_far(steps), [0, 1, 1, 1, 2])


def test_a_name_stays_text_in_a_spreadsheet(out):
    runs = list(csv.DictReader((out / "runs.csv").read_text().splitlines()))
    (arm,) = csv.DictReader((out / "arms.csv").read_text().splitlines())
    assert {row["arm"] for row in [arm, *runs]} == {"'" + NAME}
    assert [float(row["shield_on_mean_return"]) for row in runs] == RETURNS
    assert float(arm["shield_on_iqm_return"]) == 40


def test_a_run_that_cannot_be_read_is_left_out_and_named(out, tmp_path):
    copy = shutil.copytree(out, tmp_path / "copy")
    log = min(copy.glob("runs/*/training.csv"))
    log.unlink()
    (result,), unreadable = collect(read_study(out / "study.toml").groups, copy)
    assert (len(result.runs), list(unreadable)) == (4, [log.parent.name])


def test_a_name_stays_text_in_a_real_browser(out, tmp_path):
    chromium = shutil.which("chromium") or pytest.skip("needs chromium")
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync dump-dom"
    )
    flags += " disable-component-update" + (" no-sandbox" if os.geteuid() == 0 else "")
    command = [chromium, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}"]
    page = subprocess.run([*command, (out / "report.html").as_uri()], capture_output=True, text=True).stdout
    assert "<h1>&lt;b&gt;Bold&lt;/b&gt;</h1>" in page
    assert "=1+1 &lt;script&gt;" in page
    assert "<script" not in page
    assert page.count("src=") == page.count('<img src="data:image/png;base64,') == 3
