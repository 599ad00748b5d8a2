"""Keep Gymnasium's own Pendulum-v1 within 0.25 rad of upright, from a noisy reading of the angle alone.

Pendulum-v1 takes semi-implicit Euler steps. In terms of `lag` = angle − speed·dt/2, such a step is exactly
that of a double integrator whose acceleration, 15·sin(angle) + 3·torque, is held for the period. The model
lets that sine vary, so the difference is declared as a disturbance. The angle moves by at most
dt·|speed| + 21·dt²/8 within a period, which makes it at most 0.75·|speed| + 0.1. The env clips the speed at
8 rad/s, which cannot be reached from inside the barriers.
"""

import gymnasium as gym
import numpy as np
import sympy as sp

from safeshield import Shield, ShieldWrapper, System, barriers, sets

DT, LIMIT, NOISE = 0.05, 0.25, 0.005  # s, rad, rad
START = {"x_init": 0.05, "y_init": 0.05}  # Pendulum-v1's own options: rad, rad/s

lag, speed, torque = sp.symbols("lag speed torque")
angle = lag + speed * DT / 2
system = System(
    states=[lag, speed],
    inputs=[torque],
    dynamics=[speed, 15 * sp.sin(angle) + 3 * torque],
    measurement=[angle],
    dt=DT,
    start=sets.Box([0, 0], [0.052, 0.05]),
    input_limits=(-2, 2),
    noise_bound=NOISE,
    disturbance_gain=[[0, 0], [0.75 * speed, 0.1]],
    disturbance_bound=[1, 1],
)
# These keep lag and lag + speed/4 within the limit, and the angle lies between the two.
upright = [
    barriers.high_order(system, side, rates=4, alpha=10) for side in barriers.box([lag], -LIMIT, LIMIT)
]


def make_env(noise, approach=2):
    """`noise()` gives the sensor's error, as a fraction of NOISE."""
    env = gym.wrappers.TransformObservation(
        gym.make("Pendulum-v1"),
        lambda seen: np.array([np.arctan2(seen[1], seen[0], dtype=float) + NOISE * noise()]),
        gym.spaces.Box(-4, 4, (1,), np.float64),
    )
    return ShieldWrapper(env, shield=Shield(system, upright, approach))


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for approach in ("none", 2):
        env = make_env(lambda: rng.uniform(-1, 1), approach)
        env.reset(seed=0, options=START)
        steps = certified = 0
        while steps < 200 and abs(env.unwrapped.state[0]) <= LIMIT:
            steps += 1
            certified += env.step([2.0])[-1]["certified"]  # full torque, to topple it
        reached = env.unwrapped.state[0]
        print(f"approach {approach}: {reached:.2f} rad after {steps} steps, {certified} certified")
