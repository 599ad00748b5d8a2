"""Nonlinear plants, and a simulator for them that shares no code with the shield."""

import functools
from typing import NamedTuple

import numpy as np
import sympy as sp

from core.plants import example
from safeshield import System, barriers, sets

G = 9.81


def mountain_car():
    x, v, u = sp.symbols("x v u")
    system = System(
        [x, v], [u], [v, 0.0015 * u - 0.0025 * sp.cos(3 * x)], [x], dt=1,
        start=sets.Box([-0.5, 0], [0.1, 1e-6]), input_limits=(-1, 1), noise_bound=0.002,
        integrator="semi-implicit",
    )  # fmt: skip
    return system, [*barriers.box([x], -1.1, np.inf), *barriers.box([v], -0.06, 0.06)]


def pendulum(**changes):
    """Too weak to hold itself out, so it swings."""
    a, w, u = sp.symbols("angle rate torque")
    system = System(
        [a, w], [u], [w, -G * sp.sin(a) + u], [a], dt=0.02, start=sets.Box([0, 0], 0.02),
        input_limits=(-5, 5), noise_bound=0.002, disturbance_gain=[0, 1], disturbance_bound=0.1,
    )  # fmt: skip
    return system.replace(**changes), barriers.box([a], -2.5, 2.5)


def arm():
    """Two links under gravity, with a disc for the tip to miss."""
    module = example("two_link_arm")
    return module.system, module.limits


def quadrotor(torques=False):
    """In three dimensions, on thrust and body rates, or on thrust and torques."""
    position, velocity = sp.symbols("x y z"), sp.symbols("vx vy vz")
    roll, pitch, yaw = angles = sp.symbols("roll pitch yaw")
    p, q, r = spin = sp.symbols("p q r")
    thrust, twist = sp.Symbol("thrust"), sp.symbols("tp tq tr")
    forward, across = sp.sin(pitch) * sp.cos(roll), sp.sin(roll)
    turning = q * sp.sin(roll) + r * sp.cos(roll)
    rates = [
        *velocity,
        thrust * (sp.cos(yaw) * forward + sp.sin(yaw) * across),
        thrust * (sp.sin(yaw) * forward - sp.cos(yaw) * across),
        thrust * sp.cos(roll) * sp.cos(pitch) - G,
        p + turning * sp.tan(pitch),
        q * sp.cos(roll) - r * sp.sin(roll),
        turning / sp.cos(pitch),
    ]
    states, limits = [*position, *velocity, *angles], [6, 6, 3]
    if torques:
        states, limits = [*states, *spin], [100, 100, 30]
        rates += [twist[0] - 0.8 * q * r, twist[1] + 0.8 * p * r, twist[2]]
    wind = np.zeros((len(states), 3))
    wind[3:6] = np.eye(3)
    system = System(
        states, [thrust, *(twist if torques else spin)], rates, [*position, *angles], dt=0.02,
        start=sets.Box(np.zeros(len(states)), 0.02),
        input_limits=([0, *np.negative(limits)], [2 * G, *limits]),
        noise_bound=[0.005] * 3 + [0.01] * 3, disturbance_gain=wind, disturbance_bound=0.3,
        reference_input=[G, 0, 0, 0],
    )  # fmt: skip
    return system, [*barriers.box(position, -2, 2), *barriers.box([roll, pitch], -0.8, 0.8)]


def bicycle():
    x, y, heading, speed = states = sp.symbols("x y heading speed")
    push, steer = sp.symbols("push steer")
    rates = [speed * sp.cos(heading), speed * sp.sin(heading), speed * sp.tan(steer) / 2.5, push]
    system = System(
        states, [push, steer], rates, states, dt=0.05, start=sets.Box([0, 0, 0, 0], 0.02),
        input_limits=([-5, -0.5], [3, 0.5]), noise_bound=[0.01, 0.01, 0.005, 0.02],
        disturbance_gain=[[0, 0], [0, 0], [1, 0], [0, 1]], disturbance_bound=[0.005, 0.1],
    )  # fmt: skip
    return system, [*barriers.box([y], -1.5, 1.5), barriers.keep_out([x, y], [25, 0.2], 0.5)]


def unicycles():
    states, inputs = sp.symbols("x1 y1 h1 x2 y2 h2"), sp.symbols("v1 w1 v2 w2")
    rates = []
    for heading, speed, turn in ((states[2], *inputs[:2]), (states[5], *inputs[2:])):
        rates += [speed * sp.cos(heading), speed * sp.sin(heading), turn]
    system = System(
        states, inputs, rates, states, dt=0.05, start=sets.Box([-1, 0, 0, 1, 0.1, 3], 0.02),
        input_limits=([-1, -2] * 2, [1, 2] * 2), noise_bound=0.01, disturbance_gain=np.eye(6),
        disturbance_bound=[0.01] * 6, angles=[states[2], states[5]],
    )  # fmt: skip
    return system, [barriers.keep_out([states[0] - states[3], states[1] - states[4]], [0, 0], 0.5)]


class Flight(NamedTuple):
    states: np.ndarray  # at the samples
    clearances: np.ndarray  # the least h of each constraint, between the samples too
    decisions: list
    escapes: int  # the samples at which the state was outside the tube of the plan in hand

    def share(self, name):
        return np.mean([getattr(decision, name) for decision in self.decisions])


@functools.cache
def _functions(system, constraints):
    ranged = [symbol for symbol, value in system.parameters.items() if isinstance(value, tuple)]
    fixed = {symbol: value for symbol, value in system.parameters.items() if symbol not in ranged}
    pushes = sp.symbols(f"_d:{system.disturbance_gain.cols}")
    rates = system.dynamics + system.disturbance_gain * sp.Matrix(pushes)
    noises = sp.symbols(f"_v:{system.noise_gain.cols}")
    heights = [c.h.xreplace(dict(c.parameters)) for c in constraints]
    own = {
        "Length": lambda *parts: np.linalg.norm(parts),
        "Abs": abs,
        "Ramp": lambda z: (z + np.hypot(z, 1)) / 2,
    }

    def compiled(expressions, *arguments):
        plain = [sp.sympify(e).xreplace(fixed) for e in expressions]
        function = sp.lambdify([ranged, *arguments], plain, [own, "math"], cse=True)
        return lambda *values: np.array(function(*values), float)

    return (
        compiled(rates, system.states, system.inputs, pushes),
        compiled(system.measurement + system.noise_gain * sp.Matrix(noises), system.states, noises),
        compiled(heights, system.states),
        np.reshape([system.parameters[symbol] for symbol in ranged], (-1, 2)),
    )


def fly(shield, policy, steps, seed=0, parts=4, reading=lambda k, values: values):
    """One episode with noise and disturbance at their bounds, each holding its sign for a random while."""
    system, rng = shield.system, np.random.default_rng(seed)
    rates, sensor, heights, ranges = _functions(system, shield.barriers)
    truth = np.where(rng.random(len(ranges)) < 0.5, ranges[:, 0], ranges[:, 1])
    state = system.start.center + system.start.half_widths * rng.choice([-1, 1], len(system.states))
    noise, push = np.ones(len(system.noise_bound)), np.ones(system.disturbance_gain.cols)
    bound = system.disturbance_bound / (np.sqrt(len(push)) if np.ndim(system.disturbance_bound) == 0 else 1)
    switching = rng.choice([0.03, 0.1, 0.5])
    in_flight = [system.reference_input] * system.delay
    shield.reset()
    states, clearances, decisions, escapes, plan = [], heights(truth, state), [], 0, None
    for k in range(steps):
        if plan is not None:
            offset = state - plan.centers[1]
            for i in map(system.states.index, system.angles):
                offset[i] = (offset[i] + np.pi) % (2 * np.pi) - np.pi
            escapes += (np.abs(offset) > plan.half_widths[1]).any()
        for signs in (noise, push):
            signs *= np.where(rng.random(len(signs)) < switching, -1, 1)
        estimate = shield.observe(reading(k, sensor(truth, state, noise * system.noise_bound)))
        decisions.append(shield.filter(policy(k, estimate)))
        plan = shield.plan if decisions[-1].certified else None
        in_flight.append(decisions[-1].input)
        states.append(state)
        rate = functools.partial(lambda u, x: rates(truth, x, u, push * bound), in_flight.pop(0))
        for state in _period(system, rate, state, parts):  # noqa: B020
            clearances = np.minimum(clearances, heights(truth, state))
    return Flight(np.array(states), clearances, decisions, escapes)


def _period(system, rate, state, parts):
    """The state after each part of a period: by Runge-Kutta, or on a simulator's straight line."""
    h, change = system.dt / parts, rate(state)
    if system.integrator == "semi-implicit":
        for i, derivative in enumerate(system.dynamics):
            change[i] += (
                system.dt * change[system.states.index(derivative)] if derivative in system.states else 0
            )
    for _ in range(parts):
        if system.integrator == "continuous":
            a = rate(state)
            b = rate(state + h / 2 * a)
            c = rate(state + h / 2 * b)
            change = (a + 2 * b + 2 * c + rate(state + h * c)) / 6
        state = state + h * change
        yield state


def bang_bang(system, hold, seed=0):
    """A random corner of the input's box, held for so many periods."""
    corners = np.random.default_rng(seed).integers(2, size=(1000, len(system.inputs)))
    return lambda k, estimate: np.where(corners[k // hold % 1000], *system.input_limits[::-1])
