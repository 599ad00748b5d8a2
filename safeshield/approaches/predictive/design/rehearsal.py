"""Whether a tube that fits the limits also fits between the balls. Only the planner itself can tell."""

from collections.abc import Sequence

import numpy as np

from safeshield.approaches.predictive.design.constraints import Shape
from safeshield.approaches.predictive.design.rows import Planned
from safeshield.approaches.predictive.online import planner
from safeshield.approaches.predictive.online.records import Model, State, Work
from safeshield.native import Block, items, kernel, math, raw, routine
from safeshield.system import System

_PLACES = 40  # of rest, which are tried besides the start


@kernel
def _box_only(belief: int, work: Work) -> None:
    work.reach = math.inf


def blockers(system: System, model: Block[Model], state: np.ndarray) -> list[int] | None:
    """None if there is a plan from this state, with a small error set; or else the constraints in its way."""
    model, memory, scratch = model.repeat(1), Block(State, model.sizes), Block(Work, model.sizes)
    model.first.measure, work = routine(_box_only, {}).address, scratch.first
    items(work.estimate)[:], items(work.parameters)[:] = state, raw(model.first.terms)["declared"]
    items(work.desired)[:], items(work.in_flight)[:] = (
        system.reference_input,
        np.tile(system.reference_input, system.delay),
    )
    for part in items(model.first.parts):
        entries = raw(model.first.entries)[part.first_entry :][: part.states]
        settled = entries["settled"] * entries["unit"]
        items(work.half_widths)[entries["index"]] = np.minimum(
            settled, system.start.half_widths[entries["index"]]
        )
    routine(planner.plan, {}).run(model.address, memory.address, scratch.address)
    return None if work.planned else np.flatnonzero(items(work.limiting)).tolist()


def starts_clear(system: System, shapes: Sequence[Shape]) -> bool:
    """Whether there are balls, and the start set's centre meets every constraint."""
    for shape in shapes:
        sides = [
            side.offset.value + side.factor * (system.start.center @ side.direction) for side in shape.sides
        ]
        if (np.linalg.norm(sides) - shape.radius.value if shape.radius else sides[0]) < 0:
            return False
    return any(shape.radius for shape in shapes)


def fits_somewhere(system: System, model: Block[Model], parts: Sequence[Planned]) -> bool:
    """Whether there is a plan from any of some states of rest, to which an episode might move its start."""
    random, state = np.random.default_rng(0), system.start.center.copy()
    for attempt in range(_PLACES):
        for own, choice, *_ in parts:
            shift = random.uniform(-1, 1, own.rests.shape[1]) * (1 if attempt % 4 else 5)
            state[own.part.states] = (choice.origin + own.unit * (own.rests @ shift))[: own.size]
        if blockers(system, model, state) is None:
            return True
    return False
