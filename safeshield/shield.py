"""The shield, in physical units and without Gymnasium."""

import functools
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from safeshield import approaches, observers, sets
from safeshield.approaches.base import Approach, Plan
from safeshield.barriers import Barrier
from safeshield.bounds import intervals
from safeshield.decision import Decision
from safeshield.declaration import checks
from safeshield.declaration.frozen import Frozen
from safeshield.enclosures.probe import Probe
from safeshield.native import items
from safeshield.runtime import assembly, packing, preflight, recast, signs
from safeshield.runtime.fleet import NO_READING, BoundsWarning, Fleet
from safeshield.stages.stage import Design
from safeshield.system import System

__all__ = ["BoundsWarning", "Decision", "Shield"]

_ARRAY, _NEW = np.ndarray, tuple.__new__  # Each look-up counts in a step of a few microseconds.


class Shield(Frozen):
    """An observer and a safety filter, after Agrawal and Panagou (2022), for a system that acts in steps.

    Each period, call `observe(y)` and then `filter(u)`, and apply the decision's input until the next one.
    With a delay, send it at once all the same: the plant gets it that many periods later.

    Args:
        system: The plant.
        barriers: One barrier or a list. Lists within it, as from `barriers.box`, are flattened.
        approach: 2 keeps every state of the error set safe. 1 keeps the estimate a margin from the
            boundary, and "1-simple" is its form without the margin (the paper's Remark 3). "predictive"
            takes plain constraints, and keeps a plan that is safe for all time. "baseline" takes the
            estimate for the truth, and "none" only observes.
        observer: "zonotope", "membership", "luenberger", "dekf", "dekf-sound", "ekf", or an instance of
            `safeshield.observers.Observer`.
        solver: "exact", or "osqp" for the paper's lifted QP, which is far slower.

    >>> from safeshield import barriers
    >>> x, v, u = sp.symbols("x v u")
    >>> cart = System([x, v], [u], [v, u], [x], dt=0.02, start=sets.Box([0, 0], 0.1), input_limits=(-2, 2),
    ...               noise_bound=0.02, disturbance_gain=[0, 1], disturbance_bound=0.2)
    >>> walls = [barriers.braking(cart, wall, 1.2, alpha=8) for wall in barriers.box([x], -2, 2)]
    >>> shield = Shield(cart, walls)
    >>> estimate = shield.observe([0.01])
    >>> shield.filter([1.0]).status
    <Status.CERTIFIED: 0>
    """

    how_to_change = "Make a new Shield. For one episode, reset(start=..., parameters=...) takes new numbers."

    def __init__(
        self,
        system: System,
        barriers: Barrier | Sequence[Barrier | Sequence[Barrier]],
        approach: int | str | Approach = 2,
        observer: str | observers.Observer = "zonotope",
        solver: str = "exact",
    ) -> None:
        if not isinstance(system, System):
            raise ValueError(f"system must be a safeshield.System, not {system!r}.")
        approach = approaches.canonical(approach)
        chosen = approaches.resolve(approach)
        observer = observers.resolve(observer)
        solver = checks.choice("solver", solver, ("exact", "osqp"))
        design = Design(system, preflight.check_barriers(system, barriers), approach, observer, solver)
        if chosen.needs_affine:
            preflight.require_affine(system, approach)
        chosen = recast.approach_for(design)
        preflight.require_served(design, chosen)
        preflight.check_precision(system)
        if chosen.proves:
            signs.warn(design)
        plant = assembly.build_plant(design)
        if isinstance(observer, observers.base.Compiled):  # A user's estimator may have sensors of its own.
            preflight.check_observable(system, Probe(system, plant))
        fleet = Fleet(design, 1, plant)
        chosen.check(design, plant)
        self._attach(fleet)

    def _attach(self, fleet: Fleet) -> None:
        """Keep at hand all that a step needs."""
        self.fleet, self.design = fleet, fleet.design
        self.system, self.barriers, self.approach, _, self.solver = fleet.design
        self._names = tuple(barrier.name for barrier in self.barriers)
        self._observe = fleet.bind(fleet.observe_routine)
        self._filter = fleet.bind(fleet.filter_routine, fleet.physical.address)
        port, verdict = fleet.states.first.port, fleet.ports["verdict"]
        self._reading, self._action, self._applied = port.reading, port.action, port.applied_action
        self._estimate, self._limiting = fleet.estimates[0], fleet.limiting[0].tobytes
        self._put_reading, self._put_action = packing.writer(port.reading), packing.writer(port.action)
        self._verdict = packing.reader(verdict)
        self._choice = fleet.ports["choice"].data if fleet.allowed_routine else None
        self._broken, self._lost = fleet.broken.data, fleet.lost.data
        self._readings = fleet.states.rows["readings"].data

    def __getstate__(self) -> tuple[Any, ...]:
        return self.fleet.__getstate__(), self._added_attributes()

    def __setstate__(self, state: Any) -> None:
        fleet = Fleet.__new__(Fleet)
        fleet.__setstate__(state[0])
        self._attach(fleet)
        vars(self).update(state[1])

    @property
    def observer(self) -> observers.Observer:
        """The observer at work. `observer.guaranteed` says whether it can certify."""
        return self.fleet.observer()

    def reset(
        self,
        start: sets.Zonotope | sets.Ellipsoid | None = None,
        parameters: Mapping[sp.Symbol, float] | None = None,
    ) -> None:
        """Begin an episode. What is given holds for this episode alone, and compiles nothing.

        Args:
            start: The set that holds the state at the next measurement; by default the system's.
            parameters: New values for symbols of the barriers.
        """
        self.fleet.reset(True, start, parameters)

    def observe(
        self,
        measurement: ArrayLike,
        parameters: Mapping[sp.Symbol, float] | None = None,
        *,
        applied: ArrayLike | None = None,
    ) -> np.ndarray:
        """Take in this period's measurement, and return the estimate, of shape (states,).

        If `filter` was not called since the last one, the input is taken to have stayed as it was.

        Args:
            measurement: Shape (channels,). A NaN channel is skipped.
            parameters: The present values of those that move. Without them, they may be anywhere that their
                top speed allows.
            applied: Shape (inputs,): the input that was sent since the last measurement, if it was not the
                shield's decision, as when a pilot overrides it or a log is replayed.
        """
        try:
            self._put_reading(*(measurement.tolist() if type(measurement) is _ARRAY else ()))
        except packing.MISFIT:
            checked = np.atleast_1d(checks.array("measurement", measurement))
            self._reading[...] = checks.shaped("measurement", checked, self._reading.shape)
        if parameters is not None or applied is not None:
            self._take_news(parameters, applied)
        self._observe()
        if self._lost[0] or (self._broken[0] and not self.fleet.alarm_raised):
            self.fleet.warn()
        return self._estimate.copy()

    def _take_news(self, parameters: Mapping[sp.Symbol, float] | None, applied: ArrayLike | None) -> None:
        sent = None if applied is None else checks.vector("applied", applied, len(self._action))
        if parameters is not None:
            self.fleet.move(parameters)
        if sent is not None and self._readings[0]:
            self.fleet.override(sent[None])

    def filter(self, desired: ArrayLike) -> Decision:
        """The safe input nearest to `desired`, of shape (inputs,), in inputs divided by their range.

        With `input_choices`, give the row of the action, and get the nearest row that is `allowed`.
        """
        try:
            numbers = desired.tolist() if type(desired) is _ARRAY else ()
            self._put_action(*numbers)
            usual = math.isfinite(sum(numbers))
        except packing.MISFIT:
            usual = False
        if not usual:
            checked = desired if type(desired) is _ARRAY else np.atleast_1d(checks.array("input", desired))
            self._action[...] = checks.action(checked, len(self._action), "input")
        if not self._readings[0]:
            raise RuntimeError(NO_READING)
        self._filter()
        intervened, correction, feasible, certified, broken, status, assured, gave_way, kept = self._verdict()
        if broken and not self.fleet.alarm_raised:
            self.fleet.warn()
        fields = (self._applied.copy(), intervened, correction, feasible, certified, broken)
        decision = _NEW(Decision, fields)  # skips a Python call
        flags = self._limiting()
        if 1 in flags or assured or gave_way or kept or not certified:  # Or else the six fields say it all.
            decision._evidence = status, assured, flags, self._names, gave_way, kept
        if self._choice is not None:
            decision._choice = self._choice[0]
        return decision

    def allowed(self) -> np.ndarray:
        """For each of the system's `input_choices`, whether `filter` would let it through in this period.

        One always is: if none can be certified, the least bad. Asking changes nothing.
        """
        return self.fleet.allowed()[0]

    @property
    def estimate(self) -> np.ndarray:
        """The estimate as of the last measurement, of shape (states,)."""
        return self._estimate.copy() if self._readings[0] else self.error_set.center

    @property
    def error_set(self) -> sets.Zonotope | sets.Ellipsoid:
        """The states that are possible as of the last measurement."""
        return self.fleet.error_set()

    @property
    def plan(self) -> Plan | None:
        """The predictive approach's plan: its `times`, and the `centers` and `half_widths` of its tube."""
        return self.fleet.plan()

    @property
    def assures(self) -> bool:
        """Whether steps can be `assured`. A car's cannot: its plans hold only for their own length."""
        return self.design.observer.guaranteed and self.fleet.assures()

    @property
    def risk(self) -> float:
        """The largest chance that an episode breaks the promise: 0, unless the noise is `Gaussian`."""
        return self.system.gaussian.risk if self.system.gaussian else 0.0

    def barrier_values(self, state: ArrayLike) -> np.ndarray:
        """h of each barrier at a state of shape (states,), with this episode's parameters."""
        point = checks.vector("state", state, len(self._estimate))
        given = zip(self.barriers, items(self.fleet.states.first.request.parameters), strict=True)
        return np.array(
            [intervals.middle(self._probe.enclose(b, point, 0 * point, p.values).h) for b, p in given]
        )

    def export(self, folder: str | os.PathLike[str], name: str = "guard", *, overwrite: bool = False) -> Path:
        """Write this shield as C99 that needs only libm, with a CMake file, an example and a self-test.

        The C shield has the declared start set and parameters, not this episode's. Returns the folder.

        Args:
            folder: A new or empty one.
            name: What each file's name and each name in C starts with.
            overwrite: Accept a folder that is not empty, and replace the files of the same names.
        """
        for method in ("reset", "observe", "filter"):
            if getattr(type(self), method) is not getattr(Shield, method):
                owner = type(self).__name__
                warnings.warn(f"{owner}.{method} is Python: the C shield runs Shield.{method}.", stacklevel=2)
        from safeshield.export import write  # Few programs need it, and all pay for an import.

        return write(self.fleet, folder, name, overwrite)

    @functools.cached_property
    def _probe(self) -> Probe:
        return Probe(self.system, self.fleet.plant)
