"""Generated routines for a system: its flow, its transition over a period, and its sensor."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from safeshield._native import compile_routine
from safeshield._symbolic import jacobian
from safeshield.bounds import curves
from safeshield.bounds.codegen import Program, Value, entries, numbers, ranges
from safeshield.system import System

_UNIT = sp.Dummy("unit", real=True)  # any number from −1 to 1
_PERIOD = sp.Dummy("dt", positive=True)


def routines(system: System, layout: np.dtype) -> dict[str, int]:
    """The addresses that belong in `shield.plant`."""

    def build(generate: Callable[[System], Program], label: str) -> int:
        def kernel() -> Callable[..., None]:
            return generate(system).function()

        return compile_routine(kernel, layout, model=label + system._text, label=label).address

    return {
        "flow": build(_flow, "bounds on the dynamics"),
        "transition": build(_transition, "the observer's prediction"),
        "sense": build(_sense, "bounds on the sensor"),
    }


def constants(system: System) -> dict[sp.Symbol, Value]:
    """Bindings for all symbols but the states and inputs."""
    fixed = {_UNIT: Value("(-1.0, 1.0)", True), _PERIOD: Value("shield.plant.dt", False)}
    return numbers(system._constants, "shield.plant.constants") | fixed


def cells(field: str, matrix: Any) -> dict[str, Any]:
    """Targets `field[i, j]` for a matrix."""
    return {f"{field}[{i}, {j}]": matrix[i, j] for i in range(matrix.rows) for j in range(matrix.cols)}


def _pushes(system: System, gain: Any) -> sp.Matrix:
    """An enclosure of gain·d, a row at a time."""
    return sp.Matrix([_UNIT * system._worst_push(gain.row(i)) for i in range(gain.rows)])


def _flow(system: System) -> Program:
    program = Program("shield")
    velocity = system.dynamics + _pushes(system, system.disturbance_gain)
    over_reach = constants(system) | ranges(system.states, "shield.hold.reach")
    program.enclose(
        entries("shield.hold.velocity", velocity), over_reach | ranges(system.inputs, "shield.hold.window")
    )
    program.enclose(
        entries("shield.hold.drift", velocity) | cells("shield.hold.gain", system._input_gain),
        over_reach | numbers(system.inputs, "shield.hold.reference"),
    )
    return program


def _transition(system: System) -> Program:
    """x(Δ) = T(x, u) + remainder: a Taylor polynomial in time, of order 2, or 1 if the dynamics have a kink.

    With F₀ = x and F_{k+1} = ∂F_k/∂x·(f + g·u), the chain rule gives dF_k/dt = F_{k+1} + ∂F_k/∂x·g_d·d.
    Integrating that again and again leaves each term with a weight Δ^k/k! on values from the reach.
    """
    kinked = system.dynamics.has(sp.Abs, sp.Min, sp.Max)
    term = sp.Matrix(system.states)
    polynomial, remainder = sp.zeros(len(term), 1), sp.zeros(len(term), 1)
    for order in range(2 if kinked else 3):
        polynomial += term * _PERIOD**order / sp.factorial(order)
        weight = _PERIOD ** (order + 1) / sp.factorial(order + 1)
        slopes = jacobian(term, system.states)
        remainder += weight * _pushes(system, slopes * system.disturbance_gain)
        term = slopes * system.dynamics
    remainder += weight * term

    program = Program("shield")
    known = constants(system) | numbers(system.inputs, "shield.input")
    program.evaluate(
        entries("shield.motion.next", polynomial), known | numbers(system.states, "shield.belief.estimate")
    )
    program.enclose(
        cells("shield.motion.slopes", jacobian(polynomial, system.states)),
        known | ranges(system.states, "shield.belief.box"),
    )
    program.enclose(
        entries("shield.motion.remainder", remainder), known | ranges(system.states, "shield.hold.reach")
    )
    return program


def _sense(system: System) -> Program:
    program = Program("shield")
    noise = system.noise_gain.applyfunc(curves.Abs) * sp.Matrix(list(system._noise_limits))
    program.evaluate(
        entries("shield.sensor.expected", system.measurement),
        constants(system) | numbers(system.states, "shield.belief.estimate"),
    )
    program.enclose(
        entries("shield.sensor.values", system.measurement)
        | cells("shield.sensor.slopes", jacobian(system.measurement, system.states))
        | entries("shield.sensor.noise", noise),
        constants(system) | ranges(system.states, "shield.belief.box"),
    )
    return program
