"""A flight through the Python shield, recorded call by call, for the C shield to repeat.

It is meant to reach every path, so it is flown badly: with dropouts, with a pilot who overrides the shield
and runs into its barriers, and with a reading that breaks the bounds. Nothing rests on its simulator.
"""

import warnings
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from safeshield import sets
from safeshield.barriers.barrier import Own
from safeshield.declaration.structure import PERIOD
from safeshield.runtime.fleet import BoundsWarning, Fleet
from safeshield.system import System

_STEPS = 80  # of an episode
_HOLD = 25  # steps for which the policy keeps to one corner of its inputs
_CALM = 5  # the last steps of those, in which it asks for less
_DROPOUTS = 0.08  # the share of readings that is lost
_PILOT = range(5, 60)  # the steps of the second episode in which the policy's input is sent unfiltered
_GLITCH = 30  # the step of the third episode whose reading is far off
_FAR = 1e6  # An episode ends if a state runs away as far as this.


class Step(NamedTuple):
    """One period: what the shield was given, and what it answered."""

    reading: np.ndarray
    moved: dict[Any, float]
    applied: np.ndarray | None
    desired: np.ndarray
    observed: int  # the status once the reading is in
    allowed: np.ndarray  # empty without choices
    input: np.ndarray
    status: int
    assured: bool


class Episode(NamedTuple):
    start: sets.Box | None
    parameters: dict[Any, float]
    steps: list[Step]


class Simulator:
    """The declared system with no disturbance, and each parameter in the middle of its range."""

    def __init__(self, system: System) -> None:
        self._system = system
        values = {symbol: float(np.mean(value)) for symbol, value in system.constants.items()}
        self._values = [*values.values(), system.dt]
        known = [system.states, [*values, PERIOD]]
        options = {"modules": "numpy", "cse": True, "dummify": True, "docstring_limit": 0}
        self._velocity = sp.lambdify([system.inputs, *known], [*system.structure.velocity], **options)
        self._sensor = sp.lambdify(known, [*system.measurement], **options)
        self._noise = sp.lambdify(known, system.noise_gain, **options)

    def read(self, state: np.ndarray, noise: Any = 0.0) -> np.ndarray:
        """The reading, with a noise that is given as a share of its bound."""
        with np.errstate(all="ignore"):
            gain = np.array(self._noise(state, self._values), float)
            return np.array(self._sensor(state, self._values), float) + gain @ (
                noise * self._system.noise_bound
            )

    def advance(self, state: np.ndarray, held: np.ndarray, parts: int) -> np.ndarray:
        """One period on: by the system's own integrator, or by Runge and Kutta's in so many parts."""

        def rate(point: np.ndarray) -> np.ndarray:
            return np.array(self._velocity(held, point, self._values), float)

        if self._system.structure.discrete:
            return state + self._system.dt * rate(state)
        step = self._system.dt / parts
        for _ in range(parts):
            first = rate(state)
            second = rate(state + step / 2 * first)
            third = rate(state + step / 2 * second)
            state = state + step / 6 * (first + 2 * second + 2 * third + rate(state + step * third))
        return state


def record(fleet: Fleet, seed: int = 0, steps: int = _STEPS) -> list[Episode]:
    """Three episodes: as declared, with a pilot, and from another start with other numbers and a glitch."""
    system, random = fleet.design.system, np.random.default_rng(seed)
    simulator = Simulator(system)
    declared = {s: value for barrier in fleet.design.barriers for s, value in barrier.parameters.items()}
    free = {s: v for s, v in declared.items() if not (isinstance(s, Own) or s in fleet._episodes.fixed)}
    nearer = sets.Box(system.start.center + system.start.half_widths / 4, system.start.half_widths / 2)
    episodes = [Episode(None, {}, []), Episode(None, {}, [])]
    episodes.append(Episode(nearer, {symbol: 1.01 * value for symbol, value in free.items()}, []))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", BoundsWarning)
        for number, episode in enumerate(episodes):
            fleet.reset(True, episode.start, episode.parameters or None)
            plan = _Plan(steps, _PILOT if number == 1 else (), _GLITCH if number == 2 else -1)
            episode.steps.extend(_fly(fleet, simulator, declared | episode.parameters, plan, random))
    return episodes


class _Plan(NamedTuple):
    steps: int
    piloted: Any
    glitch: int


def _fly(
    fleet: Fleet, simulator: Simulator, values: dict[Any, float], plan: _Plan, random: np.random.Generator
) -> Iterator[Step]:
    system, port = fleet.design.system, fleet.states.first.port
    past = deque([fleet.episode()[0].center], maxlen=int(system.sensor_delay.max()) + 1)
    in_flight = deque([system.reference_input] * system.delay)
    parts = 4 * int(fleet.plant.first.substeps)
    applied = None
    for k in range(plan.steps):
        reading = _reading(system, simulator, past, k, random)
        if k == plan.glitch:
            reading = simulator.read(past[-1]) + 1 + 100 * system.noise_bound.max()
        moved = _moved(fleet, values, k) if k % 3 else {}
        if applied is not None:
            fleet.override(applied[None])
        fleet.observe(reading[None], True, moved or None)
        observed = int(port.verdict.status)
        allowed = np.zeros(0, bool) if system.input_choices is None else fleet.allowed()[0]
        if k % _HOLD == 0 and k not in plan.piloted:
            corner = _corner(system, random)
        desired = (
            corner if k % _HOLD < _HOLD - _CALM or k in plan.piloted else _corner(system, random, inside=True)
        )
        fleet.filter(desired[None], fleet.physical)
        verdict, chosen = port.verdict, port.applied_action.copy()
        yield Step(
            reading, moved, applied, desired, observed, allowed, chosen, int(verdict.status), verdict.assured
        )
        applied = desired if k in plan.piloted else None
        in_flight.append(chosen if applied is None else applied)
        past.append(simulator.advance(past[-1], in_flight.popleft(), parts))
        if not np.abs(past[-1]).max() < _FAR:
            return


def _reading(
    system: System, simulator: Simulator, past: Any, k: int, random: np.random.Generator
) -> np.ndarray:
    noise = random.uniform(-0.9, 0.9, len(system.noise_bound))
    lateness = np.minimum(system.sensor_delay, len(past) - 1)
    by_age = {age: simulator.read(past[-1 - age], noise) for age in set(lateness.tolist())}
    reading = np.array([by_age[age][j] for j, age in enumerate(lateness)])
    lost = (k % system.sensor_period > 0) | (k > 0) & (random.random(len(reading)) < _DROPOUTS)
    return np.where(lost, np.nan, reading)


def _moved(fleet: Fleet, values: dict[Any, float], k: int) -> dict[Any, float]:
    """Each parameter that moves has drifted away from 0, well within the least of the top speeds."""
    motion = [part for barrier in fleet.design.barriers for part in barrier._motion]
    speed = min((values[top] / len(group) for group, top in motion), default=0.0) / 2
    distance = speed * k * fleet.design.system.dt
    return {s: values[s] + distance * np.sign(values[s]) for group, _ in motion for s in group}


def _corner(system: System, random: np.random.Generator, inside: bool = False) -> np.ndarray:
    """A choice if there are any; or else a corner of the input limits, or a point `inside` them."""
    if system.input_choices is not None:
        return np.array(random.choice(system.input_choices))
    low, high = system.input_limits
    low = np.where(np.isfinite(low), low, system.reference_input - 1)
    high = np.where(np.isfinite(high), high, system.reference_input + 1)
    return random.uniform(low, high) if inside else np.where(random.random(len(low)) < 0.5, low, high)
