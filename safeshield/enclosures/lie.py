"""The generated routines for a barrier: its Lie derivatives with their slopes, and its α and κ."""

import sympy as sp

from safeshield.barriers.barrier import LEVEL, Barrier, Form, worst_motion
from safeshield.bounds import codegen, kinks
from safeshield.bounds.codegen import Program, Value, cells, entries, numbers, ranges
from safeshield.bounds.intervals import Span
from safeshield.bounds.window import Window
from safeshield.declaration import symbolic
from safeshield.declaration.structure import Structure
from safeshield.declaration.symbolic import jacobian
from safeshield.enclosures.plant import UNIT, Plant, Reach, Region, constants
from safeshield.native import Floats, Items, Record, Routine, Sizes, array


class Parameters(Record):
    """One barrier's numbers in this episode."""

    values: Floats = array("parameters")
    time: float  # when those that move had these values, in s since the reset


class Lie(Record):
    """One barrier, with ψ = L_f h + L_g h·u₀. Each field bounds its quantity over the reach, but as noted."""

    h: Span  # at the region's centre
    rate: Span  # ψ, at the centre
    effects: Items[Span] = array("inputs")  # L_g h, at the centre
    h_range: Span
    rate_range: Span
    effect_ranges: Items[Span] = array("inputs")
    h_slopes: Items[Span] = array("states")
    rate_slopes: Items[Span] = array("states")
    effect_slopes: Items[Span] = array("inputs", "states")
    second_derivative: Span  # dψ/dt at u₀
    second_derivative_effects: Items[Span] = array("inputs")  # what multiplies δ in d(ψ + L_g h·δ)/dt
    disturbance: Span  # the most that d and the moving parameters take from dh/dt
    condition: Span  # the least of the conditions, over the region


class Curves(Record):
    """A nonlinear α and a κ, at one level of h."""

    level: float
    alpha: float
    kappa: float


def enclose_routine(structure: Structure, barrier: Barrier, sizes: Sizes) -> Routine:
    """(plant, parameters, region, window, reach, lie)."""
    kinds, form = (Plant, Parameters, Region, Window, Reach, Lie), barrier._form
    text = structure.text + symbolic.text(tuple(form))
    return codegen.routine(lambda: _enclose(structure, form), kinds, sizes, text)


def curves_routine(barrier: Barrier) -> Routine | None:
    """(curves), or None for a linear α and κ = 1."""
    alpha = sp.Integer(0) if isinstance(barrier.alpha, float) else barrier.alpha
    if alpha == 0 and barrier.kappa == 1:
        return None

    def write() -> Program:
        program = Program("curves")
        targets = {"curves.alpha": alpha, "curves.kappa": barrier.kappa}
        program.evaluate(targets, {LEVEL: Value("curves.level", False)})
        return program

    return codegen.routine(write, (Curves,), {}, symbolic.text((alpha, barrier.kappa)))


def _enclose(structure: Structure, form: Form) -> Program:
    states, gradient = structure.states, structure.gradient(form.h)
    gain = jacobian(structure.velocity, structure.inputs)
    rate, effects = (gradient * structure.velocity)[0], gradient * gain

    # Along a simulator's step the velocity stays that of the sample, whose state gets symbols of its own.
    sample = {state: sp.Dummy(real=True) for state in states} if structure.discrete else {}
    path_rate = (gradient * structure.velocity.xreplace(sample))[0]
    path_effects = gradient * gain.xreplace(sample)
    disturbed = gradient * structure.velocity_disturbance_gain.xreplace(sample)

    known = constants(structure) | numbers(structure.inputs, "window.reference")
    now = known | _parameters(form, "region.time - parameters.time")
    over_reach = known | _parameters(form, "region.time - parameters.time + plant.substep")
    over_reach |= ranges(states, "reach.box") | ranges(sample.values(), "region.box")

    program = Program("plant", "parameters", "region", "window", "reach", "lie")
    program.enclose(
        {"lie.h": form.h, "lie.rate": rate} | entries("lie.effects", effects),
        now | numbers(states, "region.center"),
    )
    second, second_effects, motion = _second_derivative(structure, form, path_rate, path_effects)
    program.enclose(
        {
            "lie.h_range": form.h,
            "lie.rate_range": path_rate,
            "lie.disturbance": structure.worst_disturbance(disturbed) + worst_motion(form.h, form.motion),
            "lie.second_derivative": second,
        }
        | entries("lie.effect_ranges", path_effects)
        | entries("lie.h_slopes", gradient)
        | entries("lie.rate_slopes", structure.gradient(rate))
        | cells("lie.effect_slopes", jacobian(effects.T, states))
        | entries("lie.second_derivative_effects", second_effects),
        over_reach | motion,
    )
    least = form.conditions[0]
    for condition in form.conditions[1:]:
        least = kinks.Lesser(least, condition)
    program.enclose({"lie.condition": least}, now | ranges(states, "region.box"))
    return program


def _second_derivative(
    structure: Structure, form: Form, rate: sp.Expr, effects: sp.Matrix
) -> tuple[sp.Expr, sp.Matrix, dict[sp.Symbol, Value]]:
    """d(rate + effects·δ)/dt = (∇rate + Σ δ_i·∇effect_i)·dx/dt, where dx/dt = drift + g·δ = velocity.

    Returns the part without δ, the parts that multiply it, and the bindings of the reach's symbols.
    """
    drift, velocity = (sp.Matrix([sp.Dummy() for _ in structure.states]) for _ in range(2))
    gain = jacobian(structure.velocity, structure.inputs).applyfunc(lambda g: g if g == 0 else sp.Dummy())
    bindings = ranges(drift, "reach.drift") | ranges(velocity, "reach.velocity")
    places = cells("reach.input_gain", gain).items()
    bindings |= {symbol: Value(f"intervals.load({at})", True) for at, symbol in places if symbol != 0}

    functions = sp.Matrix([rate, *effects])
    slopes = jacobian(functions, structure.states).applyfunc(lambda s: s if s == 0 else codegen.Whole(s))
    moved = sp.zeros(len(functions), 1)
    for group, speed in form.motion:
        moved += UNIT * speed * jacobian(functions, group).applyfunc(kinks.Abs) * sp.ones(len(group), 1)
    second_effects = (slopes[0, :] * gain).T + slopes[1:, :] * velocity + moved[1:, :]
    return (slopes[0, :] * drift)[0] + moved[0], second_effects, bindings


def _parameters(form: Form, elapsed: str) -> dict[sp.Symbol, Value]:
    """A parameter that moves is anywhere that its top speed allows, this many seconds after it was given."""
    known = numbers(form.parameters, "parameters.values")
    for group, speed in form.motion:
        for symbol in group:
            known[symbol] = Value(
                f"intervals.around({known[symbol].code}, {known[speed].code} * ({elapsed}))", True
            )
    return known
