"""The wheel, installed with no extra in an empty environment outside the checkout."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_wheel_alone_compares_shields_and_names_the_extras_that_it_lacks(tmp_path):
    def run(*command):
        clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return subprocess.run(command, cwd=tmp_path, env=clean, capture_output=True, text=True, check=False)

    def succeed(*command):
        result = run(*command)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    succeed(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("safeshield_rl-*.whl")
    packages = {"safeshield", "safeshield_envs", "safeshield_agents"}
    assert {f"{package}/py.typed" for package in packages} <= set(zipfile.ZipFile(wheel).namelist())

    succeed(sys.executable, "-m", "venv", "env")
    python, command = (tmp_path / "env" / "bin" / name for name in ("python", "safeshield"))
    succeed(python, "-m", "pip", "install", "--no-compile", wheel)
    installed = succeed(python, "-m", "pip", "freeze").lower()
    assert "torch" not in installed
    assert "pybullet" not in installed

    compare = "compare double-integrator --approach none,2 --policy rammer --episodes 3 --out out"
    succeed(command, *compare.split())
    assert json.loads((tmp_path / "out" / "summary.json").read_text())
    assert "Approach 2" in (tmp_path / "out" / "report.html").read_text()
    for line, extra in (("train quad", "[train]"), ("compare crazyflie", "[crazyflie]")):
        result = run(command, *line.split())
        assert result.returncode == 2
        assert extra in result.stderr
