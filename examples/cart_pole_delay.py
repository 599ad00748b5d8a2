"""The cart-pole of cart_pole.py, when each force reaches the cart a step (40 ms) late."""

import gymnasium as gym
import numpy as np
from cart_pole import limits, system

from safeshield import Shield, ShieldWrapper
from safeshield.wrappers import DelayAction

late = system.replace(delay=1, noise_bound=0.002)


def make_env(approach="predictive", noise=lambda: np.random.uniform(-1, 1, 2)):
    """`noise()` gives the two sensors' errors, as fractions of their bound."""
    shield, env = Shield(late, limits, approach), DelayAction(gym.make("InvertedPendulum-v5"), 1)
    return ShieldWrapper(env, shield=shield, measure=lambda seen: seen[:2] + late.noise_bound * noise())


if __name__ == "__main__":
    for approach in ("none", "predictive"):
        env = make_env(approach)
        env.reset(seed=0)
        steps, assured, farthest, over = 0, 0, np.zeros(2), False
        while not over:
            _, _, fell, ended, info = env.step([3.0 if steps % 200 < 100 else -3.0])  # full force
            steps, assured, over = steps + 1, assured + info["assured"], fell or ended
            farthest = np.maximum(farthest, np.abs(env.unwrapped.data.qpos))
        print(
            f"{approach}: {steps} steps, {assured} assured, out to {farthest[0]:.2f} m, {farthest[1]:.3f} rad"
        )
