"""`python -m benchmarks.containment` flies 10⁸ hostile steps on the `-v1` ids, in some minutes.

At each, the true state must lie in the error set's box and polygons, and the alarm must be off.
"""

import sys

import gymnasium as gym
import numpy as np

from benchmarks.flown_sets import NOISES, alarmed, escaped, hostile_tally
from safeshield_envs.policies import HOSTILE, Layout, named_policy


def crazyflie_tally(episodes: int) -> np.ndarray:
    """As `hostile_tally`, in PyBullet, with `episodes` for each hostile policy and noise."""
    tally = np.zeros(3, int)
    for noise in NOISES:
        with gym.make("ShieldedCrazyflie-v1", noise=noise, disturbance=noise) as env:
            fleet = env.get_wrapper_attr("shield").fleet
            policies = [named_policy(name, Layout.of(env)) for name in HOSTILE]
            for seed, policy in enumerate(episodes * policies):
                policy.reset([seed])
                (observation, _), ended = env.reset(seed=seed), False
                while not ended:
                    observation, _, terminated, truncated, _ = env.step(policy(observation[None])[0])
                    state, ended = env.get_wrapper_attr("state")[None, :6], terminated or truncated
                    tally += 1, escaped(fleet, state)[0], alarmed(fleet)[0]
    return tally


if __name__ == "__main__":
    print("| Env | Steps | Escapes | Alarms |\n|---|---|---|---|")
    failures = 0
    for name, count in (
        ("Crazyflie", lambda: crazyflie_tally(8)),
        ("Quadrotor", lambda: hostile_tally("Quad", 500, rounds=2)),
        ("Double integrator", lambda: hostile_tally("DoubleIntegrator", 500, rounds=25)),
    ):
        steps, escapes, alarms = count()
        print(f"| {name} | {steps:,} | {escapes:,} | {alarms:,} |", flush=True)
        failures += escapes + alarms
    sys.exit(int(failures > 0))
