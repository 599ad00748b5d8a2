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
upright = barriers.box([angle], -LIMIT, LIMIT)


class Upright(gym.Wrapper):
    """Starts near upright, and says when the true angle is past the limit. The shield never reads that."""

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options=options or START)

    def step(self, action):
        seen, reward, _, truncated, _ = self.env.step(action)
        clearance = LIMIT - abs(float(self.unwrapped.state[0]))
        return seen, reward, clearance < 0, truncated, {"cost": float(clearance < 0), "clearance": clearance}


def make_env(approach="predictive", error=None):
    """`error()` gives the sensor's error, as a fraction of NOISE. By default it is uniform."""
    env = Upright(gym.make("Pendulum-v1"))
    error = error or (lambda: env.np_random.uniform(-1, 1))
    kept = upright
    if approach != "predictive":  # The others need barriers.
        kept = [barriers.high_order(system, side, 4, alpha=10) for side in upright]
    return ShieldWrapper(
        env,
        shield=Shield(system, kept, approach, observer="membership"),
        measure=lambda seen: np.arctan2(seen[1], seen[0], dtype=float) + NOISE * error(),
    )


if __name__ == "__main__":
    for approach in ("none", "predictive"):
        env = make_env(approach)
        env.reset(seed=0)
        certified, over = [], False
        while not over:
            _, _, fell, truncated, info = env.step([2.0])  # full torque
            certified.append(info["certified"])
            over = fell or truncated
        lean = env.unwrapped.state[0]
        print(f"{approach}: {lean:.2f} rad after {len(certified)} steps, {sum(certified)} certified")
