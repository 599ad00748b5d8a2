"""Gaussian noise: its bound against SciPy, and hostile episodes against the stated risk."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import binom, norm

from safeshield import BoundsWarning, Gaussian, Status


@pytest.mark.parametrize("risk", [0.2, 0.01, 1e-9])
def test_the_tails_of_every_noisy_reading_add_up_to_the_risk(risk):
    std = np.array([0.01, 2.0, 0.0])
    bound = Gaussian(std, risk, steps=500).bound(3)
    assert 501 * (2 * norm.sf(bound[:2], scale=std[:2])).sum() == pytest.approx(risk, rel=1e-6)
    assert bound[2] == 0


@pytest.mark.parametrize("env_id", ["ShieldedDoubleIntegrator-v0", "ShieldedDoubleIntegrator-v1"])
def test_only_episodes_that_pass_the_bound_alarm_or_crash_and_they_are_as_rare_as_the_risk(env_id):
    count, steps, risk = 1000, 150, 0.2
    noise = Gaussian(0.005, risk, steps)
    options = {"noise": "gaussian", "noise_bound": noise, "disturbance": "adversarial"}
    envs, raw = (
        gym.make_vec(name, count, **options) for name in (env_id, "SafeObsDoubleIntegrator-v0")
    )  # Equal seeds give equal noise, and the raw env shows it.
    envs.reset(seed=0)
    errors, failed = [raw.reset(seed=0)[0][:, 0] - raw.states[:, 0]], np.zeros(count, bool)
    with warnings.catch_warnings(action="ignore", category=BoundsWarning):
        for _ in range(steps):
            info = envs.step(np.ones((count, 1)))[4]
            failed |= (info["cost"] > 0) | ~info["certified"]
            errors.append(raw.step(np.zeros((count, 1)))[0][:, 0] - raw.states[:, 0])
    passed = (np.abs(errors) > noise.bound(1)).any(axis=0)
    low, high = binom.interval(0.999, count, 1 - (1 - risk / (steps + 1)) ** (steps + 1))
    assert low <= passed.sum() <= high
    assert failed.sum() <= risk * count
    assert failed.any() or env_id.endswith("v0")  # Only the membership observer is keen enough to notice.
    assert not (failed & ~passed).any()
    assert np.median(info["clearance"]) < 0.2  # It did reach the wall.


def test_nothing_is_claimed_after_the_stated_steps():
    env = gym.make("ShieldedDoubleIntegrator-v0", noise="gaussian", noise_bound=Gaussian(0.005, 0.01, 3))
    env.reset(seed=0)
    statuses = [env.step([0.0])[4]["status"] for _ in range(4)]
    assert statuses == [Status.CERTIFIED] * 3 + [Status.NO_CLAIM]
    assert env.get_wrapper_attr("shield").risk == 0.01
