"""Whether a tube that fits the limits also fits between the balls. Only the planner itself can tell."""

from collections.abc import Sequence

import numpy as np

from safeshield.approaches.predictive.design.constraints import Shape
from safeshield.approaches.predictive.design.rows import Planned
from safeshield.approaches.predictive.online import period
from safeshield.approaches.predictive.online.model import Model
from safeshield.approaches.predictive.online.records import PlanState, StageWork, SupportQuery
from safeshield.barriers import Barrier
from safeshield.native import Block, Out, address, items, kernel, math, raw, routine
from safeshield.system import System

_PLACES = 40  # of rest, which are tried besides the start


@kernel
def _box_only(belief: int, query: Out[SupportQuery]) -> None:
    query.reach = math.inf


def blockers(
    system: System, constraints: Sequence[Barrier], model: Block[Model], state: np.ndarray
) -> list[int] | None:
    """None if there is a plan from this state, with a small error set; or else the constraints in its way."""
    model = model.repeat(1)
    model.first.support_routine = routine(_box_only, {}).address
    memory, work = Block(PlanState, model.sizes), Block(StageWork, model.sizes).first
    problem = work.problem
    items(problem.observed.center)[:] = state
    items(problem.desired)[:] = raw(problem.queue)[:] = system.reference_input
    for k, source in enumerate(items(model.first.parameters)):
        items(problem.parameters)[k] = [*constraints[source.constraint].parameters.values()][source.position]
    for group in items(model.first.groups):
        for part in items(group.parts):
            axes = raw(part.states)
            widths = np.minimum(axes["settled_width"] * axes["unit"], system.start.half_widths[axes["index"]])
            items(problem.observed.half_widths)[axes["index"]] = widths
    records = model.first, problem, memory.first, work.scratch, work.result
    routine(period.run, {}).run(*map(address, records))
    return None if work.result.planned else np.flatnonzero(items(work.result.limiting)).tolist()


def starts_clear(system: System, shapes: Sequence[Shape]) -> bool:
    """Whether there are balls, and the start set's centre meets every constraint."""
    for shape in shapes:
        sides = [
            side.offset.value + side.factor * (system.start.center @ side.direction) for side in shape.sides
        ]
        if (np.linalg.norm(sides) - shape.radius.value if shape.radius else sides[0]) < 0:
            return False
    return any(shape.radius for shape in shapes)


def fits_somewhere(
    system: System, constraints: Sequence[Barrier], model: Block[Model], parts: Sequence[Planned]
) -> bool:
    """Whether there is a plan from any of some states of rest, to which an episode might move its start."""
    random, state = np.random.default_rng(0), system.start.center.copy()
    for attempt in range(_PLACES):
        for own, choice, *_ in parts:
            shift = random.uniform(-1, 1, own.rests.shape[1]) * (1 if attempt % 4 else 5)
            state[own.part.states] = (choice.origin + own.unit * (own.rests @ shift))[: own.size]
        if blockers(system, constraints, model, state) is None:
            return True
    return False
