"""From a MuJoCo plant to a `System`."""

import inspect
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import mujoco
import numpy as np
import sympy as sp

from safeshield.barriers import Barrier
from safeshield.declaration import checks, symbolic
from safeshield.mujoco import drive, equations, integration, starts, tree
from safeshield.mujoco.equations import Joint
from safeshield.mujoco.integration import IntegrationError, Region
from safeshield.mujoco.numeric import Numeric, SafeSet
from safeshield.mujoco.plant import Plant
from safeshield.mujoco.selection import refuse
from safeshield.system import System

_MEASURED: dict[tuple, IntegrationError] = {}  # A command makes the same env dozens of times.
_POSES = 2000
_OWN = ("self", "states", "inputs", "dynamics", "dt", "internal_states")


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse a name that `System` does not take, or that the model settles."""
    known = [name for name in inspect.signature(System.__init__).parameters if name not in _OWN]
    for name in options:
        checks.choice("An option for System", name, known)


class Model:
    """A plant's symbols and equations.

    Attributes:
        joints: The symbols of each joint, by its index in the MuJoCo model.
        rates: The equations: dx/dt for each state.
        start: The default start set.
    """

    def __init__(self, plant: Plant, keyframe: str | None) -> None:
        self.plant = plant
        self.start = starts.default_start(plant, keyframe)
        taken: set[str] = set()
        names = [tree.name(plant.model, "joint", joint) for joint in plant.joints]
        positions = [_symbol(name, taken) for name in names]
        self.inputs = [_symbol(name, taken) for name in plant.drive.names]
        if plant.on_speeds:
            self.states = positions
            self.rates = speeds = drive.speeds(plant.drive, plant.servos, self.inputs)
        else:
            speeds = [_symbol(f"{name}_speed", taken) for name in names]
            self.states = positions + speeds
        self.joints = dict(zip(plant.joints, map(Joint, positions, speeds), strict=True))
        if not plant.on_speeds:
            forces = drive.forces(plant.model, plant.drive, self.joints, self.inputs)
            self.rates = speeds + equations.accelerations(plant.model, self.joints, forces)
            self._check_against_mujoco()

    def system(
        self, options: Mapping[str, Any], error: IntegrationError | None = None, lead: float = 0
    ) -> System:
        """With the user's options in place of the defaults, and the integrator's error in the disturbance.

        `lead` is 0 or the `euler_lead`.
        """
        plant, count = self.plant, len(self.joints)
        arguments = {
            "measurement": self.states[:count],
            "start": self.start,
            "delay": plant.delay,
            "integrator": integration.nearest_integrator(plant, self.start.center),
            **({} if "input_choices" in options else {"input_limits": tuple(plant.drive.limits)}),
            **{name: value for name, value in options.items() if value is not None},
            **self._disturbance(options, error),
        }
        if "measurement" not in options and "angles" not in options:
            turning = (plant.model.jnt_type == tree.HINGE) & ~plant.model.jnt_limited.astype(bool)
            arguments["angles"] = [symbols.position for j, symbols in self.joints.items() if turning[j]]
        rates = list(self.rates)
        for joint in range(count) if lead else ():
            rates[joint] += lead * rates[count + joint]
        result = System(self.states, self.inputs, rates, dt=plant.dt, **arguments)
        self._check_limits(result)
        return result

    def measure(
        self, system: System, constraints: Sequence[Barrier], lead: float = 0
    ) -> IntegrationError | None:
        """The integrator's error within the ranges and the constraints. Kinematics alone have none."""
        if self.plant.kinematic:
            return None
        numbers = system.start.center, system.start.half_widths, *self._finite_inputs(system)
        safe_set = [(each._form, *each.parameters.values()) for each in constraints]
        key = (
            self.plant.digest,
            np.concatenate(numbers).tobytes(),
            system.integrator,
            lead,
            *safe_set,
            *system.parameters.items(),
        )
        if key not in _MEASURED:
            _MEASURED[key] = self._measure(system, constraints, np.array(numbers[2:]), lead)
        return _MEASURED[key]

    def _measure(
        self, system: System, constraints: Sequence[Barrier], inputs: np.ndarray, lead: float
    ) -> IntegrationError:
        plant, count = self.plant, len(self.joints)
        starts.refuse_contact(plant, system.start.center)
        # An env's episodes, or the constraints, say how far a joint without a range goes.
        free = plant.probe or constraints
        low, high = (
            tree.ranges(plant.model, plant.joints) if free else starts.travel(plant, system.start.center)
        )
        safe = SafeSet(system, constraints) if constraints else None

        def holds(state: np.ndarray) -> bool:
            in_range = ((low <= state[:count]) & (state[:count] <= high)).all()
            return bool(in_range and (safe is None or safe.clearance(state) >= 0))

        near = system.start.center + system.start.half_widths * _shares(_POSES // 4, plant.size)
        poses = self.poses(system)
        poses = poses[safe.clearance(poses) >= 0] if safe else poses
        region = Region(np.vstack([near, poses[: len(near)]]), inputs, holds)
        speeds = Numeric(self.rates, self.inputs) if plant.on_speeds else np.asarray
        return integration.measure(plant, region, system.integrator, lead, speeds)

    def poses(self, system: System) -> np.ndarray:
        """States at rest, spread over the joints' ranges."""
        ends = starts.travel(self.plant, system.start.center)
        result = np.zeros((_POSES, self.plant.size))
        result[:, : len(self.joints)] = ends.mean(axis=0) + np.ptp(ends, axis=0) / 2 * _shares(
            _POSES, ends.shape[1]
        )
        return result

    def _disturbance(self, options: Mapping[str, Any], error: IntegrationError | None) -> dict[str, Any]:
        """A column for each state, which holds the measured error; then the columns of the user's own."""
        size, count = len(self.states), len(self.joints)
        gain, bound = options.get("disturbance_gain"), options.get("disturbance_bound")
        gains, bounds = [], []
        if error is not None:
            gains.append(sp.diag(*error.gains([joint.speed for joint in self.joints.values()])))
            bounds.append(error.bound)
        elif gain is not None:
            return {}
        if bound is not None:
            gains.append(
                sp.eye(size)[:, -count:] if gain is None else symbolic.matrix("disturbance_gain", gain, size)
            )
            bounds.append(checks.vector("disturbance_bound", bound, gains[-1].cols, minimum=0))
        if not gains:
            return {}
        return {"disturbance_gain": sp.Matrix.hstack(*gains), "disturbance_bound": np.concatenate(bounds)}

    def _check_limits(self, system: System) -> None:
        if self.plant.kinematic:
            return
        for symbol, given, own in zip(
            self.inputs, np.transpose(system.input_limits), self.plant.drive.limits.T, strict=True
        ):
            if np.float32(given[0]) < np.float32(own[0]) or np.float32(given[1]) > np.float32(own[1]):
                raise ValueError(
                    f"The input {symbol} is to range from {given[0]:g} to {given[1]:g}, but it is clamped to "
                    f"{own[0]:g} to {own[1]:g}. Give input_limits within that, or leave them out."
                )

    def _finite_inputs(self, system: System) -> np.ndarray:
        """The limits. Where there is none, 1 beyond 0 or beyond the other one."""
        low, high = system.input_limits
        ends = np.array([np.minimum(high, 0) - 1, np.maximum(low, 0) + 1])
        unlimited = ~np.isfinite([low, high])
        if unlimited.any():
            names = ", ".join(str(self.inputs[i]) for i in np.flatnonzero(unlimited.any(axis=0)))
            warnings.warn(
                f"The input {names} has no limit, and the integrator's error was measured only up to a "
                "size of 1. Give the actuator a ctrlrange, or give input_limits.",
                stacklevel=5,
            )
        return np.where(unlimited, ends, [low, high])

    def _check_against_mujoco(self) -> None:
        """Refuse equations that differ from `mj_forward`, as a feature of a later MuJoCo could make them."""
        plant, count = self.plant, len(self.joints)
        model = tree.unconstrained(plant.model)
        data = mujoco.MjData(model)
        ends = np.hstack([starts.travel(plant, self.start.center), np.outer([-5, 5], np.ones(count))])
        ends = np.hstack([ends, np.nan_to_num(plant.drive.limits, posinf=1e3, neginf=-1e3)])
        points = ends.mean(axis=0) + np.ptp(ends, axis=0) / 2 * _shares(20, ends.shape[1])
        theirs = []
        with tree.quiet():
            for point in points:
                plant.put(data, point[: plant.size])
                plant.drive.apply(data, point[plant.size :])
                mujoco.mj_forward(model, data)
                theirs.append(data.qacc_smooth[plant.dofs])
        ours = Numeric(self.rates[count:], self.states + self.inputs)(points)
        agree = np.abs(ours - theirs) <= 1e-7 * (1 + np.abs(theirs).max(axis=1, keepdims=True))
        if wrong := np.array(plant.joints)[~agree.all(axis=0)].tolist():
            reason = (
                f"The acceleration of joint {tree.listed(model, 'joint', wrong)} differs from mj_forward's. "
                "Look for a body without mass, or for a feature that docs/mujoco.md does not list."
            )
            refuse([reason])


def _shares(*shape: int) -> np.ndarray:
    """Numbers from −1 to 1, the same each time."""
    return np.random.default_rng(0).uniform(-1, 1, shape)


def _symbol(name: str, taken: set[str]) -> sp.Symbol:
    """A symbol whose name is an identifier, and is not yet taken."""
    name = re.sub(r"\W|^(?=\d)", "_", name)
    while name in taken:
        name += "_"
    taken.add(name)
    return sp.Symbol(name, real=True)
