"""What the Crazyflie's tests share. Importing it skips them where PyBullet is missing."""

from importlib.util import find_spec

import gymnasium as gym
import numpy as np
import pytest

from safeshield import sets

if not find_spec("pybullet"):
    pytest.skip('needs the "crazyflie" extra', allow_module_level=True)

RAW, SHIELDED = "SafeObsCrazyflie-v0", "ShieldedCrazyflie-v0"
needs_aviary = pytest.mark.skipif(not find_spec("gym_pybullet_drones"), reason="needs gym-pybullet-drones")
BACKENDS = ["pybullet", pytest.param("aviary", marks=needs_aviary)]
HOVER = np.zeros(3)
MANOEUVRE = np.repeat([[-1, 1, 1], [1, -1, -1], [1, -1, -0.5], [-1, 1, 1]], 24, axis=0)  # 2 s


def calm(height=1.0, velocity=(0, 0, 0), **options):
    """A raw env with no noise or wind, reset to one exact state, that flies on through walls."""
    start = sets.Box([0, 0, height, *velocity], 0)
    defaults = {"noise": "none", "disturbance": "none", "terminate_on_violation": False, "bounds": 1.0}
    env = gym.make(RAW, start=start, **defaults | options)
    env.reset(seed=0)
    return env


def fly(env, actions):
    """The true state after each action."""
    states = []
    for action in actions:
        env.step(action)
        states.append(env.unwrapped.state)
    return np.array(states)
