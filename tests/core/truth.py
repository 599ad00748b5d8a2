"""The true plant, simulated with none of the shield's generated code, and hostile signals to drive it."""

import ctypes
import functools
from typing import NamedTuple

import numpy as np
import sympy as sp

from safeshield import Decision, sets
from safeshield.approaches.barrier import records
from safeshield.enclosures.lie import Lie
from safeshield.enclosures.plant import Sensing, Transition
from safeshield.native import items, raw
from safeshield.native.records import layout, view_at

SUB_STEPS = 4
CURVES = {
    "Stop": lambda z: np.where(z > 0, np.sqrt(1 + np.abs(z)) - 1, z / 2),
    "Ramp": lambda z: (z + np.hypot(z, 1)) / 2,
    "Length": lambda *parts: functools.reduce(np.hypot, parts),
    "Cosine": lambda *parts: parts[0] / functools.reduce(np.hypot, parts),
}


def numeric(arguments, expressions, parameters):
    """A NumPy function that returns an array with a row for each expression."""
    expressions = [e.xreplace({s: sp.Float(value) for s, value in parameters.items()}) for e in expressions]
    function = sp.lambdify(arguments, expressions, [CURVES, "numpy"], cse=True, docstring_limit=0)

    def evaluate(first, *rest):
        rows = function(first, *rest)
        return np.array(rows if np.ndim(first) == 1 else np.broadcast_arrays(*rows, first[0])[:-1], float)

    return evaluate


class Plant:
    """States are columns, so that many can be integrated at once. A ranged parameter is at one `end`."""

    def __init__(self, system, end=0):
        self.system = system
        values = {symbol: np.broadcast_to(value, 2)[end] for symbol, value in system.parameters.items()}
        push = sp.Matrix(sp.symbols(f"d:{system.disturbance_gain.cols}"))
        noise = sp.Matrix(sp.symbols(f"n:{system.noise_gain.cols}"))
        rate = system.dynamics + system.disturbance_gain * push
        reading = system.measurement + system.noise_gain * noise
        self.rate = numeric([system.states, system.inputs, list(push)], rate, values)
        self.reading = numeric([system.states, list(noise)], reading, values)

    def extreme_pushes(self, rng, *shape):
        """Disturbances on the edge of their bound, along the last axis."""
        bound = self.system.disturbance_bound
        raw = rng.normal(size=(*shape, self.system.disturbance_gain.cols))
        return bound * (np.sign(raw) if np.ndim(bound) else raw / np.linalg.norm(raw, axis=-1, keepdims=True))

    def path(self, state, held, pushes):
        """One period by Runge-Kutta, with a sub-step for each disturbance. It starts with `state`."""
        if self.system.integrator != "continuous":
            return np.linspace(state, self.simulator_step(state, held, pushes[0]), len(pushes) + 1)
        step, states = self.system.dt / len(pushes), [state]
        for push in pushes:
            first = self.rate(state, held, push)
            second = self.rate(state + step / 2 * first, held, push)
            third = self.rate(state + step / 2 * second, held, push)
            fourth = self.rate(state + step * third, held, push)
            state = state + step / 6 * (first + 2 * second + 2 * third + fourth)
            states.append(state)
        return np.array(states)

    def simulator_step(self, state, held, push):
        """Semi-implicit Euler is written for a state of positions and then their velocities."""
        new, half = state + self.system.dt * self.rate(state, held, push), len(state) // 2
        if self.system.integrator == "semi-implicit":
            new[:half] = state[:half] + self.system.dt * new[half:]
        return new


plant_of = functools.cache(Plant)


def switching(rng, draw):
    """A function that holds each value of `draw()` for a few calls, or for very many."""
    value, left = None, 0

    def signal(*_):
        nonlocal value, left
        if not left:
            value, left = draw(), rng.choice([1, 2, 5, 15, 60])
        left -= 1
        return value

    return signal


def signs(rng, *shape):
    return switching(rng, lambda: rng.choice([-1.0, 1.0], shape))


def bang_bang(system, rng):
    low, high = np.nan_to_num(system.input_limits, posinf=10, neginf=-10)
    return switching(rng, lambda: np.where(rng.random(len(low)) < 0.5, low, high))


class Step(NamedTuple):
    """While it is yielded, the shield is as it was when it decided."""

    state: np.ndarray
    decision: Decision
    path: np.ndarray


def episode(
    shield, seed, steps, policy=None, sensor=None, noise_scale=1.0, disturbance_scale=1.0, parts=SUB_STEPS
):
    """From a corner of the start set, with noise and disturbance switching between extremes.

    The policy is bang-bang by default. `sensor(step, reading)` may spoil the reading.
    """
    system, rng = shield.system, np.random.default_rng(seed)
    plant, policy = plant_of(system, seed % 2), policy or bang_bang(system, rng)
    noise, push = signs(rng, len(system.noise_bound)), switching(rng, lambda: plant.extreme_pushes(rng))
    state = system.start.center + system.start.half_widths * rng.choice([-1, 1], len(system.states))
    in_flight = [system.reference_input] * system.delay
    shield.reset()
    for step in range(steps):
        reading = plant.reading(state, noise_scale * system.noise_bound * noise())
        decision = shield.filter(policy(shield.observe(sensor(step, reading) if sensor else reading)))
        in_flight.append(decision.input)
        path = plant.path(state, in_flight.pop(0), [disturbance_scale * push()] * parts)
        yield Step(state, decision, path)
        state = path[-1]


def edge_points(region, rng, count):
    """Columns on the boundary of a set, each the furthest in a random direction."""
    if isinstance(region, sets.Intersection):  # of two states
        corners = [point for point in region.polygons[0, 1] if region.zonotope.contains(point)]
        return np.resize([*corners, region.center], (count, 2)).T
    pulls = region.generators.T @ (rng.normal(size=(count, len(region.center))) / region.half_widths).T
    weights = np.sign(pulls) if isinstance(region, sets.Zonotope) else pulls / np.linalg.norm(pulls, axis=0)
    return region.center[:, None] + region.generators @ weights


def sabotage(shield, term):
    """Make the shield drop one term of its proof, by wiping it whenever it has been bounded."""
    fleet, model = shield.fleet, shield.fleet.model.first

    def wipe(*spans):
        for span in map(raw, spans):
            span["low"] = span["high"] = 0.0

    def collapse(spans):
        span = raw(spans)
        span["low"] = span["high"] = (span["low"] + span["high"]) / 2

    # Each generated routine writes its last argument.
    name, count, kind, spoil = {
        "between-sample margin": (
            "enclose",
            6,
            Lie,
            lambda lie: wipe(lie.second_derivative, lie.second_derivative_effects),
        ),
        "disturbance term": ("enclose", 6, Lie, lambda lie: wipe(lie.disturbance)),
        "remainder in time": ("transition", 5, Transition, lambda step: wipe(step.remainder)),
        "remainder of the dynamics": ("transition", 5, Transition, lambda step: collapse(step.slopes)),
        "remainder of the sensor": ("sense", 3, Sensing, lambda sensing: collapse(sensing.slopes)),
    }[term]
    owners = [model.plant]
    if name == "enclose":
        owners = items(
            fleet.model.part(records.Model, fleet.plant.sizes, model.approach.model).first.barriers
        )
    routine, dtype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count), layout(kind, fleet.plant.sizes)

    def spoiled(address):
        return routine(lambda *given: (routine(address)(*given), spoil(view_at(kind, dtype, given[-1])))[1])

    shield.kept_alive = [spoiled(int(getattr(owner, name))) for owner in owners]
    for owner, callback in zip(owners, shield.kept_alive, strict=True):
        setattr(owner, name, ctypes.cast(callback, ctypes.c_void_p).value)
    return shield
