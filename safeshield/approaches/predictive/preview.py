"""The plan in hand, in the system's own states and units."""

import numpy as np

from safeshield.approaches.base import Plan
from safeshield.approaches.predictive.online.keeping import NO_PLAN
from safeshield.approaches.predictive.online.model import Model
from safeshield.approaches.predictive.online.records import PlanState
from safeshield.native import items, raw
from safeshield.system import System


def read_plan(system: System, model: Model, state: PlanState) -> Plan | None:
    """The tube at each coming sample. Its last entry is the equilibrium, with a tube for all later time.

    A state that no constraint depends on has a half-width of inf. It is None if some group has no plan.
    """
    groups = list(zip(items(model.groups), items(state.groups), strict=True))
    if any(own.ages.flown == NO_PLAN for _, own in groups):
        return None
    count = 2 + max(max(group.horizon - own.ages.flown for group, own in groups), 0)
    centers = np.tile(system.start.center, (count, 1))
    half_widths = np.full(centers.shape, np.inf)
    for group, own in groups:
        steps = np.minimum(own.ages.flown + np.arange(count), group.horizon + 1)
        for part, plan in zip(items(group.parts), items(own.flown), strict=True):
            variables = items(plan.variables)
            terms = [np.abs(variables), items(plan.start_widths), items(plan.allowances), [1.0]]
            center = raw(part.preview.centers) @ variables[: part.path_variables]
            width = raw(part.preview.half_widths) @ np.concatenate(terms)
            axes = raw(part.states)[: part.steered]
            centers[:, axes["index"]] = axes["origin"] + axes["unit"] * center.reshape(-1, len(axes))[steps]
            half_widths[:, axes["index"]] = axes["unit"] * width.reshape(-1, len(axes))[steps]
    return Plan(np.arange(count) * system.dt, centers, half_widths)
