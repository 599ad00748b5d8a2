"""What MuJoCo's integrator adds to the equations, measured by stepping the model.

Hostile inputs fly the robot over its ranges. For each period, the equations are solved from the same state,
and end e short of MuJoCo. A constant disturbance d on each state's rate closes that gap, to first order, if

    e = ∫₀^dt exp(A·s) ds · d        with A the equations' Jacobian

The bound covers every |d| seen, with a margin. It is a measurement, and no proof.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import mujoco
import numpy as np
import sympy as sp
from scipy import linalg

from safeshield.declaration.frozen import read_only
from safeshield.mujoco import tree
from safeshield.mujoco.plant import Plant
from safeshield.mujoco.selection import ON_SPEEDS

MARGIN = 1.5
_LEAST_SHARE = 1e-5  # of a state's top rate. A bound this small costs no room, and is a far wider margin.
_SLIGHT_SHARE = 0.003  # of the same. A bound below it is not worth shaping.
_GROWTHS = np.array([0, 2, 4, 8, 16])
_USUAL_PACE = 0.05  # the Σ(speed/top speed)² at which the bound is to be least
_STEPS = 4000
_LONGEST_FLIGHT = 4.0  # s
_FINE_STEPS = 400_000  # for solving the equations, over all periods together
_STIFFEST = 2000  # the fastest mode's rate, times the period
_NUDGE = 1e-6


class IntegrationError(NamedTuple):
    """How far MuJoCo's steps were seen to differ from the equations. It is measured, not proved.

    A state's rate is disturbed by at most bound·(1 + growth·Σ(speed/top speed)²), summed over the joints.

    Attributes:
        bound: For each state. It has a margin in it.
        growth: For each state. It is 0 unless the difference grows much with the speed.
        top_speeds: For each joint, the highest speed that was flown.
        steps: The periods that were compared.

    >>> IntegrationError(np.array([0.001, 0.02]), np.zeros(2), np.array([7.5]), 4000)
    [0.001, 0.02], measured over 4000 steps at speeds up to [7.5]
    """

    bound: np.ndarray
    growth: np.ndarray
    top_speeds: np.ndarray
    steps: int

    def gains(self, speeds: Sequence[sp.Expr]) -> list[sp.Expr]:
        """What multiplies each state's bound, at these speeds of the joints."""
        pace = sp.Add(
            *(speed**2 / top**2 for speed, top in zip(speeds, self.top_speeds.tolist(), strict=True))
        )
        return [1 + int(growth) * pace for growth in self.growth]

    def __repr__(self) -> str:
        bound = f"{self.bound.tolist()}{' at rest' if self.growth.any() else ''}"
        return f"{bound}, measured over {self.steps} steps at speeds up to {self.top_speeds.tolist()}"


class Region(NamedTuple):
    """Where to fly.

    Attributes:
        starts: States to start from, a row each.
        inputs: The inputs' finite (lows, highs).
        holds: Whether a state is in the region.
    """

    starts: np.ndarray
    inputs: np.ndarray
    holds: Callable[[np.ndarray], bool]


def measure(
    plant: Plant, region: Region, integrator: str, lead: float, speeds: Callable[[np.ndarray], np.ndarray]
) -> IntegrationError:
    """The error against equations that are declared with this `integrator`, and this `euler_lead` or 0.

    `speeds` gives the speeds that a batch of inputs asks of the joints, for a robot that takes those.
    """
    with tree.quiet():
        flown = list(_fly(plant, region))
        if not flown:
            raise ValueError(
                "No step of MuJoCo stayed within the joints' ranges and the constraints, so its integrator's "
                "error cannot be measured. Check that the start lies inside them, or shorten dt."
            )
        before, inputs, after = map(np.array, zip(*flown, strict=True))
        if plant.on_speeds:
            errors = (after - before)[:, : plant.size] / plant.dt - speeds(inputs)
        else:
            errors = _Equations(plant).disturbances(before, inputs, after, integrator)
            errors[:, : len(plant.joints)] -= lead * (after - before)[:, len(plant.joints) :] / plant.dt
    return _fit(plant, MARGIN * np.abs(errors), before, after)


def _fit(plant: Plant, errors: np.ndarray, before: np.ndarray, after: np.ndarray) -> IntegrationError:
    """The bound on these errors, a row a period. A row of NaN was not compared."""
    count = len(plant.joints)
    top_rates = np.abs(after - before).max(axis=0)[: plant.size] / plant.dt
    least = _LEAST_SHARE * np.maximum(top_rates, _LEAST_SHARE)
    top_speeds = np.array([round_up(max(top, _LEAST_SHARE)) for top in np.abs(after[:, count:]).max(axis=0)])
    paces = [
        ((motion[:, count:] / top_speeds) ** 2).sum(axis=1)
        for motion in (before, (before + after) / 2, after)
    ]
    shrunk = errors / (1 + np.multiply.outer(_GROWTHS, np.min(paces, axis=0)))[..., None]
    bounds = np.maximum(np.nanmax(shrunk, axis=1), least)  # a row for each growth
    best = (bounds * (1 + _GROWTHS * _USUAL_PACE)[:, None]).argmin(axis=0)
    states = np.arange(plant.size)
    best[bounds[0] < _SLIGHT_SHARE * top_rates] = 0
    # A gain that varies makes a linear model nonlinear, so it must halve some bound.
    if plant.on_speeds or not (bounds[best, states] < bounds[0] / 2).any():
        best[:] = 0
    bound = np.array([round_up(each) for each in bounds[best, states]])
    steps = int(np.isfinite(errors[:, 0]).sum())
    return IntegrationError(read_only(bound), read_only(_GROWTHS[best]), read_only(top_speeds), steps)


def euler_lead(plant: Plant, integrator: str) -> float:
    """The time τ for which MuJoCo's positions follow dq/dt = v + τ·dv/dt more closely than dq/dt = v.

    All its integrators but Runge-Kutta move a position by the speed at the end of a step, not by the mean.
    """
    exact = plant.model.opt.integrator == mujoco.mjtIntegrator.mjINT_RK4
    return (
        0.0 if exact or plant.on_speeds or integrator != "continuous" else float(plant.model.opt.timestep) / 2
    )


def nearest_integrator(plant: Plant, state: np.ndarray) -> str:
    """The `integrator` of a `System` that is most like MuJoCo's period, near this state."""
    if plant.on_speeds or plant.frames > 1 or plant.model.opt.integrator == mujoco.mjtIntegrator.mjINT_RK4:
        return "continuous"
    # MuJoCo damps implicitly, and a `System`'s Euler step does not. That matters where damping is strong.
    count = len(plant.joints)
    damping = _Equations(plant).slopes(state, np.clip(0, *plant.drive.limits))[count:, count:]
    return "semi-implicit" if np.abs(np.linalg.eigvals(damping)).max() * plant.dt < 0.1 else "continuous"


def round_up(value: float) -> float:
    """To two digits, so that the last bits of a measurement do not make another design."""
    digits = 1 - math.floor(math.log10(value))
    return round(math.ceil(round(value * 10.0**digits, 6)) / 10.0**digits, digits)


def _fly(plant: Plant, region: Region) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The motion before a period, its input, and the motion after, for each that ends inside the region."""
    rng, probe = np.random.default_rng(0), plant.probe
    model = tree.unconstrained(plant.model)
    data = mujoco.MjData(model)
    longest = min(max(round(_LONGEST_FLIGHT / plant.dt), 1), probe.steps if probe else _STEPS, _STEPS // 10)
    middle, reach = region.inputs.mean(axis=0), np.ptp(region.inputs, axis=0) / 2
    # A flight may go on from any point of an earlier one, and so reaches what few random ones would.
    visited: list[tuple[np.ndarray, int]] = []
    steps = 0
    for _ in range(_STEPS):
        if probe:
            probe.env.reset(seed=steps)
            data = probe.env.unwrapped.data
        else:
            mujoco.mj_resetData(model, data)
        if visited and rng.random() < 0.6:
            motion, age = _fast_one(visited, rng)
        else:
            motion, age = region.starts[rng.integers(len(region.starts))], 0
        plant.put(data, motion)
        strength = rng.choice([1.0, 1.0, 1.0, rng.random() ** 3])
        switching = longest ** -rng.random()  # the chance, each step, that an input jumps to its other end
        sides = rng.choice([-1.0, 1.0], len(middle))
        sent: list[np.ndarray] = []
        for now in range(age + 1, longest + plant.delay + 1):
            sides = np.where(rng.random(len(sides)) < switching, -sides, sides)
            sent.append(middle + strength * reach * sides)
            before, ended = plant.motion(data), False
            if probe:
                _, ended = probe.step(sent[-1])
            else:
                plant.drive.apply(data, sent[-1])
                mujoco.mj_step(model, data, plant.frames)
            after = plant.motion(data)
            if ended or data.warning.number.any() or not region.holds(after[: plant.size]):
                break
            if len(sent) > plant.delay:
                visited.append((after, now))
                steps += 1
                yield before, sent[-1 - plant.delay], after
        if steps >= _STEPS:
            return


def _fast_one(visited: list[tuple[np.ndarray, int]], rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """Of a few visited motions with their ages, the one in which a random joint is fastest."""
    count = len(visited[0][0]) // 2
    speed = count + rng.integers(count)
    drawn = rng.integers(len(visited), size=rng.choice([1, 10, 100]))
    return max((visited[i] for i in drawn), key=lambda each: abs(each[0][speed]))


class _Equations:
    """The equations, evaluated by `mj_forward` and solved by fine Runge-Kutta steps."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._model = tree.unconstrained(plant.model)
        self._model.opt.integrator = mujoco.mjtIntegrator.mjINT_RK4
        self._data = mujoco.MjData(self._model)

    def disturbances(
        self, before: np.ndarray, inputs: np.ndarray, after: np.ndarray, integrator: str
    ) -> np.ndarray:
        """The d of each period. For a stiff model, that of an even share of them, and NaN for the rest."""
        plant, dt = self._plant, self._plant.dt
        count, size = len(plant.joints), plant.size
        if integrator != "continuous":
            rates = np.array([self._rate(*pair) for pair in zip(before, inputs, strict=True)])
            if integrator == "semi-implicit":
                rates[:, :count] = after[:, count:]
            return (after - before) / dt - rates
        slopes = np.array([self.slopes(*pair) for pair in zip(before, inputs, strict=True)])
        stiffness = np.abs(np.linalg.eigvals(slopes)).max(axis=1) * dt
        if np.median(stiffness) > _STIFFEST:
            raise ValueError(
                f"The model is too stiff: a mode settles in {dt / np.median(stiffness):.1g} s. "
                f"Give its joints an armature, lower their damping or kv, or {ON_SPEEDS}."
            )
        finer = 4 if plant.model.opt.integrator == mujoco.mjtIntegrator.mjINT_RK4 else 1
        parts = np.clip(np.ceil(2 * stiffness), max(finer * plant.frames, 4), None).astype(int)
        kept = slice(None, None, math.ceil(parts.sum() / _FINE_STEPS))
        solved = np.array(
            [self._solve(*each) for each in zip(before[kept], inputs[kept], parts[kept], strict=True)]
        )
        blocks = np.zeros((len(solved), 2 * size, 2 * size))
        blocks[:, :size, :size] = slopes[kept]
        blocks[:, :size, size:] = np.eye(size)
        integrals = linalg.expm(blocks * dt)[:, :size, size:]
        result = np.full(before.shape, np.nan)
        result[kept] = np.linalg.solve(integrals, (after[kept] - solved)[..., None])[..., 0]
        return result

    def _rate(self, state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        self._plant.put(self._data, state)
        self._plant.drive.apply(self._data, inputs)
        mujoco.mj_forward(self._model, self._data)
        return np.concatenate([state[len(state) // 2 :], self._data.qacc[self._plant.dofs]])

    def slopes(self, state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The Jacobian A."""
        nudged = [self._rate(state + step, inputs) for step in _NUDGE * np.eye(len(state))]
        return (nudged - self._rate(state, inputs)).T / _NUDGE

    def _solve(self, state: np.ndarray, inputs: np.ndarray, parts: int) -> np.ndarray:
        mujoco.mj_resetData(self._model, self._data)
        self._plant.put(self._data, state)
        self._plant.drive.apply(self._data, inputs)
        self._model.opt.timestep = self._plant.dt / parts
        mujoco.mj_step(self._model, self._data, parts)
        return self._plant.motion(self._data)
