"""Tune the built-in quadrotor's barriers, starting from their present values.

python examples/tune_quad.py [GENERATIONS]
"""

import sys

import gymnasium as gym

from safeshield_agents import tune
from safeshield_agents.evaluation.catalogue import QUAD, Scenario
from safeshield_agents.policies import make_policy
from safeshield_envs.quad.model import Tuning

LIMITS = {"tilt": 1.5, "reference_thrust": 25.0}  # and 1/dt for a rate


def make_envs(values):
    """Switching noise makes the estimate jump furthest, so it gets most episodes. Uniform is the mildest."""
    return [
        gym.make_vec("ShieldedQuad-v0", count, noise=kind, disturbance=kind, tuning=values)
        for kind, count in (("switching", 40), ("adversarial", 12))
    ]


if __name__ == "__main__":
    start = Tuning()._asdict()
    result = tune(
        make_envs,
        ranges={name: (value / 4, min(4 * value, LIMITS.get(name, 50.0))) for name, value in start.items()},
        policies=[make_policy(name, Scenario(QUAD)) for name in ("bang-bang", "rammer")],
        task_policies=[make_policy("goal", Scenario(QUAD))],
        start=start,
        spread=0.07,
        task_weight=0.25,
        generations=int(sys.argv[1]) if len(sys.argv) > 1 else 40,
        report=lambda best: print(best, flush=True),
    )
    print("Result:", result)
