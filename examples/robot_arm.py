"""A plain control loop: a planar arm with six joints keeps its tool above the table and clear of a person."""

import numpy as np
import sympy as sp

from safeshield import Shield, System, barriers, sets

LINK, HOME = 0.2, np.array([1.2, 0, -0.3, -0.3, -0.3, -0.3])  # m, rad
PERSON, DISTANCE = (0.9, 0.3), 0.25  # m
NOISE, SLIP = 0.002, 0.02  # rad of the encoders, rad/s of the drives

joints, speeds = sp.symbols("joint1:7"), sp.symbols("speed1:7")
system = System(
    states=joints,
    inputs=speeds,
    dynamics=speeds,
    measurement=joints,
    dt=0.01,
    start=sets.Box(HOME, 0.02),
    input_limits=(-1, 1),  # rad/s
    noise_bound=NOISE,
    disturbance_gain=sp.eye(6),
    disturbance_bound=[SLIP] * 6,
)
tool = [sum(LINK * along(sum(joints[: k + 1])) for k in range(6)) for along in (sp.cos, sp.sin)]
workspace = [
    barriers.half_space(tool, [0, -1], 0, "table", alpha=10),
    barriers.keep_out(tool, PERSON, DISTANCE, "person", alpha=10),
]


def move(shield, policy, error, steps=600):
    """Yields the true tool position and the decision of each period. `error()` gives fractions of a bound."""
    angles = HOME.copy()
    shield.reset()
    for _ in range(steps):
        estimate = shield.observe(angles + NOISE * error())
        decision = shield.filter(policy(estimate))
        angles += system.dt * (decision.input + SLIP * error())
        yield LINK * np.array([np.cos(angles.cumsum()).sum(), np.sin(angles.cumsum()).sum()]), decision


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for approach in ("none", 2):  # swing down on the person
        shield = Shield(system, workspace, approach, observer="membership")
        path = list(move(shield, lambda _: [-1, 0, 0, 0, 0, 0], lambda: rng.uniform(-1, 1, 6)))
        least = min(min(point[1], np.hypot(*point - PERSON) - DISTANCE) for point, _ in path)
        certified = sum(step.certified for _, step in path)
        print(
            f"approach {approach}: least clearance {least:.3f} m, {certified} of {len(path)} steps certified"
        )
