"""Keep Gymnasium's own Pendulum-v1 within 0.25 rad of upright, from a noisy reading of the angle alone."""

import gymnasium as gym
import numpy as np
import sympy as sp

from safeshield import Shield, ShieldWrapper, System, barriers, sets

LIMIT, NOISE = 0.25, 0.005  # rad
START = {"x_init": 0.05, "y_init": 0.05}  # Pendulum-v1's own options: rad, rad/s

angle, speed, torque = sp.symbols("angle speed torque")
system = System(
    states=[angle, speed],
    inputs=[torque],
    dynamics=[speed, 15 * sp.sin(angle) + 3 * torque],
    measurement=[angle],
    dt=0.05,
    start=sets.Box([0, 0], 0.05),
    input_limits=(-2, 2),
    noise_bound=NOISE + 1e-6,  # the env's observation is rounded to float32
    angles=[angle],
    integrator="semi-implicit",
)
upright = [barriers.high_order(system, side, 4, alpha=10) for side in barriers.box([angle], -LIMIT, LIMIT)]


def make_env(approach=2, noise=lambda: np.random.uniform(-1, 1)):
    """`noise()` gives the sensor's error, as a fraction of NOISE."""
    return ShieldWrapper(
        gym.make("Pendulum-v1"),
        shield=Shield(system, upright, approach),
        measure=lambda seen: np.arctan2(seen[1], seen[0], dtype=float) + NOISE * noise(),
    )


if __name__ == "__main__":
    for approach in ("none", 2):
        env = make_env(approach)
        env.reset(seed=0, options=START)
        steps = certified = 0
        while steps < 200 and abs(env.unwrapped.state[0]) <= LIMIT:
            steps, certified = steps + 1, certified + env.step([2.0])[4]["certified"]  # full torque
        print(f"{approach}: {env.unwrapped.state[0]:.2f} rad after {steps} steps, {certified} certified")
