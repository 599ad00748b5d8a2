"""The predictive shield as an approach."""

import warnings
from typing import Any

import sympy as sp

from safeshield.approaches.base import Approach, Plan
from safeshield.approaches.predictive import preview, store
from safeshield.approaches.predictive.design.constraints import read_shapes
from safeshield.approaches.predictive.online import stage
from safeshield.enclosures.plant import Plant
from safeshield.native import Block
from safeshield.stages.stage import Design, Stage


class Predictive(Approach):
    """Each period, the input nearest to the policy's from which a plan is safe for all time.

    `Shield(system, constraints, approach="predictive")` uses it. It has no settings.
    """

    proves = True
    input_tolerance = 2.0**-23  # half of `subsystem.SINGLE`: the loop may have rounded it once already

    def build(self, design: Design, plant: Block[Plant]) -> Stage:
        if design.solver != "exact":
            raise ValueError(f'The predictive shield has a solver of its own: drop solver="{design.solver}".')
        return stage.build(store.fetch(design.system, design.barriers).model, plant)

    def check(self, design: Design, plant: Block[Plant]) -> None:
        for caution in store.fetch(design.system, design.barriers).cautions:
            warnings.warn(caution, stacklevel=3)

    def fixed_parameters(self, design: Design) -> set[sp.Symbol]:
        """The barriers' parameters that the design rests on, such as a normal's. No episode may set them."""
        return {symbol for shape in read_shapes(design.system, design.barriers) for symbol in shape.fixed}

    def plan(self, design: Design, model: Any, state: Any) -> Plan | None:
        return preview.read_plan(design.system, model, state)
