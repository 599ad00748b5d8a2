"""Holding every request and every answer to the rate limits and the input constraints."""

from safeshield.approaches.base import Answer, Request
from safeshield.native import Block, Sizes, call, kernel, routine
from safeshield.stages import actuator
from safeshield.stages.actions import SINGLE_PRECISION, Scale
from safeshield.stages.actuator import Actuator
from safeshield.stages.stage import Design, Stage

_UNMOVED = 1e-12  # of an input's size: every approach's allowance for rounding covers so small a change


def stage(design: Design, sizes: Sizes) -> Stage:
    """The stage that the loop calls before and after the approach."""
    model = actuator.build(design.system)
    return Stage(routine(guard, {**sizes, **model.sizes}), model, work=Block(actuator.Work, model.sizes))


@kernel
def guard(
    model: Actuator, scale: Scale, request: Request, answer: Answer, work: actuator.Work, answered: int
) -> None:
    """Make the desired input admissible; or once it is `answered`, the answer.

    An answer that has to be moved is not feasible. Nor is one that the plant cannot reach from an overriding
    input outside the limits or the constraints.
    """
    point = answer.input if answered else request.desired
    work.single = scale.single
    for i in range(len(point)):
        work.previous[i] = request.previous[i]
        work.input[i] = point[i]
    call(model.admit, (model, work))
    for i in range(len(point)):
        size = min(model.scale[i], 1.0) + abs(request.previous[i]) + abs(point[i])
        moved = abs(work.input[i] - point[i]) > _UNMOVED * size
        too_fast = abs(work.input[i] - request.previous[i]) > model.steps[i] + 4 * SINGLE_PRECISION * size
        if answered and (moved or too_fast):
            answer.feasible = answer.assured = False
            answer.altered |= moved
        point[i] = work.input[i]
        request.reachable[i] = work.reachable[i]
