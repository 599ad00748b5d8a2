"""The cache of machine code is never the cause of a crash or of a stale answer."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import sympy as sp

import safeshield
from core.plants import cart, u, v, walls
from safeshield import Barrier, Shield, sets
from safeshield.native import cache

PROGRAM = """
import multiprocessing, sys
import library
from safeshield.native import Block, Record, kernel, routine

class Number(Record):
    value: float

@kernel
def apply(number: Number) -> None:
    number.value = library.rule(number.value)

def work(start):
    block = Block(Number, {})
    block.first.value = 9
    start.wait()
    routine(apply, {}).run(block.address)
    sys.stdout.write(f"{block.first.value} ")

context = multiprocessing.get_context("fork")
start = context.Barrier(int(sys.argv[1]))
for _ in range(start.parties):
    context.Process(target=work, args=(start,)).start()
"""
LIBRARY = """
from safeshield.native import kernel, math

@kernel
def rule(value: float) -> float:
    return {factor} * math.sqrt(value)
"""


def install(site, factor):
    """A folder with one version of the library that the program's kernel calls."""
    site.mkdir()
    (site / "library.py").write_text(LIBRARY.format(factor=factor))
    return site


def run(site, folder, processes=1):
    """The library's answer for 9 from each process, and what they said on the way."""
    settings = {"SAFESHIELD_CACHE": str(folder), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", PROGRAM, str(processes)]
    done = subprocess.run(
        command, cwd=site, env=os.environ | settings, capture_output=True, text=True, check=True
    )
    return done.stdout.split(), done.stderr


def test_the_cache_survives_a_race_a_truncated_file_and_a_new_version_of_a_callee(tmp_path):
    site, folder = install(tmp_path / "site", factor=1), tmp_path / "cache"
    answers, said = run(site, folder, processes=4)
    assert answers == ["3.0"] * 4
    assert said.count("compiling") == 1
    assert run(site, folder) == (["3.0"], "")

    (stored,) = folder.glob("safeshield_*")
    (tmp_path / "plain").touch()
    assert stored.stat().st_mode == (tmp_path / "plain").stat().st_mode  # so others can read a warmed cache
    whole = stored.read_bytes()
    stored.write_bytes(whole[: len(whole) // 2])
    assert run(site, folder)[0] == ["3.0"]
    assert len(stored.read_bytes()) > len(whole) // 2

    assert run(install(tmp_path / "upgraded", factor=2), folder)[0] == ["6.0"]


def test_nothing_is_written_to_the_install_and_an_unwritable_cache_only_warns(tmp_path):
    site, ignored = install(tmp_path / "site", factor=1), shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(safeshield.__file__).parent, site / "safeshield", ignore=ignored)
    before = sorted(site.rglob("*"))
    (tmp_path / "file").touch()
    answers, said = run(site, tmp_path / "file" / "cache")
    assert answers == ["3.0"]
    assert "Set SAFESHIELD_CACHE to a writable folder" in said
    assert sorted(site.rglob("*")) == before


def no_home(monkeypatch, folder):
    for name in ("HOME", "XDG_CACHE_HOME", "SAFESHIELD_CACHE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pwd.getpwuid", mock.Mock(side_effect=KeyError("no such uid")))


def no_home_for_a_tilde(monkeypatch, folder):
    no_home(monkeypatch, folder)
    monkeypatch.setenv("SAFESHIELD_CACHE", "~/cache")


def read_only(monkeypatch, folder):
    monkeypatch.setattr(os, "mkdir", mock.Mock(side_effect=OSError(errno.EROFS, "Read-only file system")))


def full(monkeypatch, folder):
    def write_half(path, data):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_half)


def name_taken(monkeypatch, folder):
    (folder / "name_taken" / "inside").mkdir(parents=True)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (no_home, "no home folder"),
        (no_home_for_a_tilde, "no home folder"),
        (read_only, "Read-only"),
        (full, "No space"),
        (name_taken, "directory"),
    ],
)
def test_a_folder_that_cannot_be_used_gives_a_warning_and_one_build(fault, cause, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SAFESHIELD_CACHE", str(tmp_path / "cache"))
    fault(monkeypatch, tmp_path / "cache")
    build = mock.Mock(return_value=b"code")
    with pytest.warns(UserWarning, match=f"{cause}.*Set SAFESHIELD_CACHE"):
        assert cache.fetch(fault.__name__, build) == b"code"
    assert cache.fetch(fault.__name__, build) == b"code"
    assert build.call_count == 1
    assert not [*tmp_path.rglob("*.partial"), *tmp_path.glob("~")]


def test_without_a_home_the_folder_that_the_warning_advises_is_used(monkeypatch, tmp_path):
    no_home(monkeypatch, tmp_path)
    monkeypatch.setenv("SAFESHIELD_CACHE", str(tmp_path))
    cache.fetch("advised", lambda: b"first")
    assert (tmp_path / "advised").read_bytes().endswith(b"first")


def test_a_file_system_without_locks_still_caches(monkeypatch, tmp_path):
    monkeypatch.setenv("SAFESHIELD_CACHE", str(tmp_path))
    monkeypatch.setattr("fcntl.flock", mock.Mock(side_effect=OSError(errno.ENOLCK, "No locks available")))
    assert cache.fetch("unlocked", lambda: b"first") == b"first"
    assert cache.fetch("unlocked", lambda: b"second") == b"first"


def test_a_change_in_the_last_digits_of_a_barrier_gets_new_code():
    for limit in (1.0, 1.0 + 2**-50):
        assert Shield(cart(), Barrier(limit - v)).barrier_values([0, 1]) == pytest.approx(
            limit - 1, rel=1e-9, abs=0
        )


def test_changed_dynamics_get_new_code():
    for gain in (1, 2):
        system = cart(dynamics=[v, gain * u], start=sets.Box([0, 0], 0), disturbance_bound=0)
        shield = Shield(system, Barrier(1.0 - v))
        shield.observe([0])
        shield.filter([0.25])
        assert shield.observe([float("nan")])[1] == pytest.approx(gain * 0.25 * 0.02)


def test_new_numbers_compile_nothing(capsys):
    mass = sp.Symbol("mass", positive=True)

    def speed_after_a_push(kilograms, **changes):
        system = cart(dynamics=[v, u / mass], parameters={mass: kilograms}, **changes)
        shield = Shield(system, [wall.with_values(offset=kilograms) for wall in walls(system)])
        shield.observe([0])
        shield.filter([0.5])
        return shield.observe([float("nan")])[1]

    assert speed_after_a_push(2.0) == pytest.approx(0.5 / 2.0 * 0.02)
    capsys.readouterr()
    changes = {"dt": 0.01, "noise_bound": 0.03, "disturbance_bound": 0.1, "input_limits": (-3, 3)}
    assert speed_after_a_push(2.5 + os.getpid() * 1e-12, **changes) == pytest.approx(
        0.5 / 2.5 * 0.01, rel=1e-5
    )
    assert capsys.readouterr().err == ""
