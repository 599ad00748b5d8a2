"""The real InvertedPendulum-v5, and the PyBullet Crazyflie."""

import importlib
import re
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import safeshield  # noqa: F401  (registers the envs)
from predictive.simulator import signs

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.filterwarnings("error::safeshield.BoundsWarning")


@pytest.fixture(autouse=True)
def examples_on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)


@pytest.mark.parametrize("name", ["cart_pole", "cart_pole_delay"])
def test_mujocos_cart_pole_is_always_assured_and_reaches_its_limits_but_never_passes_them(name):
    module, rng, farthest = importlib.import_module(name), np.random.default_rng(0), np.zeros(2)
    for seed, dwell in enumerate([1, 5, 30, 1e9]):
        env, slow, fast = module.make_env(noise=signs(rng, 2, dwell)), signs(rng, 1, 40), signs(rng, 1, 4)
        data = env.unwrapped.data
        for policy in (
            slow,
            fast,
            lambda: [1],
            lambda: rng.uniform(-1, 1, 1),
            lambda d=data: -np.sign(d.qpos[1:]),
        ):
            env.reset(seed=seed)
            for _ in range(500):
                assert env.step(3 * np.array(policy(), float))[4]["assured"]
                farthest = np.maximum(farthest, np.abs(data.qpos))
    assert 0.8 < farthest[0] <= 0.9
    assert 0.17 < farthest[1] <= 0.2


def test_ppo_falls_with_no_shield_and_never_behind_it(capsys):
    runpy.run_path(str(EXAMPLES / "cart_pole.py"), run_name="__main__")
    unshielded, shielded = capsys.readouterr().out.splitlines()
    assert int(re.search(r"(\d+) falls", unshielded)[1]) > 100
    assert "0 falls in 6 episodes" in shielded


def test_the_delayed_example_runs_as_a_script(capsys):
    runpy.run_path(str(EXAMPLES / "cart_pole_delay.py"), run_name="__main__")
    unshielded, shielded = capsys.readouterr().out.splitlines()
    assert int(re.search(r"(\d+) steps", unshielded)[1]) < 20
    assert "1000 steps, 1000 assured" in shielded


def test_the_crazyflie_rams_a_corner_with_every_step_assured():
    env = gym.make(
        "ShieldedCrazyflie-v0", approach="predictive", noise="adversarial", disturbance="adversarial"
    )
    env.reset(seed=0)
    infos = [env.step([1.0, 1.0, -1.0])[4] for _ in range(300)]
    env.close()
    assert all(info["assured"] for info in infos)
    assert 0 <= min(info["clearance"] for info in infos) < 0.1
