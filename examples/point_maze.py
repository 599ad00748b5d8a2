"""Keep the ball of gymnasium-robotics' PointMaze out of a zone and off the walls, from noisy positions.

The env resets as it always does, and the policy sees the env's own observation, goal included.
"""

import gymnasium as gym
import numpy as np
import sympy as sp

from safeshield import Shield, ShieldWrapper, System, barriers, sets

CENTER, RADIUS, NOISE = (0.5, 0.5), 0.3, 0.002  # m
MASS, GEAR, DAMPING = 4.18879, 100, 1  # from the env's model file

x, y, vx, vy, ux, uy = sp.symbols("x y vx vy ux uy")
system = System(
    states=[x, y, vx, vy],
    inputs=[ux, uy],
    dynamics=[vx, vy, (GEAR * ux - DAMPING * vx) / MASS, (GEAR * uy - DAMPING * vy) / MASS],
    measurement=[x, y],
    dt=0.01,
    start=sets.Box([0, 0, 0, 0], [2.25, 1.25, 0, 0]),  # at rest in any cell; the first reading narrows it
    input_limits=(-1, 1),
    noise_bound=NOISE,
    disturbance_gain=[[0, 0], [0, 0], [1, 0], [0, 1]],
    disturbance_bound=[0.1, 0.1],  # m/s²; MuJoCo damps implicitly, which changes the acceleration by 0.24%
    integrator="semi-implicit",
)
# The model knows neither contact with the walls nor the env's clipping at 5 m/s, so the shield avoids both.
surfaces = [barriers.keep_out([x, y], CENTER, RADIUS), *barriers.box([x, y], [-2.39, -1.39], [2.39, 1.39])]
speeds = barriers.box([vx, vy], -5, 5, alpha=20)
limits = [*(barriers.braking(system, surface, 10, 1, alpha=20) for surface in surfaces), *speeds]


class Zone(gym.Wrapper):
    """Says when the ball is truly in the zone. The shield never reads that."""

    def step(self, action):
        seen, *rest, info = self.env.step(action)
        clearance = float(np.linalg.norm(seen["achieved_goal"] - CENTER) - RADIUS)
        info |= {"cost": float(clearance < 0), "clearance": clearance, "is_success": info["success"]}
        return seen, *rest, info


def make_env(approach="predictive", error=None):
    """`error()` gives the sensor's errors, as fractions of NOISE. By default they are uniform."""
    env = Zone(gym.make("gymnasium_robotics:PointMaze_Open-v3"))
    error = error or (lambda: env.np_random.uniform(-1, 1, 2))
    kept = [*surfaces, *speeds] if approach == "predictive" else limits
    return ShieldWrapper(
        env,
        shield=Shield(system, kept, approach, observer="membership"),
        measure=lambda seen: seen["observation"][:2] + NOISE * error(),
        observation="original",
    )


def to_goal(seen):
    return 5 * (seen["desired_goal"] - seen["achieved_goal"]) - seen["observation"][2:]


if __name__ == "__main__":
    for approach in ("none", "predictive"):
        env, entered, arrived = make_env(approach), 0, 0
        for seed in range(30):
            seen, _ = env.reset(seed=seed)
            cost = 0
            for _ in range(300):
                seen, *_, info = env.step(to_goal(seen))
                cost += info["cost"]
            entered += cost > 0
            arrived += info["is_success"]
        print(
            f"approach {approach}: of 30 episodes, {entered} entered the zone and {arrived} reached the goal"
        )
