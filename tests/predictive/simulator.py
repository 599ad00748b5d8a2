"""A simulator that shares only the declared equations with the shield, and adversaries for it."""

from typing import NamedTuple

import numpy as np
import sympy as sp

from safeshield.bounds import norms

SUBSTEPS = 6


class Flight(NamedTuple):
    states: np.ndarray  # at every sub-step
    clearances: np.ndarray  # (sub-steps, constraints)
    decisions: list

    @property
    def assured(self):
        return all(decision.assured for decision in self.decisions)


class Simulator:
    """Runge-Kutta sub-steps, with a disturbance that may switch at each of them."""

    def __init__(self, shield, parameters=None):
        self.shield, self.system, self._parameters = shield, shield.system, parameters
        system = self.system
        pushes = sp.symbols(f"push:{system.disturbance_gain.cols}")
        noises = sp.symbols(f"noise:{system.noise_gain.cols}")
        rates = system.dynamics + system.disturbance_gain * sp.Matrix(pushes)
        readings = system.measurement + system.noise_gain * sp.Matrix(noises)
        constants = list(system.parameters)
        self._rate = sp.lambdify([system.states, system.inputs, pushes, constants], list(rates), "math")
        self._read = sp.lambdify([system.states, noises, constants], list(readings), "math")
        values = [dict(b.parameters) | (parameters or {}) for b in shield.barriers]
        levels = [
            norms.written_out(b.h).xreplace(own) for b, own in zip(shield.barriers, values, strict=True)
        ]
        self._levels = sp.lambdify([system.states], levels)

    def fly(self, policy, rng, steps, dwell=20, lost=lambda step: False):
        """`policy` sees the true state. Noise and disturbance are at their bounds, and switch at random."""
        shield, system = self.shield, self.system
        constants = [rng.choice(np.atleast_1d(value)) for value in system.parameters.values()]
        state = system.start.center + system.start.half_widths * rng.choice([-1, 1], len(system.states))
        noise, push = (signs(rng, gain.cols, dwell) for gain in (system.noise_gain, system.disturbance_gain))
        reach = system.disturbance_bound
        reach = reach / np.sqrt(system.disturbance_gain.cols) if np.ndim(reach) == 0 else reach
        queue, states, decisions = [system.reference_input] * system.delay, [state], []
        samples = []
        shield.reset(parameters=self._parameters)
        for step in range(steps):
            samples.append(self._read(state, noise() * system.noise_bound, constants))
            reading = np.array(
                [samples[max(step - late, 0)][j] for j, late in enumerate(system.sensor_delay)]
            )
            for channel in system.angle_channels:
                reading[channel] = (reading[channel] + np.pi) % (2 * np.pi) - np.pi
            shield.observe(np.where(lost(step), np.nan, reading))
            decisions.append(shield.filter(np.array(policy(state), float)))
            queue.append(decisions[-1].input)
            held = queue.pop(0)
            states += self._period(state, lambda s, d, u=held: self._rate(s, u, d * reach, constants), push)
            state = states[-1]
        states = np.array(states)
        return Flight(states, np.array(self._levels(states.T)).T, decisions)

    def _period(self, state, rate, push):
        system, path = self.system, []
        if system.integrator != "continuous":
            d = push()
            after = state + system.dt * np.array(rate(state, d))
            for i, expression in enumerate(system.dynamics):
                if system.integrator == "semi-implicit" and expression in system.states:
                    after[i] = state[i] + system.dt * after[system.states.index(expression)]
            return [after]
        h = system.dt / SUBSTEPS
        for k in range(SUBSTEPS):
            d = push() if k % 3 == 0 else d
            k1 = np.array(rate(state, d))
            k2 = np.array(rate(state + h / 2 * k1, d))
            k3 = np.array(rate(state + h / 2 * k2, d))
            k4 = np.array(rate(state + h * k3, d))
            path.append(state := state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
        return path

    def attack(self, rng, steps=300, rounds=1):
        """Flights of full input each way, of slow and fast bang-bang, and of random input."""
        low, high = np.clip(self.system.input_limits, -1e3, 1e3)
        flights = []
        for dwell in [1, 8, 40, 1e9] * rounds:
            slow, fast = signs(rng, len(low), 60), signs(rng, len(low), 5)
            policies = [
                lambda _: low,
                lambda _: high,
                lambda _, side=slow: np.where(side() > 0, high, low),
                lambda _, side=fast: np.where(side() > 0, high, low),
                lambda _: rng.uniform(low, high),
            ]
            flights += [self.fly(policy, rng, steps, dwell) for policy in policies]
        return flights


def signs(rng, count, dwell):
    """A source of ±1 for each of `count` channels, which keeps its sign for `dwell` calls on average."""
    present = rng.choice([-1.0, 1.0], count)

    def draw():
        present[rng.random(count) < 0.5 / dwell] *= -1
        return present.copy()

    return draw
