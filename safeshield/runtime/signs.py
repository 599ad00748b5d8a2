"""Symbols that were made with a sign, as in `Symbol("level", positive=True)`.

SymPy builds on that sign before the shield sees an expression: it drops an Abs, or one side of a Min. So the
model and the barriers are what the user wrote only while the sign holds, and no other step may be certified.
docs/guarantee.md, "Signed symbols", has the argument.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import sympy as sp

from safeshield.barriers.barrier import Barrier
from safeshield.bounds import intervals
from safeshield.bounds.intervals import Span
from safeshield.bounds.window import Window
from safeshield.declaration import symbolic
from safeshield.declaration.structure import PERIOD
from safeshield.enclosures import forecast as forecasts
from safeshield.enclosures.forecast import Forecast
from safeshield.enclosures.plant import Plant
from safeshield.native import Block, Flags, Floats, Items, Record, array, items, kernel, raw, routine
from safeshield.runtime import loop
from safeshield.stages.stage import Design, Stage
from safeshield.system import System


class Signs(Record):
    states: Items[Span] = array("states")  # the side of 0 that each symbol declares, or everything
    inputs: Items[Span] = array("inputs")
    invariant: Flags = array("states")  # no input within the limits can take it across 0
    guarded: Flags = array("states")  # a constraint keeps it on its side, in every certified step
    lasting: bool  # no certified step can lose any sign, so a plan may be assured


class SignWork(Record):
    window: Window
    forecast: Forecast


@kernel
def check(plant: Plant, signs: Signs, state: loop.State, work: SignWork, deciding: int) -> None:
    """Before a reading, check the period that has passed. When `deciding`, check those of the decision."""
    request, belief, sample = state.request, state.belief, state.request.sample
    forecasts.begin(belief.estimate, belief.half_widths, 1.0, work.forecast)
    if deciding:
        holds = state.signs_held
        in_flight = items(request.in_flight)
        for k in range(len(in_flight)):
            holds &= _holds_for_period(plant, signs, in_flight[k].values, True, work)
        state.signs_hold = holds and _holds_for_period(plant, signs, state.answer.input, True, work)
        state.answer.assured &= signs.lasting
    elif sample.step == 0:
        for i in range(len(sample.start_center)):
            start = intervals.around(sample.start_center[i], sample.start_widths[i])
            state.signs_held &= _within(start, signs.states[i])
    elif not request.continued:
        state.signs_held &= _holds_for_period(plant, signs, sample.applied, False, work)


@kernel
def _holds_for_period(plant: Plant, signs: Signs, held: Floats, guarded: bool, work: SignWork) -> bool:
    """Move the forecast on by a period. Returns whether the signs hold, but for those that are `guarded`."""
    forecast = work.forecast
    holds = limited = True
    for j in range(len(held)):
        holds &= _within((held[j], held[j]), signs.inputs[j])
        excess = abs(held[j] - intervals.clip(plant.limits[j], held[j]))
        limited &= excess <= plant.input_rounding * abs(held[j])
    forecasts.close_around(plant, held, work.window)
    for _ in range(plant.substeps):
        forecasts.enclose_reach(plant, forecast.region, work.window, forecast.reach)
        for i in range(len(signs.states)):
            known = (limited and signs.invariant[i]) or (guarded and signs.guarded[i])
            holds &= known != 0 or _within(intervals.load(forecast.reach.box[i]), signs.states[i])
        forecasts.advance(plant, plant.transition, work.window, forecast)
    return holds


@kernel
def _within(values: intervals.Interval, side: Span) -> bool:
    return side.low <= values[0] and values[1] <= side.high


def stage(design: Design, plant: Block[Plant]) -> Stage | None:
    """The stage that checks the signs, or None if no state or input has one that could fail."""
    system = design.system
    if not any(map(_sign, system.states)) and not _loose_inputs(system):
        return None
    model = Block(Signs, plant.sizes)
    fields = model.first
    raw(fields.states)[:] = [_side(state) for state in system.states]
    raw(fields.inputs)[:] = [_side(symbol) for symbol in system.inputs]
    fields.invariant[:] = [_is_invariant(system, i) for i in range(len(system.states))]
    fields.guarded[:] = [_is_guarded(state, design.barriers) for state in system.states]
    fields.lasting = bool((fields.invariant | fields.guarded).all()) and not _loose_inputs(system)
    return Stage(routine(check, plant.sizes), model, work=Block(SignWork, plant.sizes))


def uncheckable(system: System) -> list[sp.Symbol]:
    """The states and inputs that declare more than a sign, such as being whole, and are not known to."""
    found = [state for state in system.states if symbolic.declares_more_than_sign(state)]
    for j, symbol in enumerate(system.inputs):
        if symbolic.declares_more_than_sign(symbol):
            values = None if system.input_choices is None else system.input_choices[:, j]
            if values is None or any(symbolic.broken_assumption(symbol, value) for value in values):
                found.append(symbol)
    return found


def warn(design: Design) -> None:
    """Say which symbols' assumptions will keep steps from being certified or assured."""
    system, start = design.system, design.system.start
    problems = dict.fromkeys(
        uncheckable(system), "an assumption that cannot be checked. No step is certified"
    )
    for symbol in _loose_inputs(system):
        problems.setdefault(symbol, "a sign that its limits do not keep. " + _WHILE_IT_HOLDS)
    for i, state in enumerate(system.states):
        low, high = _side(state)
        if start.center[i] - start.half_widths[i] < low or start.center[i] + start.half_widths[i] > high:
            problems.setdefault(
                state, "a sign that part of the start set lacks. No step from it is certified"
            )
        elif not (_is_invariant(system, i) or _is_guarded(state, design.barriers)):
            problems.setdefault(state, "a sign that no constraint keeps. " + _WHILE_IT_HOLDS)
    for symbol, problem in problems.items():
        warnings.warn(
            f"The symbol {symbol} was made with {problem}, because SymPy may have dropped a part of an "
            f'expression on the strength of it. Make it with sympy.Symbol("{symbol}", real=True).',
            stacklevel=3,
        )


_WHILE_IT_HOLDS = "Steps are certified only while it is known to hold, and none is assured"


def _sign(symbol: sp.Symbol) -> int:
    return 1 if symbol.is_extended_nonnegative else -1 if symbol.is_extended_nonpositive else 0


def _side(symbol: sp.Symbol) -> tuple[float, float]:
    return 0.0 if _sign(symbol) > 0 else -np.inf, 0.0 if _sign(symbol) < 0 else np.inf


def _loose_inputs(system: System) -> list[sp.Symbol]:
    limits = zip(system.inputs, *system.input_limits, strict=True)
    return [symbol for symbol, low, high in limits if low < _side(symbol)[0] or high > _side(symbol)[1]]


def _is_guarded(state: sp.Symbol, barriers: Sequence[Barrier]) -> bool:
    """Whether some constraint is a fixed bound on this state, at 0 or on the declared side of it."""
    bounds = (bound for barrier in barriers for bound in barrier._bounds_on_states())
    return any(symbol == state and slope * _sign(state) > 0 >= offset for symbol, slope, offset in bounds)


def _is_invariant(system: System, index: int) -> bool:
    """Whether a state that is at 0 cannot move to the wrong side, whatever the other states and inputs are.

    A simulator's step must also be monotonic in that state, so that none from further in overshoots 0.
    """
    structure, state = system.structure, system.states[index]
    if not _sign(state):
        return True
    push = structure.worst_disturbance(structure.velocity_disturbance_gain[index, :])
    inward = _sign(state) * structure.velocity[index] - push
    needed = [inward.xreplace({state: sp.Integer(0)})]
    if structure.discrete:
        needed.append(1 + _sign(state) * PERIOD * symbolic.jacobian([inward], [state])[0])
    box = {symbol: _side(symbol) for symbol in system.states} | {PERIOD: system.dt} | dict(system.constants)
    box |= dict(zip(system.inputs, zip(*system.input_limits, strict=True), strict=True))
    return bool((symbolic.bounds_over(needed, box)[:, 0] >= 0).all())
