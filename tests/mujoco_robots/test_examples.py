"""The examples under hostile policies and noise, judged by MuJoCo."""

import importlib
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from predictive.simulator import signs

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.filterwarnings("error::safeshield.BoundsWarning")


@pytest.fixture(autouse=True)
def examples_on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)


@pytest.mark.parametrize(
    "options", [{"noise": "adversarial"}, {"noise": "switching", "noise_bound": 0.002, "delay": 1}]
)
def test_the_cart_pole_is_always_assured_and_reaches_its_limits_but_never_passes_them(options):
    env, rng = importlib.import_module("cart_pole").make_env(**options), np.random.default_rng(0)
    data, farthest = env.unwrapped.data, np.zeros(2)
    policies = signs(rng, 1, 40), signs(rng, 1, 4), lambda: [1], lambda: -np.sign(data.qpos[1:])
    for seed, policy in enumerate(policies * 2):
        env.reset(seed=seed)
        for _ in range(500):
            info = env.step(3 * np.array(policy(), float))[4]
            assert info["assured"]
            assert 0 <= info["clearance"] <= ([0.9, 0.2] - np.abs(data.qpos)).min() + 1e-12
            farthest = np.maximum(farthest, np.abs(data.qpos))
    assert 0.85 < farthest[0] <= 0.9
    assert 0.19 < farthest[1] <= 0.2


def test_ppo_falls_with_no_shield_and_never_behind_it(capsys):
    runpy.run_path(str(EXAMPLES / "cart_pole.py"), run_name="__main__")
    unshielded, shielded = capsys.readouterr().out.splitlines()
    assert int(re.search(r"(\d+) falls", unshielded)[1]) > 100
    assert "0 falls in 6 episodes" in shielded
