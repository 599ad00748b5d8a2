"""Drive Gymnasium's MountainCar-v0, with its three actions, to the goal without touching the left wall."""

import gymnasium as gym
import sympy as sp

from safeshield import Shield, ShieldWrapper, System, barriers, sets

WALL, TOP_SPEED = -1.2, 0.07  # The env stops the car at the first, and clips its speed to the second.

x, speed, push = sp.symbols("x speed push")
system = System(
    [x, speed], [push], [speed, 0.001 * push - 0.0025 * sp.cos(3 * x)], [x, speed],
    dt=1, integrator="semi-implicit", start=sets.Box([-0.5, 0], [0.1, 0]), input_choices=[[-1], [0], [1]],
    noise_bound=[0.002, 0.0002],
)  # fmt: skip
limits = [barriers.half_space([x], -1, -WALL), *barriers.box([speed], -TOP_SPEED, TOP_SPEED)]


class Touches(gym.Wrapper):
    def step(self, action):
        seen, reward, arrived, truncated, _ = self.env.step(action)
        clearance = float(self.unwrapped.state[0]) - WALL
        info = {"cost": float(clearance <= 0), "clearance": clearance, "is_success": arrived}
        return seen, reward, arrived, truncated, info


def make_env(approach="predictive", error=None):
    """`error()` gives the two sensors' errors, as fractions of their bounds. By default they are uniform."""
    env = Touches(gym.make("MountainCar-v0"))
    error = error or (lambda: env.np_random.uniform(-1, 1, 2))
    shield = Shield(system, limits, approach, observer="membership")
    return ShieldWrapper(env, shield=shield, measure=lambda seen: seen + system.noise_bound * error())


if __name__ == "__main__":
    for approach in ("none", "predictive"):
        env, touches, arrivals = make_env(approach), 0, 0
        for seed in range(6):
            estimate, over = env.reset(seed=seed)[0], False
            while not over:
                estimate, _, arrived, truncated, info = env.step(2 if estimate[1] > 0 else 0)  # push along
                touches += int(info["cost"])
                over = arrived or truncated
            arrivals += arrived
        print(f"{approach}: {arrivals} of 6 episodes reached the goal, with {touches} touches of the wall")
