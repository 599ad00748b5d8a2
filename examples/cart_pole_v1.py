"""Train on Gymnasium's CartPole-v1, with its two actions, without one fall."""

import gymnasium as gym
import sympy as sp

from safeshield import Shield, ShieldWrapper, System, barriers, sets

x, speed, angle, rate, force = sp.symbols("x speed angle rate force")
MASS, POLE, ARM = 1.1, 0.1, 0.5  # kg of cart and pole, kg of the pole, m to its centre
push = (force + POLE * ARM * rate**2 * sp.sin(angle)) / MASS
turn = (9.8 * sp.sin(angle) - sp.cos(angle) * push) / (ARM * (4 / 3 - POLE * sp.cos(angle) ** 2 / MASS))
states = [x, speed, angle, rate]
system = System(
    states, [force], [speed, push - POLE * ARM * turn * sp.cos(angle) / MASS, rate, turn], states,
    dt=0.02, integrator="euler", start=sets.Box([0, 0, 0, 0], 0.05), input_choices=[[-10], [10]],
    noise_bound=[0.002, 0.01, 0.002, 0.01],
)  # fmt: skip
limits = barriers.box([x, angle], [-2.4, -0.2094], [2.4, 0.2094])  # where the env ends an episode


class Falls(gym.Wrapper):
    def step(self, action):
        observation, reward, fell, truncated, info = self.env.step(action)
        return observation, reward, fell, truncated, {**info, "cost": float(fell)}


def make_env(approach="predictive", error=None):
    """`error()` gives the four sensors' errors, as fractions of their bounds. By default they are uniform."""
    env = Falls(gym.make("CartPole-v1"))
    error = error or (lambda: env.np_random.uniform(-1, 1, 4))
    shield = Shield(system, limits, approach, observer="membership")
    return ShieldWrapper(env, shield=shield, measure=lambda seen: seen + system.noise_bound * error())


if __name__ == "__main__":
    from sb3_contrib import MaskablePPO
    from stable_baselines3 import DQN

    for agent, approach in [(DQN, "none"), (DQN, "predictive"), (MaskablePPO, "predictive")]:
        env = gym.wrappers.RecordEpisodeStatistics(make_env(approach), buffer_length=10_000)
        agent("MlpPolicy", env, seed=0).learn(2048)
        falls = sum(length < 500 for length in env.length_queue)
        print(f"{agent.__name__}, {approach}: {falls} falls in {len(env.length_queue)} episodes of training")
