"""The fixed part of a simulation: it fills the `Plant` record, and links the routines that it names."""

import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from safeshield import Barrier, System
from safeshield.declaration import checks
from safeshield.native import Block, raw, routine
from safeshield.stages import actuator
from safeshield.stages.actions import Scale
from safeshield_envs import signals
from safeshield_envs.signals import Signal
from safeshield_envs.simulation import adversary, drive, generated, plant
from safeshield_envs.simulation.records import Plant, Point, Rate, Work
from safeshield_envs.simulation.task import Objective

_LEAST_SUBSTEPS, _MOST_SUBSTEPS = 4, 100_000
_SUBSTEP_SHARE = 0.05  # of the fastest time constant. The method's error is then 3e-9 of that mode.
_SPARE_VALUES = 8  # room for a constraint's numbers, so that most rooms share their compiled code


class Simulator:
    """A system with its constraints and task, ready to run.

    Args:
        system: The plant.
        constraints: The safe set.
        objective: The reward and the conditions of success.
        scale: What actions mean.
        substeps: How many a period; None to choose.
        linearised_at: States and inputs that the adversary takes to have these values, and not their own.

    Attributes:
        model: The `Plant`. The caller fills in its signals, with `set_signals`.
        routine: `plant.simulate`.
        work: Its scratch. Each thread needs a `repeat` of it.
    """

    def __init__(
        self,
        system: System,
        constraints: Sequence[Barrier],
        objective: Objective,
        scale: Block[Scale],
        substeps: int | None,
        linearised_at: Mapping[sp.Symbol, Any],
    ) -> None:
        self._system, self._linearised_at = system, linearised_at
        values = [generated.own_values(system, constraint) for constraint in constraints]
        self._shapes = [generated.shape_of([c.h], list(v)) for c, v in zip(constraints, values, strict=True)]
        self._task = generated.shape_of(objective.expressions, list(objective.values))
        self.sizes = {
            "states": len(system.states),
            "inputs": len(system.inputs),
            "channels": len(system.measurement),
            "noises": system.noise_gain.cols,
            "axes": system.disturbance_gain.cols,
            "parameters": max(len(system.parameters), 1),
            "constraint_values": max([_SPARE_VALUES, *map(len, values)]),
            "task_values": max(len(objective.values), _SPARE_VALUES),
            "constraints": len(constraints),
            "in_flight": system.delay * len(system.inputs),
            "samples": _kept_readings(system) * len(system.measurement),
        }
        self.model = Block(Plant, self.sizes)
        model, count = self.model.first, len(system.parameters)
        model.dt, model.continuous, model.scale = system.dt, not system.structure.discrete, scale.first
        model.first_input, model.wraps[list(system.angle_channels)] = system.reference_input, True
        model.sensor_delay, model.sensor_period = system.sensor_delay, system.sensor_period
        model.start_center, model.start_widths = system.start.center, system.start.half_widths
        model.least_parameters[:count] = [np.min(value) for value in system.parameters.values()]
        model.most_parameters[:count] = [np.max(value) for value in system.parameters.values()]
        model.task.values[: len(objective.values)] = list(objective.values.values())
        model.violation_reward = objective.violation_reward
        for row, own in zip(raw(model.constraints)["values"], values, strict=True):
            row[: len(own)] = list(own.values())
        self._link()
        model.substeps = self._count_substeps(substeps)

    def set_signals(self, noise: Signal, disturbance: Signal, scales: tuple[float, float]) -> None:
        """Say how the noise and the disturbance are drawn, and what multiplies each."""
        model, system = self.model.first, self._system
        noise.fill(model.noise)
        disturbance.fill(model.disturbance)
        model.noise_size = scales[0] * noise.unit(system.noise_bound, system.gaussian)
        model.disturbance_size[:] = scales[1] * system.disturbance_bound
        self._link_adversary()

    def _link(self) -> None:
        model, writer = self.model.first, generated.Writer(self._system, self.sizes)
        self._rate = writer.rate()
        model.rate, model.sensor = self._rate.address, writer.sensor().address
        model.score = writer.score(self._task).address
        levels = {shape: writer.level(shape).address for shape in set(self._shapes)}
        raw(model.constraints)["level"] = [levels[shape] for shape in self._shapes]
        self.routine = routine(plant.simulate, self.sizes)
        self.work = Block(Work, self.sizes)
        self._actuator = None
        if self._system.features_in_use & {"input_rate_limits", "input_constraints"}:
            self._actuator = limits = actuator.build(self._system)
            self.work, (model.actuator_work,) = self.work.extended(Block(actuator.Work, limits.sizes))
            model.actuator = limits.address
            model.saturate = routine(drive.saturate, {**self.sizes, **limits.sizes}).address

    def _link_adversary(self) -> None:
        """It is compiled only if it is used."""
        model, writer = self.model.first, generated.Writer(self._system, self.sizes)
        model.aim = 0
        if signals.ADVERSARIAL in (model.noise.mode, model.disturbance.mode):
            gradients = {shape: writer.gradient(shape).address for shape in set(self._shapes)}
            raw(model.constraints)["gradient"] = [gradients[shape] for shape in self._shapes]
            model.jacobians = writer.jacobians(self._linearised_at).address
            model.aim = routine(adversary.aim, self.sizes).address

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(("routine", "work", "_rate", "_actuator"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, model=copy.copy(state["model"]))
        self._link()
        self._link_adversary()

    def _count_substeps(self, given: int | None) -> int:
        system = self._system
        if system.structure.discrete:
            if given not in (None, 1):
                raise ValueError(f'integrator="{system.integrator}" takes one step a period: omit substeps.')
            return 1
        if given is not None:
            return checks.count("substeps", given)
        fastest = self._fastest_rate()
        needed = math.ceil(system.dt * fastest / _SUBSTEP_SHARE - 1e-3)
        if needed > _MOST_SUBSTEPS:
            raise ValueError(
                f"The dynamics have a time constant of {1 / fastest:.3g} s, which is too short to simulate "
                f"at dt={system.dt:g}. Take that state to settle at once, or give substeps."
            )
        return max(needed, _LEAST_SUBSTEPS)

    def _fastest_rate(self) -> float:
        """The largest |eigenvalue| of the linearised dynamics, in 1/s, over the start set and the ranges."""
        model, point, rate = self.model.first, Block(Point, self.sizes), Block(Rate, self.sizes)
        inputs = [np.where(np.isfinite(end), end, model.first_input) for end in self._system.input_limits]
        states = [model.start_center + side * model.start_widths for side in (-1, 0, 1)]
        ranged = np.flatnonzero(model.least_parameters < model.most_parameters)
        corners = [model.least_parameters, model.most_parameters]
        for i, (usual, other) in itertools.product(ranged, [corners, corners[::-1]]):
            corners.append(np.where(np.arange(len(usual)) == i, other, usual))

        def slope(state: np.ndarray) -> np.ndarray:
            point.first.state = state
            self._rate.run(point.address, rate.address)
            return rate.first.value.copy()

        fastest = 0.0
        for state, point.first.input, point.first.parameters in itertools.product(states, inputs, corners):
            steps = 1e-6 * (1 + np.abs(state))
            with np.errstate(all="ignore"):
                jacobian = (np.array([slope(state + s) for s in np.diag(steps)]) - slope(state)).T / steps
            if np.isfinite(jacobian).all():
                fastest = max(fastest, float(np.abs(np.linalg.eigvals(jacobian)).max()))
        return fastest


def _kept_readings(system: System) -> int:
    """How many readings the simulator must hold, the present one included. With prompt sensors, none."""
    return (
        int(system.sensor_delay.max()) + 1
        if system.features_in_use & {"sensor_delay", "sensor_period"}
        else 0
    )
