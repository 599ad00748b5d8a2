import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path

import pytest

from safeshield_agents.cli import main
from safeshield_agents.study import runner
from safeshield_agents.study.plan import read_study
from safeshield_agents.training import folder
from training.tiny_runs import contents

COMMAND = "import sys, safeshield_agents.cli as cli; sys.exit(cli.main())"
STUDY = """\
envs = "double-integrator"
seeds = 1
steps = 1000
evaluation_episodes = 4
hyperparameters = { n_envs = 2, n_steps = 50, batch_size = 50, n_epochs = 2 }
arms = [{ name = "Spoilt", approach = 1 }, { name = "Shielded" }]
"""


def prepare(directory):
    """The study's command. Its first run finds a damaged checkpoint, and fails."""
    file, out = directory / "study.toml", directory / "out"
    file.write_text(STUDY)
    spoilt = read_study(file).runs[0]
    with folder.claim(runner.run_folder(out, spoilt), asdict(spoilt)):
        (runner.run_folder(out, spoilt) / "checkpoint.pt").write_text("damaged")
    return ["study", str(file), "--out", str(out)]


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    directory = tmp_path_factory.mktemp("local")
    assert main(prepare(directory)) == 1
    return directory / "out"


def test_a_failed_run_is_reported_and_does_not_stop_the_rest(local):
    summary = json.loads((local / "summary.json").read_text())
    assert [run["arm"] for run in summary["runs"]] == ["Shielded"]
    assert [failure["arm"] for failure in summary["failures"]] == ["Spoilt"]
    assert "checkpoint.pt is damaged" in (local / "report.html").read_text()


def test_a_rerun_skips_finished_runs_and_keeps_a_larger_studys_report(local, tmp_path, capsys):
    out = shutil.copytree(local, tmp_path / "out")
    (tmp_path / "fewer.toml").write_text(STUDY.replace('{ name = "Spoilt", approach = 1 }, ', ""))
    command = ["study", str(tmp_path / "fewer.toml"), "--out", str(out)]
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    written = {path: path.stat().st_mtime_ns for path in out.glob("runs/*/*")}
    assert main([*command, "--overwrite"]) == 0
    assert "1 finished, 0 to train" in capsys.readouterr().out
    assert {path: path.stat().st_mtime_ns for path in out.glob("runs/*/*")} == written


def test_stopping_a_study_ends_its_processes_and_starts_no_more(local, tmp_path):
    run = read_study(local.parent / "study.toml").runs[1]
    blocked, endless, waiting = run, replace(run, steps=10**9), replace(run, steps=10**9, seed=1)
    (tmp_path / "runs").mkdir()
    runner.run_folder(tmp_path, blocked).touch()
    with closing(runner.train_locally([blocked, endless, waiting], tmp_path, workers=1)) as outcomes:
        assert "is a file" in next(outcomes).error
    assert not runner.run_folder(tmp_path, waiting).exists()
    assert not folder.is_finished(runner.run_folder(tmp_path, endless))


def wait_for(condition):
    deadline = time.monotonic() + 300  # only so that a fault cannot hang the suite
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


@pytest.fixture
def cluster(tmp_path):
    """A scheduler on the loopback address: `start(name, *arguments)`, a worker's arguments, the address."""
    pytest.importorskip("distributed")
    with ExitStack() as stack:

        def start(name, *arguments):
            home = tmp_path / name
            home.mkdir()
            environment = os.environ | {"TMPDIR": str(home)}
            process = subprocess.Popen([sys.executable, *arguments], cwd=home, env=environment)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        contact = tmp_path / "scheduler.json"
        private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        start(
            "scheduler", "-m", "dask", "scheduler", *private, "--port", "0", "--scheduler-file", str(contact)
        )
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        yield start, ["-m", "dask", "worker", address, *private, "--nthreads", "1", "--no-nanny"], address


def test_a_dask_cluster_that_loses_a_worker_gives_the_local_results(local, cluster, tmp_path):
    start, worker, address = cluster
    doomed = start("doomed", *worker)
    study = start("client", "-c", COMMAND, *prepare(tmp_path), "--scheduler", address)
    wait_for(lambda: list((tmp_path / "doomed").glob("safeshield-*/parent.lock")))
    (unfinished,) = (tmp_path / "doomed").glob("safeshield-*/run.json")
    doomed.kill()
    start("survivor", *worker)
    assert study.wait(timeout=600) == 1

    assert not folder.is_finished(unfinished.parent)
    tables = ("arms.csv", "runs.csv")
    assert contents(tmp_path / "out", tables) == contents(local, tables)
    for summary in local.glob("runs/*/summary.json"):
        assert contents(tmp_path / "out/runs" / summary.parent.name) == contents(summary.parent)
    assert "checkpoint.pt is damaged" in (tmp_path / "out/report.html").read_text()


def test_ctrl_c_ends_a_clusters_runs(cluster, tmp_path):
    start, worker, address = cluster
    (tmp_path / "endless.toml").write_text(STUDY.replace("steps = 1000", "steps = 1e9"))
    start("worker", *worker)
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    study = start("client", "-c", restore + COMMAND, "study", "../endless.toml", "--scheduler", address)
    wait_for(lambda: list((tmp_path / "worker").glob("safeshield-*/parent.lock")))
    study.send_signal(signal.SIGINT)
    assert study.wait(timeout=300) == 130
    wait_for(lambda: not list((tmp_path / "worker").glob("safeshield-*")))


def test_a_bounds_file_is_recorded_and_sent_as_its_numbers(tmp_path, monkeypatch):
    pytest.importorskip("pybullet")
    monkeypatch.chdir(tmp_path)
    bounds = {"format_version": 1, "bound": [1.5, 1.6, 1.7], "command_lag": 0.3, "acceleration_limit": 4.5}
    Path("bounds.json").write_text(json.dumps(bounds))
    Path("s.toml").write_text(
        'envs = "crazyflie"\nenv_options = {bounds = "bounds.json"}\narms = [{name = "A"}]'
    )
    first = read_study(Path("s.toml")).runs[0]
    Path("bounds.json").write_text(json.dumps(bounds | {"bound": [2, 2, 2]}))
    assert first.env_options == {"bounds": [1.5, 1.6, 1.7]}
    assert read_study(Path("s.toml")).runs[0].name != first.name
