"""A user's own model and env, as the commands of release 0.2.0 took them."""

import gymnasium as gym
import sympy as sp

from safeshield import Shield, ShieldWrapper, System, barriers, sets
from safeshield_envs import SystemEnv

x, v, u = sp.symbols("x v u")


def make_system():
    return System(
        [x, v], [u], [v, u], [x], dt=0.02, start=sets.Box([0, 0], 0.1), input_limits=(-2, 2),
        noise_bound=0.02, disturbance_gain=[0, 1], disturbance_bound=0.2,
    )  # fmt: skip


def make_env(approach, **options):
    system, walls = make_system(), barriers.box([x], -1, 1)
    env = gym.wrappers.TimeLimit(SystemEnv(system, walls, reward=x, **options), 80)
    kept = [barriers.braking(system, wall, 1.2, 0.6, alpha=8) for wall in walls]
    return ShieldWrapper(env, shield=Shield(system, kept, approach))
