"""Put a shield on an estimator that you already have, and a bound on its error that you can prove."""

from collections import deque

import numpy as np
import sympy as sp

from safeshield import Shield, System, barriers, observers, sets

DT, NOISE, PUSH = 0.02, 0.005, 0.2  # s, m, m/s²
x, v, u = sp.symbols("x v u")
cart = System(
    states=[x, v],
    inputs=[u],
    dynamics=[v, u],
    measurement=[x],
    dt=DT,
    start=sets.Box([0, 0], 0.05),
    input_limits=(-2, 2),
    noise_bound=NOISE,
    disturbance_gain=[0, 1],
    disturbance_bound=PUSH,
)


class Difference(observers.Observer):
    """The speed is the slope between this reading and an earlier one, plus what the inputs added since."""

    guaranteed = True  # This is our claim, and `certified` rests on it.

    def reset(self, system, start):
        self.start, self.positions, self.inputs = start, deque(maxlen=16), deque(maxlen=15)

    def update(self, measurement, applied):
        self.positions.append(measurement[0])
        self.inputs.extend([] if applied is None else applied)
        inputs, span = np.array(self.inputs), DT * len(self.inputs)
        if len(inputs) < self.inputs.maxlen:  # Too soon for a slope: go by the start set.
            speed, error = self.start.center[1] + DT * inputs.sum(), self.start.half_widths[1] + PUSH * span
        else:
            added = DT**2 * inputs @ (np.arange(len(inputs)) + 0.5)
            speed = (self.positions[-1] - self.positions[0] + added) / span
            error = 2 * NOISE / span + PUSH * span / 2
        return sets.Box([measurement[0], speed], [NOISE, error])


walls = [barriers.braking(cart, wall, deceleration=1.2, alpha=8) for wall in barriers.box([x], -2, 2)]

if __name__ == "__main__":
    for approach in ("none", 2):  # full throttle at the wall, with the disturbance pushing that way too
        shield, rng = Shield(cart, walls, approach, observer=Difference()), np.random.default_rng(0)
        position = speed = certified = 0
        for _ in range(300):
            shield.observe([position + rng.uniform(-NOISE, NOISE)])
            decision = shield.filter([2.0])
            acceleration, certified = decision.input[0] + PUSH, certified + decision.certified
            position, speed = position + DT * speed + DT**2 / 2 * acceleration, speed + DT * acceleration
        print(f"approach {approach}: x = {position:.2f} m (wall at 2), {certified} of 300 steps certified")
