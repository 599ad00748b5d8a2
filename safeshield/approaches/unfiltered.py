"""No filter: the shield only observes."""

from safeshield.approaches.base import FEATURES, Answer, Approach, Request
from safeshield.enclosures.plant import Plant
from safeshield.native import Block, items, kernel, routine
from safeshield.stages.belief import Belief
from safeshield.stages.stage import Design, Nothing, Stage


@kernel
def decide(
    plant: Plant,
    model: Nothing,
    belief: Belief,
    request: Request,
    state: Nothing,
    work: Nothing,
    answer: Answer,
) -> None:
    for i in range(len(answer.input)):
        answer.input[i] = request.desired[i]
    answer.feasible = True
    answer.inside = answer.assured = False
    limiting = items(answer.limiting)
    for j in range(len(limiting)):
        limiting[j] = False


class Unfiltered(Approach):
    needs_affine = False
    serves = FEATURES

    def build(self, design: Design, plant: Block[Plant]) -> Stage:
        return Stage(routine(decide, plant.sizes))
