"""Generated routines for a barrier: its Lie derivatives with their slopes, and its α and κ."""

import functools
from collections.abc import Callable

import numpy as np
import sympy as sp

from safeshield._native import compile_routine
from safeshield._symbolic import jacobian
from safeshield.barriers import LEVEL, Barrier
from safeshield.bounds.codegen import Program, Value, entries, numbers, ranges
from safeshield.bounds.dynamics import cells, constants
from safeshield.system import System

_text = functools.lru_cache(maxsize=256)(sp.srepr)


def routines(system: System, barrier: Barrier, layout: np.dtype) -> dict[str, int]:
    """The addresses that belong in the barrier's record."""

    def enclose() -> Callable[..., None]:
        return _enclose(system, barrier).function()

    def curves() -> Callable[..., None]:
        program = Program("shield")
        targets = {"shield.lie.alpha": alpha, "shield.lie.kappa": barrier.kappa}
        program.evaluate(targets, {LEVEL: Value("shield.lie.level", False)})
        return program.function()

    model = system._text + _text((barrier.h, barrier.conditions, tuple(barrier.parameters)))
    label = f'bounds on barrier "{barrier.name}"'
    addresses = {
        "enclose": compile_routine(
            enclose, layout, layout["barriers"].base, model=model, label=label
        ).address,
        "curves": 0,
    }
    alpha = 0 if isinstance(barrier.alpha, float) else barrier.alpha
    if alpha != 0 or barrier.kappa != 1:
        model = _text((alpha, barrier.kappa))
        addresses["curves"] = compile_routine(curves, layout, model=model, label="alpha and kappa").address
    return addresses


def _enclose(system: System, barrier: Barrier) -> Program:
    gradient = system._gradient(barrier.h)
    rate, effects = (gradient * system.dynamics)[0], gradient * system._input_gain
    rate_slopes, effect_slopes = system._gradient(rate), jacobian(effects.T, system.states)

    # With u = u₀ + δ, dψ/dt = (∇rate + Σ δ_i ∇effect_i)·dx/dt, and dx/dt = drift + g·δ = velocity.
    drift, velocity = (sp.Matrix([sp.Dummy() for _ in system.states]) for _ in range(2))
    gain = system._input_gain.applyfunc(lambda entry: entry if entry == 0 else sp.Dummy())
    motion = ranges(drift, "shield.hold.drift") | ranges(velocity, "shield.hold.velocity")
    motion |= {
        s: Value(f"intervals.load({at})", True) for at, s in cells("shield.hold.gain", gain).items() if s != 0
    }

    known = constants(system) | numbers(system.inputs, "shield.hold.reference")
    known |= numbers(barrier.parameters, "barrier.parameters")
    program = Program("shield", "barrier")
    program.evaluate(
        {"shield.lie.h": barrier.h, "shield.lie.rate": rate} | entries("shield.lie.effects", effects),
        known | numbers(system.states, "shield.belief.estimate"),
    )
    slopes = entries("shield.lie.rate_slopes", rate_slopes) | cells("shield.lie.effect_slopes", effect_slopes)
    program.enclose(
        {
            "shield.lie.h_range": barrier.h,
            "shield.lie.rate_range": rate,
            "shield.lie.push": system._worst_push(gradient * system.disturbance_gain),
        }
        | entries("shield.lie.effect_ranges", effects)
        | entries("shield.lie.h_slopes", gradient)
        | slopes,
        known | ranges(system.states, "shield.hold.reach"),
    )

    stored = {target: sp.Dummy() if slope != 0 else slope for target, slope in slopes.items()}
    motion |= {s: Value(f"intervals.load({target})", True) for target, s in stored.items() if s != 0}
    table = sp.Matrix(list(stored.values())).reshape(1 + len(system.inputs), len(system.states))
    program.enclose(
        {"shield.lie.bend": (table[0, :] * drift)[0]}
        | entries("shield.lie.bend_effects", (table[0, :] * gain).T + table[1:, :] * velocity),
        motion,
    )
    conditions = sp.Min(*dict.fromkeys(barrier.conditions), evaluate=False)
    program.enclose({"shield.lie.condition": conditions}, known | ranges(system.states, "shield.belief.box"))
    return program
