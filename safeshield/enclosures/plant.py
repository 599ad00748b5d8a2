"""The plant's record, and the generated routines for its flow, its transition and its sensor."""

from collections.abc import Sequence
from typing import Any

import sympy as sp

from safeshield.bounds import codegen, kinks
from safeshield.bounds.codegen import Program, Value, cells, entries, numbers, ranges
from safeshield.bounds.intervals import Span
from safeshield.bounds.window import Window
from safeshield.declaration.structure import PERIOD, Structure
from safeshield.declaration.symbolic import jacobian
from safeshield.native import Flags, Floats, Ints, Items, Record, Routine, Sizes, array

UNIT = sp.Dummy("unit", real=True)
"""Any number from −1 to 1."""

SUBSTEP = sp.Dummy("substep", positive=True)


class Plant(Record):
    """The declared system. Nothing writes it during a step."""

    dt: float
    substeps: int  # the parts in which a period is enclosed: 1 unless the model is stiff
    substep: float  # the length of one
    discrete: bool  # a simulator, whose velocity is fixed at each sample
    constants: Items[Span] = array("constants")  # those of `Structure`; a known one has no width
    limits: Items[Span] = array("inputs")
    reference_input: Floats = array("inputs")
    angle: Ints = array("channels")  # the state that a channel reads modulo 2π, or −1
    periodic: Flags = array("states")  # adding 2π to it changes nothing, in the model or the barriers
    input_rounding: float  # the share of its size by which an input may be rounded, or 0
    state_rounding: float  # the same for a state in each sub-step: see `forecast.rounding_jump`
    flow: int  # the addresses of the routines below
    transition: int
    sense: int


class Region(Record):
    """A box about a centre that holds the state at some time."""

    center: Floats = array("states")
    half_widths: Floats = array("states")
    box: Items[Span] = array("states")
    time: float  # s since the reset


class Reach(Record):
    """What holds from a region for one sub-step, under every disturbance and every input of a window."""

    box: Items[Span] = array("states")  # x
    velocity: Items[Span] = array("states")  # dx/dt
    drift: Items[Span] = array("states")  # dx/dt at the window's reference input
    input_gain: Items[Span] = array("states", "inputs")  # g


class Transition(Record):
    """The state one sub-step later is T(x, u) + remainder."""

    next: Items[Span] = array("states")  # T at the region's centre and the reference input
    slopes: Items[Span] = array("states", "states")  # ∂T/∂x over the region
    input_slopes: Items[Span] = array("states", "inputs")  # ∂T/∂u, if the input is not known
    remainder: Items[Span] = array("states")


class Sensing(Record):
    """The measurement c(x) and its noise."""

    expected: Items[Span] = array("channels")  # c at the region's centre
    values: Items[Span] = array("channels")  # c over the region
    slopes: Items[Span] = array("channels", "states")
    noise: Items[Span] = array("channels")  # the largest |c_d·v|


def flow_routine(structure: Structure, sizes: Sizes) -> Routine:
    """(plant, window, reach): from `reach.box`, it writes the rest of `reach`."""

    def write() -> Program:
        program = Program("plant", "window", "reach")
        velocity = structure.velocity + disturbance(structure, structure.velocity_disturbance_gain)
        known = constants(structure) | ranges(structure.states, "reach.box")
        program.enclose(
            entries("reach.velocity", velocity), known | ranges(structure.inputs, "window.inputs")
        )
        gain = jacobian(structure.velocity, structure.inputs)
        program.enclose(
            entries("reach.drift", velocity) | cells("reach.input_gain", gain),
            known | numbers(structure.inputs, "window.reference"),
        )
        return program

    return codegen.routine(write, (Plant, Window, Reach), sizes, structure.text)


def transition_routine(structure: Structure, sizes: Sizes, any_input: bool = False) -> Routine:
    """(plant, region, window, reach, transition), for a known input or `any_input` of the window."""

    def write() -> Program:
        moments = [SUBSTEP**order / sp.factorial(order) for order in (1, 2, 3)]
        change, remainder = integral(
            structure, structure.velocity, structure.velocity_disturbance_gain, moments
        )
        polynomial = sp.Matrix(structure.states) + change
        slopes = cells("transition.slopes", jacobian(polynomial, structure.states))
        at_reference = over_inputs = constants(structure) | known_input(structure)
        if any_input:
            at_reference = constants(structure) | numbers(structure.inputs, "window.reference")
            over_inputs = constants(structure) | ranges(structure.inputs, "window.inputs")
            slopes |= cells("transition.input_slopes", jacobian(polynomial, structure.inputs))

        program, states = Program("plant", "region", "window", "reach", "transition"), structure.states
        program.enclose(
            entries("transition.next", polynomial), at_reference | numbers(states, "region.center")
        )
        program.enclose(slopes, over_inputs | ranges(states, "region.box"))
        program.enclose(entries("transition.remainder", remainder), over_inputs | ranges(states, "reach.box"))
        return program

    kinds = (Plant, Region, Window, Reach, Transition)
    return codegen.routine(write, kinds, sizes, f"{any_input} {structure.text}")


def sense_routine(structure: Structure, sizes: Sizes) -> Routine:
    """(plant, region, sensing)."""

    def write() -> Program:
        program, known, states = Program("plant", "region", "sensing"), constants(structure), structure.states
        noise = structure.noise_gain.applyfunc(kinks.Abs) * sp.Matrix(structure.noise_bounds)
        program.enclose(
            entries("sensing.expected", structure.measurement), known | numbers(states, "region.center")
        )
        program.enclose(
            entries("sensing.values", structure.measurement)
            | cells("sensing.slopes", jacobian(structure.measurement, states))
            | entries("sensing.noise", noise),
            known | ranges(states, "region.box"),
        )
        return program

    return codegen.routine(write, (Plant, Region, Sensing), sizes, structure.text)


def integral(structure: Structure, rate: Any, gain: Any, moments: Sequence[sp.Expr]) -> tuple[Any, Any]:
    """∫ w(s)·(rate + gain·d) ds along a path, as a polynomial at its start and a remainder over its reach.

    `moments[k]` is ∫ w(s)·s^k/k! ds, for a weight w ≥ 0. With F₁ = rate and F_{k+1} = ∂F_k/∂x·f(x, u), the
    chain rule gives dF_k/dt = F_{k+1} + ∂F_k/∂x·g_d·d. Each use of that moves one term to the start. It stops
    early at a term that can jump. A simulator's rate does not change within its step.
    """
    term, polynomial = sp.Matrix(rate), sp.zeros(len(rate), 1)
    remainder = moments[0] * disturbance(structure, gain)
    if structure.discrete:
        return moments[0] * term, remainder
    order = 0
    while order + 1 < len(moments) and not term.has(kinks.Step):
        polynomial += moments[order] * term
        slopes, order = jacobian(term, structure.states), order + 1
        remainder += moments[order] * disturbance(structure, slopes * structure.disturbance_gain)
        remainder += term.applyfunc(lambda entry: _singularities(entry, structure.states))
        term = slopes * structure.dynamics
    return polynomial, remainder + moments[order] * term


def _singularities(term: sp.Expr, states: Sequence[sp.Symbol]) -> sp.Expr:
    """0, unless the term is undefined somewhere. Its derivative alone may have lost all sign of that."""
    risky = [part for part in term.atoms(sp.Pow) if not (part.exp.is_Integer and part.exp > 0)]
    risky += term.atoms(sp.log, sp.tan, sp.atan2)
    return sp.Add(*(kinks.Defined(part) for part in risky if part.has(*states)))


def disturbance(structure: Structure, gain: Any) -> sp.Matrix:
    """An enclosure of gain·d, a row at a time."""
    return sp.Matrix([UNIT * structure.worst_disturbance(gain.row(i)) for i in range(gain.rows)])


def known_input(structure: Structure) -> dict[sp.Symbol, Value]:
    """Bindings for the inputs, from a window that is closed on one input or around its rounding."""
    if structure.rounded:
        return ranges(structure.inputs, "window.inputs")
    return numbers(structure.inputs, "window.reference")


def constants(structure: Structure) -> dict[sp.Symbol, Value]:
    """Bindings for all of a system's symbols but the states and inputs."""
    known = {s: Value(f"plant.constants[{i}].low", False) for i, s in enumerate(structure.constants)}
    ranged = {
        s: v for s, v in ranges(structure.constants, "plant.constants").items() if s in structure.ranged
    }
    times = {PERIOD: Value("plant.dt", False), SUBSTEP: Value("plant.substep", False)}
    return known | ranged | times | {UNIT: Value("(-1.0, 1.0)", True)}
