"""The predictive shield as a stage of the loop."""

import warnings
from typing import Any

import sympy as sp

from safeshield.approaches.base import Answer, Approach, Plan, Request
from safeshield.approaches.predictive import preview, store
from safeshield.approaches.predictive.design.constraints import read_shapes
from safeshield.approaches.predictive.online import planner
from safeshield.approaches.predictive.online.records import Model, State, Work
from safeshield.enclosures.plant import Plant
from safeshield.native import Block, address, call, items, kernel, math, routine
from safeshield.stages.belief import Belief, Sample, Witness, support
from safeshield.stages.stage import Design, Stage


@kernel
def decide(
    plant: Plant, model: Model, belief: Belief, request: Request, state: State, work: Work, answer: Answer
) -> None:
    """Put the question to the planner, whose code is the same for systems of every size."""
    inputs, in_flight, terms = len(request.desired), items(request.in_flight), items(model.terms)
    work.repeated, work.belief = request.repeated, address(belief)
    work.followed, work.lost = request.followed and not belief.audit.broken, belief.audit.lost != 0
    for i in range(len(belief.estimate)):
        items(work.estimate)[i], items(work.half_widths)[i] = belief.estimate[i], belief.half_widths[i]
    if request.sample.step == 0 and belief.outer.ellipsoid:
        _cut_to_start(request.sample, work)
    for j in range(inputs):
        items(work.desired)[j] = items(work.input)[j] = request.desired[j]
        for k in range(len(in_flight)):
            items(work.in_flight)[k * inputs + j] = in_flight[k].values[j]
    for j in range(len(request.sample.reading)):
        items(work.reading)[j] = request.sample.reading[j]
    for k in range(len(terms)):
        items(work.parameters)[k] = items(request.parameters)[terms[k].constraint].values[terms[k].slot]

    call(model.planner, (model, state, work))

    for j in range(inputs):
        answer.input[j] = items(work.input)[j]
    for k in range(len(items(answer.limiting))):
        items(answer.limiting)[k] = items(work.limiting)[k]
    _testify(plant, model, state, work, answer.witness)
    answer.assured = answer.inside = work.planned
    answer.feasible = work.planned or not (work.inside or request.continued)  # NOT_INSIDE, if that is why


@kernel
def _testify(plant: Plant, model: Model, state: State, work: Work, witness: Witness) -> None:
    """The box of the planner's own filter. It is silent on an angle whose turn the observer may change."""
    witness.given = True
    for g in range(len(items(state.courses))):
        witness.given &= items(state.courses)[g].rooted
    for i in range(len(witness.center)):
        witness.center[i], witness.half_widths[i] = 0.0, math.inf
    for p in range(len(items(model.parts))):
        part = items(model.parts)[p]
        for k in range(part.first_entry, part.first_entry + part.states):
            entry = items(model.entries)[k]
            if not plant.periodic[entry.index]:
                witness.center[entry.index] = entry.origin + entry.unit * items(state.filtered)[k]
                witness.half_widths[entry.index] = entry.unit * (entry.settled + items(work.leftover)[k])


@kernel
def _cut_to_start(sample: Sample, work: Work) -> None:
    """An ellipsoid around the start set is far wider than the set."""
    estimate, half_widths = items(work.estimate), items(work.half_widths)
    for i in range(len(estimate)):
        low = max(estimate[i] - half_widths[i], sample.start_center[i] - sample.start_widths[i])
        high = min(estimate[i] + half_widths[i], sample.start_center[i] + sample.start_widths[i])
        if low <= high:
            estimate[i], half_widths[i] = (low + high) / 2, (high - low) / 2


@kernel
def _measure(belief: Belief, work: Work) -> None:
    """The largest |direction·(x − work.estimate)| over the error set."""
    direction, shift, lopsided = items(work.direction), 0.0, belief.nested != 0
    for i in range(len(direction)):
        shift += abs(direction[i] * (belief.estimate[i] - items(work.estimate)[i]))
        lopsided |= belief.estimate[i] != belief.outer.center[i]
    reach = support(belief, direction)
    if lopsided:
        for i in range(len(direction)):
            direction[i] = -direction[i]
        other = support(belief, direction)
        reach = reach if reach >= other else other if other >= reach else math.inf
    work.reach = reach + shift


class Predictive(Approach):
    """Each period, the input nearest to the policy's from which a plan is safe for all time.

    `Shield(system, constraints, approach="predictive")` uses it. It has no settings.
    """

    proves = True
    input_tolerance = 2.0**-23  # half of `subsystem.SINGLE`: the loop may have rounded it once already

    def build(self, design: Design, plant: Block[Plant]) -> Stage:
        if design.solver != "exact":
            raise ValueError(f'The predictive shield has a solver of its own: drop solver="{design.solver}".')
        model = store.fetch(design.system, design.barriers).model.repeat(1)
        model.first.planner = routine(planner.plan, {}).address
        model.first.measure = routine(_measure, plant.sizes).address
        return Stage(routine(decide, plant.sizes), model, Block(State, model.sizes), Block(Work, model.sizes))

    def check(self, design: Design, plant: Block[Plant]) -> None:
        for caution in store.fetch(design.system, design.barriers).cautions:
            warnings.warn(caution, stacklevel=3)

    def fixed_parameters(self, design: Design) -> set[sp.Symbol]:
        """The barriers' parameters that the design rests on, such as a normal's. No episode may set them."""
        return {symbol for shape in read_shapes(design.system, design.barriers) for symbol in shape.fixed}

    def plan(self, design: Design, model: Any, state: Any) -> Plan | None:
        return preview.read_plan(design.system, model, state)
