"""An approach that runs another on the recast system."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from safeshield import approaches
from safeshield.approaches.base import Approach, Plan
from safeshield.declaration import inputs
from safeshield.enclosures.plant import Plant
from safeshield.native import Block, address, items, raw, routine
from safeshield.native.records import layout, view_at
from safeshield.observers import Membership
from safeshield.runtime import assembly, loop
from safeshield.runtime.recast import step
from safeshield.runtime.recast.change import Recast
from safeshield.runtime.recast.model import recast
from safeshield.stages import actions
from safeshield.stages.stage import Design, Nothing, Stage

_RECAST = frozenset({"input_choices", "input_rate_limits", "sensor_delay"})
_OWN_ERRORS = (
    "The tube also holds the error of rounding to a choice, or of holding an input that should ramp. That "
    "shrinks with dt, and with the gaps between the choices."
)


def approach_for(design: Design) -> Approach:
    """The design's approach; on a recast system, if its proof does not cover the declared one."""
    approach = approaches.resolve(design.approach)
    lacking = design.system.features_in_use - approach.serves
    return Recasting(approach) if approach.proves and lacking & _RECAST else approach


class Recasting(Approach):
    """It nests a whole shield, with the membership observer, in the stage of the declared system's."""

    proves = True

    def __init__(self, inner: Approach) -> None:
        self._inner = inner
        self.needs_affine = inner.needs_affine
        self.input_tolerance = inner.input_tolerance
        self.serves = inner.serves | _RECAST

    def build(self, design: Design, plant: Block[Plant]) -> Stage:
        with _explained(design):
            change, nested_design = _recast(design)
            nested_plant = assembly.build_plant(nested_design)
            nested = assembly.assemble(nested_design, nested_plant, self._inner)
        self._nested = nested
        system, sizes = design.system, nested_plant.sizes
        own = {
            "recast_states": sizes["states"],
            "recast_channels": sizes["channels"],
            "recast_delay": sizes["delay"],
            "grid": len(change.grid.codes) if change.grid else 0,
            "decisions": sizes["delay"] + 2,
            "history": change.lag + 1,
        }
        model, (model_place,) = Block(step.RecastModel, {**plant.sizes, **own}).extended(nested.model)
        state, (state_place,) = Block(step.RecastState, model.sizes).extended(nested.state)
        work, (work_place,) = Block(Nothing, {}).extended(nested.work)
        interpret = not nested.approach.routine.compiled

        fields = model.first
        fields.model, fields.state, fields.work = model_place, state_place, work_place
        fields.ask = routine(step.ask, {**sizes, **own}, interpret).address
        fields.nested.reset = routine(loop.reset, sizes).address
        fields.nested.observe = routine(loop.observe, sizes).address
        fields.nested.filter = routine(loop.filter_action, sizes, interpret).address
        fields.nested.scale = actions.physical(*change.system.input_limits).first
        fields.alarms = design.observer.guaranteed
        fields.delays[:] = system.sensor_delay
        _describe(design, change, fields)
        callees = (nested.approach.routine, *nested.approach.callees)
        return Stage(routine(step.decide, model.sizes, interpret), model, state, work, callees=callees)

    def check(self, design: Design, plant: Block[Plant]) -> None:
        with _explained(design):
            nested_design = _recast(design)[1]
            self._inner.check(nested_design, assembly.build_plant(nested_design))

    def fixed_parameters(self, design: Design) -> set[Any]:
        return self._inner.fixed_parameters(_recast(design)[1])

    def assures(self, design: Design) -> bool:
        return self._inner.assures(_recast(design)[1])

    def plan(self, design: Design, model: Any, state: Any) -> Plan | None:
        """The nested plan from the present on, widened to hold the true state."""
        change, nested_design = _recast(design)
        stage, link = self._nested.approach, self._nested.model.first.approach
        place = address(state) + int(model.state + link.state)
        own = view_at(stage.state.kind, layout(stage.state.kind, stage.state.sizes), place)
        plan = self._inner.plan(nested_design, stage.model.first, own)
        if plan is None:
            return None
        size = len(design.system.states)
        past = min(int(state.age), change.lag) * design.system.dt
        ahead = plan.times >= past - 1e-9 * design.system.dt
        offsets = np.abs(change.lever) @ change.grid.half_gaps if change.grid else 0.0
        times = np.maximum(plan.times[ahead] - past, 0.0)
        return Plan(times, plan.centers[ahead, :size], plan.half_widths[ahead, :size] + offsets)


def _recast(design: Design) -> tuple[Recast, Design]:
    change = recast(design.system, design.barriers)
    return change, Design(change.system, change.constraints, design.approach, Membership(), design.solver)


def _describe(design: Design, change: Recast, fields: step.RecastModel) -> None:
    """Write how the recast system is related to the declared one."""
    system, grid = design.system, change.grid
    fields.lag = change.lag
    fields.resting[:] = change.system.reference_input
    if not inputs.meets(change.system.input_rows, fields.resting):
        fields.resting[:] = inputs.inner_point(change.system.input_limits, change.system.input_rows, None)
    fields.held_place[:] = -1
    fields.held_place[change.limited] = range(len(change.limited))
    fields.rates[:] = system.input_rate_limits
    fields.slack[:] = change.slack
    low, high = (change.system if grid else system).input_limits
    raw(fields.ranges)["low"] = low - change.overhang
    raw(fields.ranges)["high"] = high + change.overhang
    fields.to_code[:] = np.linalg.inv(grid.basis) if grid else np.eye(len(low))
    fields.reading_lever[:] = change.reading_lever
    if grid:
        fields.half_gaps[:] = grid.half_gaps
        for point, member, code in zip(items(fields.grid), grid.members, grid.codes, strict=True):
            point.input[:] = member
            point.code[:] = code


@contextlib.contextmanager
def _explained(design: Design) -> Iterator[None]:
    """Say, with a refusal, that it is of the recast system."""
    try:
        yield
    except ValueError as error:
        system = design.system
        features = system.features_in_use & _RECAST
        if features == {"sensor_delay"}:  # The bounds are the user's own, so any advice on them holds.
            raise ValueError(f"With sensor_delay, which acts as so much more delay: {error}") from error
        cause, _, _ = str(error).rpartition("\n")  # A last line gives advice on the recast system's bounds.
        cause = f"{cause}\n{_OWN_ERRORS}" if cause else f"{str(error).rstrip('.')}."
        names = " and ".join(sorted(features))
        raise ValueError(
            f"approach={design.approach!r} cannot prove this system with its {names}: {cause} "
            "approach=2 takes all of these, with barriers built from the constraints"
            + ("." if system.affine else ", if each term that is nonlinear in an input is made the input.")
        ) from error
