"""The predictive shield as an approach."""

import warnings
from typing import Any

import sympy as sp

from safeshield.approaches.base import Approach, Plan
from safeshield.approaches.predictive import preview
from safeshield.approaches.predictive.choice import choose
from safeshield.approaches.predictive.design.constraints import read_shapes
from safeshield.approaches.predictive.nonlinear import preview as nonlinear_preview
from safeshield.approaches.predictive.nonlinear.online import stage as nonlinear_stage
from safeshield.approaches.predictive.nonlinear.online.records import Model as NonlinearModel
from safeshield.approaches.predictive.online import stage
from safeshield.enclosures.plant import Plant
from safeshield.native import Block
from safeshield.stages.stage import Design, Stage


class Predictive(Approach):
    """Each period, the input nearest to the policy's from which a plan is safe for all time.

    `Shield(system, constraints, approach="predictive")` uses it. It has no settings.
    """

    proves = True
    serves = frozenset({"input_constraints", "sensor_period"})
    needs_affine = False
    input_tolerance = 2.0**-23  # half of `subsystem.SINGLE`: the loop may have rounded it once already

    def build(self, design: Design, plant: Block[Plant]) -> Stage:
        if design.solver != "exact":
            raise ValueError(f'The predictive shield has a solver of its own: drop solver="{design.solver}".')
        model = choose(design.system, design.barriers).model
        if model.kind is NonlinearModel:
            return nonlinear_stage.build(model, plant, design.observer.guaranteed)
        return stage.build(model, plant)

    def check(self, design: Design, plant: Block[Plant]) -> None:
        for caution in choose(design.system, design.barriers).cautions:
            warnings.warn(caution, stacklevel=3)

    def fixed_parameters(self, design: Design) -> set[sp.Symbol]:
        """The barriers' parameters that the design rests on, such as a normal's. No episode may set them."""
        if choose(design.system, design.barriers).model.kind is NonlinearModel:
            return set()
        return {symbol for shape in read_shapes(design.system, design.barriers) for symbol in shape.fixed}

    def assures(self, design: Design) -> bool:
        model = choose(design.system, design.barriers).model
        return model.kind is not NonlinearModel or bool(model.first.has_tail)

    def plan(self, design: Design, model: Any, state: Any) -> Plan | None:
        if isinstance(model, NonlinearModel):
            return nonlinear_preview.read_plan(design.system, model, state)
        return preview.read_plan(design.system, model, state)
