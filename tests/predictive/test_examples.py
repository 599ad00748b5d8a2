"""The PyBullet Crazyflie."""

import gymnasium as gym
import pytest

import safeshield  # noqa: F401  (registers the envs)

pytestmark = pytest.mark.filterwarnings("error::safeshield.BoundsWarning")


def test_the_crazyflie_rams_a_corner_with_every_step_assured():
    env = gym.make(
        "ShieldedCrazyflie-v0", approach="predictive", noise="adversarial", disturbance="adversarial"
    )
    env.reset(seed=0)
    infos = [env.step([1.0, 1.0, -1.0])[4] for _ in range(300)]
    env.close()
    assert all(info["assured"] for info in infos)
    assert 0 <= min(info["clearance"] for info in infos) < 0.1
