"""A two-link arm under gravity swings over its whole range, and keeps its tip out of a disc.

The predictive shield is given the equations and the plain constraints, and no number to tune.
"""

import numpy as np
import sympy as sp

from safeshield import Shield, System, barriers, sets

GRAVITY = 9.81  # m/s²
RANGES = np.array([2.8, 2.5])  # rad, each way
CENTER, RADIUS = (0.8, 0.5), 0.15  # m, of the disc
NOISE, PUSH = 0.001, 0.1  # rad of the encoders, rad/s² at the joints

# Each link is 0.5 m long, with 1 kg at its end. Both hang down at 0.
shoulder, elbow, shoulder_rate, elbow_rate = states = sp.symbols("shoulder elbow shoulder_rate elbow_rate")
torques = sp.symbols("shoulder_torque elbow_torque")
tip = [
    0.5 * sp.sin(shoulder) + 0.5 * sp.sin(shoulder + elbow),
    -0.5 * sp.cos(shoulder) - 0.5 * sp.cos(shoulder + elbow),
]
limits = [*barriers.box([shoulder, elbow], -RANGES, RANGES), barriers.keep_out(tip, CENTER, RADIUS)]


def accelerations():
    """The inverse of the mass matrix, times the torques that are left after gravity and the links' motion."""
    m11, m12, m22 = 0.75 + 0.5 * sp.cos(elbow), 0.25 + 0.25 * sp.cos(elbow), 0.25
    determinant = 0.125 - 0.0625 * sp.cos(elbow) ** 2
    sway = 0.25 * sp.sin(elbow)
    weight = 0.5 * GRAVITY * sp.sin(shoulder + elbow)  # the outer mass's torque about the elbow
    coriolis = sway * elbow_rate * (2 * shoulder_rate + elbow_rate)
    first = torques[0] + coriolis - GRAVITY * sp.sin(shoulder) - weight
    second = torques[1] - sway * shoulder_rate**2 - weight
    return [(m22 * first - m12 * second) / determinant, (m11 * second - m12 * first) / determinant]


system = System(
    states=states,
    inputs=torques,
    dynamics=[shoulder_rate, elbow_rate, *accelerations()],
    measurement=[shoulder, elbow],
    dt=0.02,
    start=sets.Box([0, 0, 0, 0], 0.01),
    input_limits=([-25, -10], [25, 10]),  # N·m
    noise_bound=NOISE,
    disturbance_gain=[[0, 0], [0, 0], [1, 0], [0, 1]],
    disturbance_bound=[PUSH, PUSH],
)
rates = sp.lambdify([states, torques], list(system.dynamics), "math", cse=True)
locate = sp.lambdify([states], tip, "math")


def clearance(state):
    """The least distance to a joint's limit, in rad, or of the tip to the disc, in m."""
    return min(*(RANGES - np.abs(state[:2])), np.hypot(*np.subtract(locate(state), CENTER)) - RADIUS)


def swing(shield, policy, error, steps=300):
    """Yields each period's true state, reading and decision, up to the first violation.

    `error()` gives two fractions of a bound.
    """
    state, part = np.zeros(4), system.dt / 4
    shield.reset()
    for _ in range(steps):
        reading = state[:2] + NOISE * error()
        decision = shield.filter(policy(shield.observe(reading)))
        yield state, reading, decision
        if clearance(state) < 0:
            return
        push = np.r_[0, 0, PUSH * error()]
        for _ in range(4):  # Runge-Kutta
            a = rates(state, decision.input) + push
            b = rates(state + part / 2 * a, decision.input) + push
            c = rates(state + part / 2 * b, decision.input) + push
            d = rates(state + part * c, decision.input) + push
            state = state + part * (a + 2 * b + 2 * c + d) / 6


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for approach in ("none", "predictive"):  # push both joints one way, for six seconds
        shield = Shield(system, limits, approach, observer="membership")
        path = list(swing(shield, lambda _: [15, 5], lambda: rng.uniform(-1, 1, 2)))
        least = min(clearance(state) for state, _, _ in path)
        assured = sum(decision.assured for _, _, decision in path)
        print(f"{approach}: least clearance {least:.3f}, {assured} of {len(path)} steps assured")
