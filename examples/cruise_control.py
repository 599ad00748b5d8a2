"""Adaptive cruise control: keep 5 m plus 1.5 s behind a lead car whose speed is not measured.

The lead car's acceleration is a disturbance, and the radar's error grows with the range.
"""

import numpy as np
import sympy as sp
from scipy.integrate import odeint

from safeshield import Barrier, Shield, System, barriers, sets

gap, speed, lead, force, mass = sp.symbols("gap speed lead force mass")
system = System(
    states=[gap, speed, lead],
    inputs=[force],
    dynamics=[lead - speed, (force - 0.4 * speed * abs(speed)) / mass, 0],
    measurement=[gap, speed],
    parameters={mass: 1500},
    dt=0.05,
    start=sets.Box([70, 20, 20], [5, 2, 2]),
    input_limits=(-9000, 3000),  # N
    noise_gain=[[1 + gap / 100, 0], [0, 1]],
    noise_bound=[0.2, 0.1],  # m, m/s
    disturbance_gain=[[0, 0], [1, 0], [0, 1]],
    disturbance_bound=[0.3, 3.0],  # m/s²: hills and wind, and the lead car
)
closing = barriers.ramp(speed - lead, 2)  # a smooth max(speed − lead, 0)
limits = [  # The last term is the room to stop closing, braking 2.5 m/s² harder than the lead car.
    Barrier(gap >= 5 + 1.5 * speed + closing**2 / (2 * 2.5), "headway", alpha=2),
    Barrier(speed <= 30, "speed limit"),
]


def drive(shield, driver, lead_driver, noise, steps=600):
    """Yields the true state and the decision of each period. The plant is written apart from the model."""

    def rates(state, _, force, lead_acceleration):
        return state[2] - state[1], (force - 0.4 * state[1] * abs(state[1])) / 1500, lead_acceleration

    state = np.array([70.0, 21.0, 19.0])
    shield.reset()
    for _ in range(steps):
        estimate = shield.observe(state[:2] + noise() * np.array([0.2 * (1 + state[0] / 100), 0.1]))
        decision = shield.filter([driver(estimate)])
        state = odeint(rates, state, [0, system.dt], (decision.input[0], lead_driver(state)))[-1]
        yield state, decision


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for approach in ("none", 2):  # full throttle, while the lead car brakes to a halt
        shield = Shield(system, limits, approach, observer="membership")
        trip = list(
            drive(shield, lambda _: 3000, lambda state: -min(3, state[2]), lambda: rng.uniform(-1, 1, 2))
        )
        least, certified = min(state[0] for state, _ in trip), sum(step.certified for _, step in trip)
        print(f"approach {approach}: least gap {least:.1f} m, {certified} of {len(trip)} steps certified")
