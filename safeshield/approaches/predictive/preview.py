"""The plan in hand, in the system's own states and units."""

import numpy as np

from safeshield.approaches.base import Plan
from safeshield.approaches.predictive.online.records import Model, State
from safeshield.native import items, raw
from safeshield.system import System


def read_plan(system: System, model: Model, state: State) -> Plan | None:
    """The tube at each coming sample. Its last entry is the equilibrium, with a tube for all later time.

    A state that no constraint depends on has a half-width of inf. It is None if some group has no plan.
    """
    groups, ages = items(model.groups), [int(course.now.age) for course in items(state.courses)]
    if min(ages) < 0:
        return None
    count = 2 + max(max(int(group.steps) - age for group, age in zip(groups, ages, strict=True)), 0)
    centers = np.tile(system.start.center, (count, 1))
    half_widths = np.full(centers.shape, np.inf)
    for group, age in zip(groups, ages, strict=True):
        steps = np.minimum(age + np.arange(count), group.steps + 1)
        for part in (items(model.parts)[p] for p in range(group.first_part, group.end_part)):
            known = np.append(items(state.slots)[part.slot : part.slot + part.count + part.states], 1.0)
            shape = (group.steps + 2, part.steered, len(known))
            table = items(model.data)[part.preview_at : part.preview_at + np.prod(shape)].reshape(shape)[
                steps
            ]
            entries, split = raw(model.entries)[part.first_entry :][: part.steered], part.count - 2
            own, unit = entries["index"], entries["unit"]
            centers[:, own] = entries["origin"] + unit * (table[..., :split] @ known[:split])
            half_widths[:, own] = unit * (table[..., split:] @ known[split:])
    return Plan(np.arange(count) * system.dt, centers, half_widths)
