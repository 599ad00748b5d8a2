"""Building a shield's blocks: the plant, the two stages, and the loop's records that join them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from safeshield.approaches.base import Approach
from safeshield.barriers import Barrier
from safeshield.declaration import shared
from safeshield.declaration.channels import turns
from safeshield.enclosures.plant import Plant, flow_routine, sense_routine, transition_routine
from safeshield.enclosures.probe import Probe
from safeshield.native import Block, Sizes, items, raw
from safeshield.observers import late
from safeshield.observers.chains import generators_needed
from safeshield.runtime import admission, choices, loop, signs
from safeshield.stages import actions
from safeshield.stages.belief import name_pairs
from safeshield.stages.stage import Design, Nothing, Stage
from safeshield.system import System

_ROOM = 16  # Parameter arrays come in multiples of this, so that similar systems share compiled code.

# The fastest rate of the dynamics, times the period: above the first, a model is stiff and its period is
# split so that each part has the second. The third keeps that affordable.
_STIFF, _EACH_PART, _STIFFEST = 0.45, 0.2, 8.0
_ARM_STATES = 6  # With fewer, one part was enough in every arm that was tried.


class Assembly(NamedTuple):
    """Each block has the loop's record, then the observer's, the approach's and any others."""

    model: Block[loop.Model]
    state: Block[loop.State]
    work: Block[Nothing]
    observer: Stage
    approach: Stage


def build_plant(design: Design) -> Block[Plant]:
    """The plant's record, whose `sizes` are those of the whole design."""
    system, structure = design.system, design.system.structure
    plant = Block(Plant, _sizes(design))
    fields, constants = plant.first, list(system.constants.values())
    fields.dt, fields.discrete = system.dt, structure.discrete
    fields.input_rounding = actions.SINGLE_PRECISION if structure.rounded else 0.0
    fields.state_rounding = system.state_rounding
    fields.reference_input[:], fields.angle[:] = system.reference_input, -1
    raw(fields.limits)["low"], raw(fields.limits)["high"] = system.input_limits
    raw(fields.constants)[: len(constants)] = [(np.min(value), np.max(value)) for value in constants]
    for channel, state in system.angle_channels.items():
        fields.angle[channel], fields.periodic[state] = state, _is_periodic(system, design.barriers, state)
    fields.flow = flow_routine(structure, plant.sizes).address
    fields.transition = transition_routine(structure, plant.sizes).address
    fields.sense = sense_routine(structure, plant.sizes).address
    fields.substeps = max(_substeps(system, Probe(system, plant)), 2 if _is_fast_arm(design) else 1)
    fields.substep = system.dt / fields.substeps
    generators = generators_needed(Probe(system, plant).linearisation(), plant.sizes)
    return Block(Plant, {**plant.sizes, "generators": generators}, plant.memory)


def assemble(design: Design, plant: Block[Plant], approach: Approach) -> Assembly:
    """The blocks of one env, before its first reset."""
    system = design.system
    stages = {"observer": design.observer.build(design, plant), "approach": approach.build(design, plant)}
    if "sensor_delay" in system.features_in_use and not design.observer.handles_sensor_delay:
        stages["observer"] = late.stage(design, plant, stages["observer"])
    if approach.proves and (sign_check := signs.stage(design, plant)):
        stages["signs"] = sign_check
    if system.input_choices is None and system.features_in_use & {"input_rate_limits", "input_constraints"}:
        stages["actuator"] = admission.stage(design, plant.sizes)
    state, state_places = Block(loop.State, plant.sizes).extended(*(s.state for s in stages.values()))
    if system.input_choices is not None:  # It comes last, since its scratch holds a copy of the whole state.
        stages["choices"] = choices.stage(system, state, not stages["approach"].routine.compiled)
        state_places.append(0)
    model, model_places = Block(loop.Model, plant.sizes).extended(*(s.model for s in stages.values()))
    work, work_places = Block(Nothing, {}).extended(*(s.work for s in stages.values()))

    fields = model.first
    fields.plant = plant.first
    for k, (name, stage) in enumerate(stages.items()):
        link = getattr(fields, name)
        link.routine = stage.routine.address
        link.model, link.state, link.work = model_places[k], state_places[k], work_places[k]
    fields.bounded_steps = system.gaussian.steps if system.gaussian else np.iinfo(np.int64).max
    if approach.proves and design.observer.guaranteed and not signs.uncheckable(system):
        fields.claimed_steps = fields.bounded_steps
    fields.start_center[:], fields.start_widths[:] = system.start.center, system.start.half_widths
    for entry, barrier in zip(items(fields.parameters), design.barriers, strict=True):
        entry.values[: len(barrier.parameters)] = list(barrier.parameters.values())
    name_pairs(design.observer.pairs(system), state.first.belief)
    return Assembly(model, state, work, stages["observer"], stages["approach"])


def _sizes(design: Design) -> Sizes:
    system = design.system
    states, channels = len(system.states), len(system.measurement)
    parameters = max(1, *(len(barrier.parameters) for barrier in design.barriers))
    return {
        "states": states,
        "inputs": len(system.inputs),
        "channels": channels,
        "constants": math.ceil(len(system.constants) / _ROOM) * _ROOM,
        "parameters": math.ceil(parameters / _ROOM) * _ROOM,
        "sources": states + channels,
        "barriers": len(design.barriers),  # These four are the lengths of tables.
        "delay": system.delay,
        "choices": 0 if system.input_choices is None else len(system.input_choices),
        "pairs": len(design.observer.pairs(system)),
    }


def _substeps(system: System, probe: Probe) -> int:
    """Into how many parts a period must be split. Too few would lose the set, and never certify wrongly."""
    rates = [np.abs(slopes) for _, slopes, _ in probe.samples() if np.isfinite(slopes).all()]
    fastest = max((np.abs(np.linalg.eigvals(rate)).max() for rate in rates), default=0.0)
    stiffness = round(float(fastest) * system.dt, 6)
    if system.structure.discrete or stiffness <= _STIFF:
        return 1
    if stiffness > _STIFFEST:
        raise ValueError(
            f"The model is too stiff: it has a time constant of {1 / fastest:.3g} s, and with dt = "
            f"{system.dt:g} s the shortest that can be enclosed is {system.dt / _STIFFEST:.3g} s. Shorten "
            "dt, or take that fast state to follow at once, and add what that leaves out to the disturbance."
        )
    return math.ceil(stiffness / _EACH_PART)


def _is_fast_arm(design: Design) -> bool:
    """Whether a plan may take an arm to speeds at which its Coriolis terms make it stiff.

    `_substeps` looks only near the start, where those vanish. Under the barrier approaches a split period
    would change the decisions.
    """
    system = design.system
    if design.approach != "predictive" or len(system.states) < _ARM_STATES or system.structure.discrete:
        return False
    unmeasured = set(system.states) - system.measurement.free_symbols
    return any(part.is_Mul and len(unmeasured & set(part.args)) > 1 for part in shared.parts(system.dynamics))


def _is_periodic(system: System, barriers: Sequence[Barrier], state: int) -> bool:
    """Whether SymPy sees that a whole turn of an angle changes nothing but the channels that read it."""
    angle = system.states[state]
    channels = [c for j, c in enumerate(system.measurement) if system.angle_channels.get(j) != state]
    parts = [*system.dynamics, *system.disturbance_gain, *system.noise_gain, *channels]
    for j, read in system.angle_channels.items():  # Each of those must gain exactly one turn.
        if read == state:
            sense = -1 if turns(system.measurement[j], angle) == -1 else 1
            parts.append(system.measurement[j] - sense * angle)
    parts += [part for form in {barrier._form for barrier in barriers} for part in (form.h, *form.conditions)]
    turned = {angle: angle + 2 * sp.pi}
    return all(part.xreplace(turned) == part for part in parts if part.has(angle))
