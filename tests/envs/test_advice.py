"""To follow the advice of an env's or a wrapper's error or warning ends it."""

import re
import warnings

import gymnasium as gym
import numpy as np
import pytest

from safeshield import Shield, ShieldWrapper, VectorShieldWrapper, sets
from safeshield_agents.cli import main
from safeshield_envs import Batch, SystemEnv
from wrappers.carts import OPTIONS, SYSTEM, Cart, make_shield, wall, x

RAW, SHIELDED = "SafeObsDoubleIntegrator-v0", "ShieldedDoubleIntegrator-v0"
FAR = {"state": [1.0, 0.0]}
THERE = sets.Box([1, 0], 0.1)


def own_shield(env, **changes):
    raw = env.unwrapped
    return ShieldWrapper(env, shield=Shield(raw.system.replace(**changes), raw.barriers))


def cart_with(limit):
    shield = Shield(SYSTEM.replace(input_limits=(-limit, limit)), make_shield().barriers)
    return ShieldWrapper(Cart(), shield=shield, **OPTIONS)


def rescaled(env):
    return gym.wrappers.RescaleAction(env, np.float32([0]), np.float32([5]))


def shielded(**options):
    return lambda: gym.make(SHIELDED, **options)


CASES = {  # the advice: what gets it, and what follows it
    "within the action space": (lambda: cart_with(3), lambda: cart_with(2)),
    "on env.unwrapped.system": (
        lambda: own_shield(gym.make(RAW), dt=0.01),
        lambda: own_shield(gym.make(RAW)),
    ),
    "wrappers outside": (
        lambda: ShieldWrapper(rescaled(gym.make(RAW))),
        lambda: rescaled(ShieldWrapper(gym.make(RAW))),
    ),
    "env's own system": (
        lambda: own_shield(gym.make(RAW, delay=1), delay=0),
        lambda: own_shield(gym.make(RAW, delay=1)),
    ),
    "to a built-in env": (
        lambda: gym.make(RAW).reset(options=FAR),
        lambda: gym.make(RAW, start=THERE).reset(options=FAR),
    ),
    "System of your own": (
        lambda: SystemEnv(SYSTEM, x <= 2).reset(options=FAR),
        lambda: SystemEnv(SYSTEM.replace(start=THERE), x <= 2).reset(options=FAR),
    ),
    "task_parameters={wall": (
        lambda: SystemEnv(SYSTEM, x <= 2, reward=wall),
        lambda: SystemEnv(SYSTEM, x <= 2, reward=wall, task_parameters={wall: 1}),
    ),
    "use noise_scale": (
        lambda: gym.make(RAW, noise=lambda *_: 2).reset(),
        lambda: gym.make(RAW, noise=lambda *_: 1, noise_scale=2).reset(),
    ),
    'vectorization_mode="sync"': (
        lambda: gym.make_vec(RAW, 2).set_attr("goal", [0.5, 1.0]),
        lambda: gym.make_vec(RAW, 2, vectorization_mode="sync").set_attr("goal", [0.5, 1.0]),
    ),
    "such as VectorShieldWrapper": (
        lambda: Batch(gym.make(SHIELDED, observation="both")),
        lambda: VectorShieldWrapper(Batch(gym.make(RAW)), observation="both"),
    ),
    "batch of the raw env": (
        lambda: VectorShieldWrapper(gym.make_vec(SHIELDED, 2)),
        lambda: VectorShieldWrapper(gym.make_vec(RAW, 2)),
    ),
    "SyncVectorEnv": (lambda: Batch(Cart()), lambda: gym.vector.SyncVectorEnv([Cart])),
    "uses 50. Pass that": (shielded(tuning={"alpha": 80}), shielded(tuning={"alpha": 50})),
    "lower noise_bound": (
        shielded(disturbance_bound=0.8),
        shielded(disturbance_bound=0.8, noise_bound=0.002),
    ),
    'try observer="membership"': (
        shielded(noise_bound=0.04),
        shielded(noise_bound=0.04, observer="membership"),
    ),
    "shorten dt": (shielded(dt=0.2), shielded(dt=0.02)),
    "move the walls apart": (shielded(wall=0.3), shielded(wall=3.0)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("advice", CASES)
def test_the_advice_works(advice):
    mistake, mended = CASES[advice]
    with pytest.raises((ValueError, UserWarning), match=re.escape(advice)):
        mistake()
    mended()


def test_the_quadrotor_is_advised_neither_the_approach_that_refuses_it_nor_the_observer_that_it_has():
    with pytest.warns(UserWarning, match="Other ways are higher limits or lower bounds"):
        gym.make("ShieldedQuad-v1", torque_limit=1)


def test_the_advised_calibration_gives_bounds_that_the_crazyflie_takes(tmp_path):
    options = {"command_lag": 0.25, "acceleration_limit": 5.0}
    with pytest.warns(UserWarning, match="needs a new bound") as said:
        env = gym.make("SafeObsCrazyflie-v0", log=tmp_path / "a.csv", terminate_on_violation=False, **options)
    with env:
        env.reset(seed=0)
        for step in range(150):
            env.step(np.full(3, (-1.0) ** (step // 15)))
    command = re.search("`safeshield (.*)`", str(said[0].message))[1].split()
    command[command.index("PATH")] = str(tmp_path / "a.csv")
    assert main([*command, "--out", str(tmp_path / "out")]) == 0
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", ".*gentle flight")  # Three seconds are too few.
        gym.make("SafeObsCrazyflie-v0", bounds=tmp_path / "out/bounds.json", **options).close()
