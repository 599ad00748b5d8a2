"""Tune the built-in quadrotor's barriers for the membership observer, starting from their present values.

python examples/tune_quad.py [GENERATIONS] [NOISE]

NOISE multiplies the paper's noise bounds. Pass the values that it finds to the env, as `tuning=`.
"""

import sys

import gymnasium as gym
import numpy as np

from safeshield_agents import tune
from safeshield_envs.quad.model import TUNINGS

GENERATIONS = int(sys.argv[1]) if len(sys.argv) > 1 else 24
NOISE_BOUND = (float(sys.argv[2]) if len(sys.argv) > 2 else 1) * np.array([0.05, 0.05, np.radians(5)])
LIMITS = {"tilt": 1.5, "reference_thrust": 25.0}  # and 1/dt for a rate
BATCHES = (
    ("switching", "switching", 8),  # A small first batch weeds out bad candidates.
    ("switching", "switching", 24),  # This makes the estimate jump furthest,
    ("adversarial", "adversarial", 12),  # this brings the vehicle closest,
    ("none", "adversarial", 8),  # and a noiseless sensor gives the widest sets.
)


def make_envs(values):
    options = {"noise_bound": NOISE_BOUND, "tuning": values}
    return [
        gym.make_vec("ShieldedQuad-v1", count, noise=noise, disturbance=disturbance, **options)
        for noise, disturbance, count in BATCHES
    ]


if __name__ == "__main__":
    start = TUNINGS["membership"]._asdict()
    result = tune(
        make_envs,
        ranges={name: (value / 4, min(4 * value, LIMITS.get(name, 50.0))) for name, value in start.items()},
        policies=["bang-bang", "rammer"],
        task_policies=["goal"],
        start=start,
        spread=0.1,
        task_weight=0.25,
        generations=GENERATIONS,
        most_steps=170_000 * GENERATIONS,  # A generation near the optimum takes three times its share.
        report=lambda best: print(best, flush=True),
    )
    print("Result:", result)
