"""Wheeled robots among eight random hazards in a walled square. Run this file for the table in the manual."""

from typing import NamedTuple

import numpy as np
import sympy as sp

from safeshield import Shield, System, barriers, sets
from safeshield.runtime.fleet import Fleet

POSE = x, y, heading = sp.symbols("x y heading")
v, w, first, second = sp.symbols("v w first second")
CENTERS = [sp.symbols(f"x{i} y{i}") for i in range(8)]
RADIUS, WALL, SPACING = 0.25, 2.8, 0.9  # m; the last is between centres

# The speed, the turn rate, the rates of further states, and the input limits.
KINDS = {
    "speed and turn rate": (first, second, {}, ([-1, -2], [1, 2])),
    "forward only": (first, second, {}, ([0, -2], [1, 2])),
    "wheel speeds": ((first + second) / 40, (second - first) / 8, {}, (-20, 20)),
    "acceleration and turn rate": (v, second, {v: first}, (-2, 2)),
    "both accelerations": (v, w, {v: first, w: second}, ([-2, -6], [2, 6])),
    "lagging commands": (v, w, {v: 5 * (first - v), w: 5 * (second - w)}, ([-1, -2], [1, 2])),
}


def robot(kind="speed and turn rate", **changes):
    speed, turn, further, limits = KINDS[kind]
    size = 3 + len(further)
    return System(
        states=[*POSE, *further],
        inputs=[first, second],
        dynamics=[speed * sp.cos(heading), speed * sp.sin(heading), turn, *further.values()],
        measurement=POSE,
        dt=0.05,
        start=sets.Box([-2.3] + [0] * (size - 1), [0, 1.5, np.pi] + [0] * len(further)),
        input_limits=limits,
        noise_bound=[0.02, 0.02, 0.05],
        disturbance_gain=sp.eye(size)[:, :3],
        disturbance_bound=[0.05, 0.05, 0.05],
        angles=[heading],
    ).replace(**changes)


class Outcome(NamedTuple):
    arrived: np.ndarray  # an entry an episode
    least_clearance: np.ndarray
    certified: float  # the share of steps


def drive(kind, episodes, hostile=False, hazard_speed=0, spacing=SPACING, approach=2, **options):
    """Three go-to-goal policies take turns. Hostile ones ram a hazard, idle side-on to it, or thrash.

    Against those, the slip always points at the nearest hazard. Two hazards may bounce through the others.
    """
    system, rng, each = robot(kind), np.random.default_rng(0), np.arange(episodes)
    speeds = [hazard_speed or None] * 2 + [None] * 6
    surfaces = barriers.box([x, y], -WALL, WALL) + [
        barriers.keep_out([x, y], center, RADIUS, speed=speed, parameters=dict.fromkeys(center, 0))
        for center, speed in zip(CENTERS, speeds, strict=True)
    ]
    kept = [barriers.steering(system, surface, POSE, **options) for surface in surfaces]
    fleet = Fleet(Shield(system, kept, approach, "membership").design, episodes)
    model = sp.lambdify([system.states, system.inputs], list(system.dynamics))
    state = system.start.center + system.start.half_widths * rng.uniform(-1, 1, fleet.estimates.shape)
    hazards = np.array([_scatter(rng, spacing) for _ in each])  # Points are complex numbers.
    motion = hazard_speed * np.exp(1j * rng.uniform(0, 7, (episodes, 2)))
    goal, slip = 2.3 + 1j * rng.uniform(-1.5, 1.5, episodes), rng.uniform(-1, 1, (episodes, 3))
    fleet.reset(parameters=_told(hazards))
    running, least, certified, thrash = np.ones(episodes, bool), np.full(episodes, np.inf), [], 0
    for step in range(400):
        reading = state[:, :3] + system.noise_bound * rng.uniform(-1, 1, (episodes, 3))
        reading[:, 2] = np.angle(np.exp(1j * reading[:, 2]))
        fleet.observe(reading, running, _told(hazards[running, :2]) if hazard_speed else None)
        if hostile and step % 80 == 0:
            goal = hazards[each, rng.integers(8, size=episodes)]
        inputs = _inputs(kind, fleet.estimates, goal, hostile)
        slip = np.where(rng.random((episodes, 1)) < system.dt, rng.uniform(-1, 1, slip.shape), slip)
        if hostile:
            thrash = thrash if step % 15 else np.where(rng.random((episodes, 2)) < 0.5, *system.input_limits)
            inputs[2::3] = thrash[2::3]
            offsets = hazards - _place(state)[:, None]
            slip[:, :2] = np.sign(offsets[each, np.abs(offsets).argmin(axis=1), None].view(float))
        fleet.filter(inputs, fleet.physical, running)
        certified += fleet.ports["verdict"]["certified"][running].tolist()
        push = np.pad(slip * system.disturbance_bound, [(0, 0), (0, state.shape[1] - 3)])
        for _ in range(2):
            state = _runge_kutta(model, state, fleet.ports["applied_action"], push, system.dt / 2)
            hazards[:, :2] += motion * system.dt / 2
            to_hazard = np.abs(hazards - _place(state)[:, None]).min(axis=1) - RADIUS
            clearance = np.minimum(to_hazard, WALL - np.abs(state[:, :2]).max(axis=1))
            least[running] = np.minimum(least, clearance)[running]
        motion[(np.abs(hazards[:, :2]) > 1.7) & ((hazards[:, :2] * motion.conj()).real > 0)] *= -1
        running &= (least >= 0) & (np.abs(goal - _place(state)) > 0.25 * (not hostile))
        if not running.any():
            break
    return Outcome(~running & (least >= 0), least, np.mean(certified))


def _scatter(rng, spacing):
    places = []
    while len(places) < 8:
        place = complex(*rng.uniform(-1.7, 1.7, 2))
        places += [place] if all(abs(place - other) > spacing for other in places) else []
    return places


def _told(places):
    return dict(zip(sp.flatten(CENTERS), np.ascontiguousarray(places).view(float).T, strict=False))


def _place(states):
    return states[:, 0] + 1j * states[:, 1]


def _inputs(kind, estimates, goal, hostile):
    way, style = (goal - _place(estimates)) / np.exp(1j * estimates[:, 2]), np.arange(len(goal)) % 3
    error, ahead = np.angle(way), np.cos(np.angle(way))
    speed = np.choose(style, [1, np.maximum(ahead, 0), np.minimum(np.abs(way), 1) * ahead])
    if hostile:
        speed, error = np.where(style == 1, [0 * error, error - np.sign(error) * np.pi / 2], [speed, error])
    turn = np.clip(3 * error, -2, 2)
    if kind == "wheel speeds":
        return np.column_stack([20 * speed - 4 * turn, 20 * speed + 4 * turn])
    if "acceleration" in kind:
        speed = 4 * ((3 if hostile else 1) * speed - estimates[:, 3])
    return np.column_stack([speed, 8 * (turn - estimates[:, 4]) if kind == "both accelerations" else turn])


def _runge_kutta(model, state, inputs, push, duration):
    slopes = [0]
    for share in (0, 0.5, 0.5, 1):
        slopes.append(np.transpose(model((state + share * duration * slopes[-1]).T, inputs.T)) + push)
    return state + duration * np.tensordot([1, 2, 2, 1], slopes[1:], 1) / 6


if __name__ == "__main__":
    from scipy.stats import binomtest

    usual = next(iter(KINDS))
    cases = [(kind, {}) for kind in KINDS] + [(usual, {"detour": False}), (usual, {"spacing": 0})]
    for kind, options in cases + [(kind, {"hazard_speed": 0.15}) for kind in (usual, "forward only")]:
        calm, rough = drive(kind, 300, **options), drive(kind, 60, hostile=True, **options)
        low, high = binomtest(int(calm.arrived.sum()), 300).proportion_ci()
        crashes = [int((outcome.least_clearance < 0).sum()) for outcome in (calm, rough)]
        print(
            f"{kind} {options}: {calm.arrived.mean():.1%} ({low:.1%} to {high:.1%}) arrive, certified "
            f"{calm.certified:.2%} and {rough.certified:.2%}, violations {crashes[0]} and {crashes[1]}"
        )
