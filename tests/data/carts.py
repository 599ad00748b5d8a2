"""A cart with a known noise and disturbance. Its episodes are integrated in closed form."""

import numpy as np
import sympy as sp

from safeshield import Shield, ShieldWrapper, System, barriers, sets
from safeshield_envs import SystemEnv

DT, NOISE, PUSH = 0.02, 0.02, 0.2
x, v, force, mass = sp.symbols("x v force mass")


def system(**changes):
    """The manual's cart, which shares its compiled code, with no bounds."""
    declared = {
        "parameters": {mass: 2.0},
        "dt": DT,
        "start": sets.Box([0, 0], 0.1),
        "input_limits": (-4, 4),
        "disturbance_gain": [0, 1],
    }
    return System([x, v], [force], [v, force / mass], [x], **declared | changes)


def shield(cart, **options):
    walls = [barriers.braking(cart, wall, deceleration=1.2, alpha=8) for wall in barriers.box([x], -2, 2)]
    return Shield(cart, walls, **options)


def known():
    return shield(system(noise_bound=NOISE, disturbance_bound=PUSH))


def make_env(approach):
    made = shield(known().system, approach=approach)
    return ShieldWrapper(SystemEnv(made.system, barriers.box([x], -2, 2), reward=x), shield=made)


def episode(seed, steps=100, pieces=1, true_mass=2.0, delay=0, noise=NOISE, push=PUSH):
    """The disturbance is ±`push`, and may switch `pieces` times a period."""
    rng = np.random.default_rng(seed)
    inputs = np.repeat(rng.choice([-4.0, 4.0], steps), 5)[: steps + 1]
    arriving = np.append(np.zeros(delay), inputs)[:steps]
    accelerations = np.repeat(arriving, pieces) / true_mass + push * rng.choice([-1, 1], steps * pieces)
    speeds = np.append(0, np.cumsum(accelerations)) * DT / pieces
    positions = np.append(0, np.cumsum(speeds[1:] + speeds[:-1])) * DT / pieces / 2
    states = np.column_stack([positions, speeds])[::pieces]
    readings = states[:, :1] + rng.uniform(-noise, noise, (steps + 1, 1))
    return {"states": states, "inputs": inputs[:, None], "measurements": readings}


def episodes(count=20, **options):
    return [episode(seed, **options) for seed in range(count)]
