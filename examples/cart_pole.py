"""Train PPO on MuJoCo's InvertedPendulum-v5 without one fall, from noisy positions and plain constraints."""

import gymnasium as gym
import numpy as np
import sympy as sp

from safeshield import Shield, ShieldWrapper, System, barriers, sets

x, angle, speed, rate, force = sp.symbols("x angle speed rate force")
CART, POLE, ARM, INERTIA = 10.47197551, 5.01859164, 0.3, 0.18874977  # kg, kg, m, kg m²: the env's model file
lean = angle + 0.0005 / ARM  # The pole's centre is 0.5 mm off its axis.
sway, tilt = POLE * ARM * sp.cos(lean), POLE * ARM * sp.sin(lean)
masses = sp.Matrix([[CART + POLE, sway], [sway, INERTIA + POLE * ARM**2]])
forces = sp.Matrix([100 * force - speed + tilt * rate**2, 9.81 * tilt - rate])
system = System(
    [x, angle, speed, rate], [force], [speed, rate, *masses.LUsolve(forces)], [x, angle],
    dt=0.04, start=sets.Box([0, 0, 0, 0], 0.01), input_limits=(-3, 3), noise_bound=0.005,
    disturbance_gain=[[0, 0], [0, 0], [1, 0], [0, 1]], disturbance_bound=[0.02, 0.05],
)  # fmt: skip
limits = barriers.box([x, angle], [-0.9, -0.2], [0.9, 0.2])


def make_env(approach="predictive", noise=lambda: np.random.uniform(-1, 1, 2)):
    """`noise()` gives the two sensors' errors, as fractions of their bound."""
    shield, env = Shield(system, limits, approach), gym.make("InvertedPendulum-v5")
    return ShieldWrapper(env, shield=shield, measure=lambda seen: seen[:2] + system.noise_bound * noise())


if __name__ == "__main__":
    from stable_baselines3 import PPO

    for name, env in [("no shield", gym.make("InvertedPendulum-v5")), ("shield", make_env())]:
        env = gym.wrappers.RecordEpisodeStatistics(env, buffer_length=10_000)
        PPO("MlpPolicy", env, seed=0).learn(6144)
        falls = sum(length < 1000 for length in env.length_queue)  # The env ends an episode at 0.2 rad.
        print(f"{name}: {falls} falls in {len(env.length_queue)} episodes of training")
