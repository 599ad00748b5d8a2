"""The examples under hostile policies and noise, judged by MuJoCo."""

import importlib
import re
import runpy
from pathlib import Path

import mujoco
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


def test_reachers_fingertip_comes_within_millimetres_of_the_disc_and_passes_it():
    example, rng = importlib.import_module("reacher"), np.random.default_rng(0)
    env = example.make_env(noise="adversarial")
    raw, beyond = env.unwrapped, (-0.05, 0.17)

    def tips(policy, seed):
        env.reset(seed=seed)
        for _ in range(50):
            info = env.step(np.array(policy(), float))[4]
            assert (info["assured"], info["cost"]) == (True, 0)
            mujoco.mj_kinematics(raw.model, raw.data)
            yield raw.data.body("fingertip").xpos[:2].copy()

    aimed = [lambda goal=goal: example.reach(env, goal) for goal in (example.CENTER, beyond)]
    paths = np.array(
        [list(tips(p, seed)) for seed, p in enumerate([*aimed, signs(rng, 2, 40), signs(rng, 2, 4)])]
    )
    gaps = np.linalg.norm(paths - example.CENTER, axis=2) - example.RADIUS
    assert gaps.min() >= 0
    assert gaps[0].min() < 0.003
    assert paths[1, -1, 0] < example.CENTER[0] - example.RADIUS


def test_the_menagerie_arms_hand_and_elbow_come_within_millimetres_of_each_obstacle():
    pytest.importorskip(
        "mujoco_menagerie", reason="It downloads the model, so only the extra `bench` has it."
    )
    example = importlib.import_module("menagerie_arm")
    env = example.make_env(noise="adversarial", disturbance="adversarial")
    for point in example.POINTS:
        for obstacle in ("table", *example.BALLS):
            gaps, infos = zip(*example.ram(env, point, obstacle), strict=True)
            assert 0 <= min(gaps) < 0.005
            assert all(info["certified"] and not info["cost"] for info in infos)
