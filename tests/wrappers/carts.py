"""An env in the style of other people's: a dict observation, its own starts, and a wall that moves."""

import gymnasium as gym
import numpy as np
import sympy as sp

from safeshield import Shield, System, barriers, sets

x, v, u, wall = sp.symbols("x v u wall")
DT, NOISE, WALL_SPEED = 0.02, 0.01, 0.2
SYSTEM = System(
    [x, v], [u], [v, u], [x], dt=DT, start=sets.Box([0, 0], 0.1), input_limits=(-2, 2), noise_bound=NOISE,
    disturbance_gain=[0, 1], disturbance_bound=0.1,
)  # fmt: skip


class Cart(gym.Env):
    """Starts anywhere within ±5 m, 1 m from a wall that comes towards it. Episodes differ in length."""

    action_space = gym.spaces.Box(-2, 2, (1,))
    observation_space = gym.spaces.Dict(
        {"sensor": gym.spaces.Box(-99, 99, (1,), np.float64), "goal": gym.spaces.Box(-99, 99, (1,))}
    )

    def __init__(self, length=20, wall_speed=WALL_SPEED):
        self.length, self.wall_speed = length, wall_speed

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([self.np_random.uniform(-5, 5), 0.0])
        self.wall, self.left = self.state[0] + 1, self.length + self.np_random.integers(6)
        return self._observation(), {"near": round(self.state[0], 1), "wall": {"at": self.wall}}

    def step(self, action):
        assert self.action_space.contains(action)
        push = float(action[0])
        self.state = self.state + DT * np.array([self.state[1] + DT / 2 * push, push])
        self.wall, self.left = self.wall - DT * self.wall_speed, self.left - 1
        info = {"wall": {"at": self.wall}, "clearance": self.wall - self.state[0]}
        return self._observation(), 1.0, bool(self.left == 0), False, info

    def _observation(self):
        return {"sensor": self.state[:1] + self.np_random.choice([-NOISE, NOISE]), "goal": np.float32([7])}


def make_shield(approach=2, observer="zonotope"):
    ahead = barriers.half_space([x], 1, wall, parameters={wall: 1.0}, moving={wall: WALL_SPEED})
    return Shield(SYSTEM, barriers.braking(SYSTEM, ahead, 1.0, 0.7, alpha=8), approach, observer)


def measure(observation):
    return observation["sensor"]


def on_reset(observation, info):
    return {"start": sets.Box([info["near"], 0], [0.1, 0]), "parameters": {wall: info["wall"]["at"]}}


def moving(observation, info):
    return {wall: info["wall"]["at"]}


OPTIONS = {"measure": measure, "on_reset": on_reset, "moving": moving}
