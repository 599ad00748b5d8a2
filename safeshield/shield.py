"""The shield, in physical units and without Gymnasium."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safeshield import _checks, approaches, assembly, loop, memory, observers, preflight, sets
from safeshield._native import address_of, compile_routine
from safeshield.actions import PHYSICAL
from safeshield.barriers import Barrier
from safeshield.system import System


class Decision(NamedTuple):
    """What `Shield.filter` decided for one period."""

    input: np.ndarray
    """The input to apply. It is finite and within the limits."""
    intervened: bool
    """Whether it differs from the one asked for."""
    correction: float
    """The norm of that difference."""
    feasible: bool
    """Whether it meets every constraint. If not, it is the fallback's."""
    certified: bool
    """Whether the true state is proven to stay safe until the next measurement."""
    bounds_broken: bool
    """Whether a measurement since the reset contradicted the declared bounds."""


class BoundsWarning(UserWarning):
    """A measurement contradicted the declared bounds."""


class Shield:
    """An observer and a safety filter, after Agrawal and Panagou (2022), for a system that acts in steps.

    Each period, call `observe(y)` and then `filter(u)`, and apply the decision's input until the next one.

    Args:
        system: The plant.
        barriers: One barrier or a list. Lists within it, as from `barriers.box`, are flattened.
        approach: 2 keeps every state of the error set safe. 1 keeps the estimate a margin from the
            boundary, and "1-simple" is its form without the margin (the paper's Remark 3). "baseline" takes
            the estimate for the truth, and "none" only observes.
        observer: "zonotope", "luenberger", "dekf", "ekf", or an instance from `safeshield.observers`.
        solver: "exact", or "osqp" for the paper's lifted QP, which is far slower.
    """

    def __init__(
        self,
        system: System,
        barriers: Barrier | Sequence[Barrier | Sequence[Barrier]],
        approach: int | str = 2,
        observer: str | observers.Observer = "zonotope",
        solver: str = "exact",
    ) -> None:
        if not isinstance(system, System):
            raise ValueError(f"system must be a safeshield.System, not {system!r}.")
        self.system = system
        self.approach = _checks.choice("approach", approach, approaches.ROWS)
        self.observer = observers._resolve(observer)
        self.solver = _checks.choice("solver", solver, ("exact", "osqp"))
        self.barriers = preflight.check_barriers(system, barriers)
        self._records = assembly.fill(system, self.barriers, approach, self.observer)
        contraction = float(self._records["observer"]["contraction"][0])
        preflight.check_approach(system, self.barriers, approach, self.observer, contraction)
        self._warned = False
        self._attach()
        preflight.check_observable(system, self._probe.linearise)
        if approach != "none":
            for index, barrier in enumerate(self.barriers):
                preflight.check_start(system, barrier, functools.partial(self._probe.enclose, index))
        self.reset()

    def _attach(self) -> None:
        """Make all that is valid in this process only: addresses, and views into the record."""
        assembly.link(self._records, self.system, self.barriers, self.approach, self.observer, self.solver)
        self._layout = memory.layout(assembly.sizes(self.system, self.barriers))
        self._observe = compile_routine(loop.observe, self._layout, label="the observer's loop")
        self._filter = compile_routine(loop.filter_action, self._layout, int, label="the QP solver")
        self._wrapped = False
        self._address, self._probe = address_of(self._records), assembly.Probe(self._records)
        self._memory = shield = self._records.view(np.recarray)[0]
        self._reading, self._action = shield.sensor.reading, shield.action
        self._applied, self._verdict = shield.applied_action, self._records["verdict"]
        self._estimate, self._half_widths = shield.belief.estimate, shield.belief.half_widths
        self._broken, self._steps = self._verdict["bounds_broken"].data, self._records["belief"]["steps"].data

    def __getstate__(self) -> dict[str, Any]:
        kept = ("system", "approach", "observer", "solver", "barriers", "_records", "_warned")
        return {name: getattr(self, name) for name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _records=state["_records"].copy())
        self._attach()

    def reset(self) -> None:
        """Begin an episode: the next measurement is of a state in the start set."""
        loop.reset(self._memory)
        self._estimate[:], self._half_widths[:] = self.system.start.center, self.system.start.half_widths

    def observe(self, measurement: ArrayLike) -> np.ndarray:
        """Take in this period's measurement and return the estimate. A NaN channel is skipped.

        If `filter` was not called since the last one, the input is taken to have stayed as it was.
        """
        if not (type(measurement) is np.ndarray and measurement.dtype.kind == "f"):
            measurement = np.atleast_1d(_checks.array("measurement", measurement))
        self._take(measurement)
        return self._estimate.copy()

    def _take(self, reading: np.ndarray) -> None:
        if reading.shape != self._reading.shape:
            raise ValueError(f"measurement must have shape {self._reading.shape}, not {reading.shape}.")
        self._reading[...] = reading
        self._observe.run(self._address)
        if self._broken[0]:
            self._warn_once()

    def _warn_once(self) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"A measurement contradicts the declared bounds (noise {self.system.noise_bound.tolist()}, "
                f"disturbance {np.asarray(self.system.disturbance_bound).tolist()}, or the start set). The "
                "shield goes on filtering but certifies nothing until the next reset. Check the sensor, or "
                "raise the bounds. This is said once; `bounds_broken` reports it on every step.",
                BoundsWarning,
                stacklevel=4,
            )

    def filter(self, desired: ArrayLike) -> Decision:
        """The safe input nearest to `desired`, with distance measured in inputs divided by their range."""
        if type(desired) is not np.ndarray:
            desired = np.atleast_1d(_checks.array("input", desired))
        self._decide(_checks.action(desired, len(self._action), "input"), PHYSICAL)
        return tuple.__new__(Decision, (self._applied.copy(), *self._verdict.item()))  # skips a Python call

    def _decide(self, action: np.ndarray, units: int) -> None:
        if not self._steps[0]:
            raise RuntimeError("There is no measurement yet. Call observe(y), or reset() on the env, first.")
        self._action[...] = action
        self._filter.run(self._address, units)

    @property
    def estimate(self) -> np.ndarray:
        """The estimate as of the last measurement."""
        return self._estimate.copy()

    @property
    def error_set(self) -> sets.Zonotope | sets.Ellipsoid:
        """The states that are possible as of the last measurement: a zonotope, box, ellipsoid or ball."""
        belief = self._records["belief"][0]
        result: sets.Zonotope | sets.Ellipsoid
        if not belief["steps"] or (belief["coarse"] and not belief["round"]):
            result = sets.Box(self._estimate, self._half_widths)
        elif belief["coarse"]:
            result = sets.Ball(self._estimate, self._half_widths[0])
        elif belief["round"]:
            result = sets.Ellipsoid(self._estimate, belief["generators"][:, : len(self._estimate)])
        else:
            result = sets.Zonotope(self._estimate, belief["generators"])
        if self.system.internal_states:
            result._plant_states = len(self._estimate) - self.system.internal_states
        return result

    def barrier_values(self, state: ArrayLike) -> np.ndarray:
        """h of each barrier at a state."""
        point = _checks.vector("state", state, len(self._estimate))
        return np.array([self._probe.enclose(i, point, 0 * point)[1] for i in range(len(self.barriers))])
