"""The plan in hand, in the system's own states."""

import numpy as np

from safeshield.approaches.base import Plan
from safeshield.approaches.predictive.nonlinear.online.records import Model, State
from safeshield.approaches.predictive.online.keeping import NO_PLAN
from safeshield.native import raw
from safeshield.system import System


def read_plan(system: System, model: Model, state: State) -> Plan | None:
    """The tube at each coming sample. If the plan has a tail, the last entry holds for all later time.

    A state that no constraint depends on has a half-width of inf.
    """
    age, last = int(state.ages.flown), int(model.steps)
    if age == NO_PLAN:
        return None
    plan, own = state.kept.plan if age else state.draft, model.state_index
    knots = np.minimum(np.arange(age, max(last, age + 1) + 1), last)
    centers = np.tile(system.start.center, (len(knots), 1))
    half_widths = np.full(centers.shape, np.inf)
    centers[:, own] = raw(plan.path.knots)["point"][knots, : len(own)]
    half_widths[:, own] = raw(plan.tube.widths)["deviation"][knots, : len(own)]
    return Plan(np.arange(len(knots)) * system.dt, centers, half_widths)
