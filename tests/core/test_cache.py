"""The cache of machine code is never the cause of a crash or of a stale answer."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import sympy as sp

import safeshield
from core.plants import cart, u, v, walls
from safeshield import Barrier, Shield, sets

PROGRAM = """
import multiprocessing, sys
from safeshield.native import Block, Floats, Record, array, kernel, routine
from safeshield.observers import ellipsoid

class Square(Record):
    factor: Floats = array(1, 1)
    covariance: Floats = array(1, 1)

@kernel
def root(square: Square) -> None:
    ellipsoid.factorise(square.covariance, square.factor)

def work(start):
    block = Block(Square, {})
    block.first.covariance[:] = 9
    start.wait()
    routine(root, {}).run(block.address)
    sys.stdout.write(f"{block.first.factor.item()} ")

context = multiprocessing.get_context("fork")
start = context.Barrier(int(sys.argv[1]))
for _ in range(start.parties):
    context.Process(target=work, args=(start,)).start()
"""


@pytest.fixture
def install(tmp_path):
    """A copy of the package, which `run` imports in place of the real one."""
    source, ignored = Path(safeshield.__file__).parent, shutil.ignore_patterns("__pycache__")
    return shutil.copytree(source, tmp_path / "site" / "safeshield", ignore=ignored)


def run(install, cache, processes=1):
    """The square root of 9 from each process, and what they said on the way."""
    settings = {"SAFESHIELD_CACHE": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", PROGRAM, str(processes)]
    done = subprocess.run(
        command, cwd=install.parent, env=os.environ | settings, capture_output=True, text=True, check=True
    )
    return done.stdout.split(), done.stderr


def test_the_cache_survives_a_race_a_truncated_file_and_an_upgrade(install, tmp_path):
    cache = tmp_path / "cache"
    answers, said = run(install, cache, processes=4)
    assert answers == ["3.0"] * 4
    assert said.count("compiling") == 1
    assert run(install, cache) == (["3.0"], "")

    (stored,) = cache.glob("safeshield_*")
    (tmp_path / "plain").touch()
    assert stored.stat().st_mode == (tmp_path / "plain").stat().st_mode  # so others can read a warmed cache
    whole = stored.read_bytes()
    stored.write_bytes(whole[: len(whole) // 2])
    assert run(install, cache)[0] == ["3.0"]
    assert len(stored.read_bytes()) > len(whole) // 2

    source = install / "observers" / "ellipsoid.py"
    source.write_text(source.read_text().replace("math.sqrt(", "2 * math.sqrt("))
    assert run(install, cache)[0] == ["6.0"]


def test_nothing_is_written_to_the_install_and_an_unwritable_cache_only_warns(install, tmp_path):
    before = sorted(install.rglob("*"))
    (tmp_path / "file").touch()
    answers, said = run(install, tmp_path / "file" / "cache")
    assert answers == ["3.0"]
    assert "Set SAFESHIELD_CACHE to a writable folder" in said
    assert sorted(install.rglob("*")) == before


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
