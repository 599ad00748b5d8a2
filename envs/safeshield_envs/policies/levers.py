"""Which way each input moves a constraint, as NumPy functions of the state."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp

from safeshield import Barrier, System

_LARGEST_EXPRESSION = 500  # operations: beyond it, a further derivative takes too long to be worth having


def _stop_slope(z: Any) -> Any:
    return 0.5 / np.sqrt(1 + np.maximum(z, 0))


_FUNCTIONS = {  # those of `safeshield.bounds`, which has them only for intervals
    "Stop": lambda z: np.where(z < 0, z / 2, np.sqrt(1 + np.abs(z)) - 1),
    "StopSlope": _stop_slope,
    "StopBend": lambda z: -2 * _stop_slope(z) ** 3 * (z > 0),
    "Ramp": lambda z: (z + np.hypot(z, 1)) / 2,
    "RampSlope": lambda z: (1 + z / np.hypot(z, 1)) / 2,
    "Length": lambda *parts: reduce(np.hypot, parts),
    "Cosine": lambda *parts: parts[0] / reduce(np.hypot, parts),
    "Step": lambda z: np.heaviside(z, 0.5),
    "Lesser": np.minimum,
    "Greater": np.maximum,
    **dict.fromkeys(("Impulse", "Defined", "DiracDelta"), lambda *_: 0.0),
}


def plain_constraints(system: System, barrier: Barrier) -> list[sp.Expr]:
    """What a barrier stands for, each at least 0 where it is safe: a wall, and not the speed towards it.

    A builder's other conditions bring in more states than the constraint that they lead from.
    """
    uses = {condition: condition.free_symbols & set(system.states) for condition in barrier.conditions}
    return [condition for condition, own in uses.items() if not any(other < own for other in uses.values())]


def numeric(system: System, barrier: Barrier, expressions: Sequence[sp.Expr]) -> Callable[..., np.ndarray]:
    """A function from states (n, states) and the barrier's parameters (n, parameters) to (n, expressions)."""
    fixed = {symbol: sp.Float(np.mean(value)) for symbol, value in system.constants.items()}
    arguments = {symbol: sp.Dummy(real=True) for symbol in (*system.states, *barrier.parameters)}
    plain = [sp.S(each).xreplace(fixed | arguments) for each in expressions]
    function = sp.lambdify(list(arguments.values()), plain, [_FUNCTIONS, "numpy"], cse=True)

    def evaluate(states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            *columns, _ = np.broadcast_arrays(*function(*states.T, *parameters.T), states[:, 0])
        return np.array(columns, float).T

    return evaluate


def levers(system: System, barrier: Barrier) -> Callable[..., np.ndarray]:
    """As from `numeric`: each input's effect on the first derivative of the constraint that it reaches.

    An input that acts late, as steering does, acts through those that act sooner. They are taken to be at
    their upper limits.
    """
    real = {state: sp.Dummy(real=True) for state in system.states}
    flow = {real[state]: rate.xreplace(real) for state, rate in zip(real, system.dynamics, strict=True)}
    derivative = plain_constraints(system, barrier)[0].xreplace(real)
    reached = derivative.free_symbols
    for _ in flow:
        reached = reached.union(*(flow[symbol].free_symbols for symbol in reached & flow.keys()))
    effects = dict.fromkeys(system.inputs, sp.Integer(0))
    for _ in flow:
        waiting = [u for u in system.inputs if u in reached and effects[u] == 0]
        found_one = any(effect != 0 for effect in effects.values())
        if not waiting or (found_one and sp.count_ops(derivative) > _LARGEST_EXPRESSION):
            break
        derivative = sp.Add(*(derivative.diff(state) * rate for state, rate in flow.items()))
        effects |= {u: derivative.diff(u) for u in waiting}
    highest = np.nan_to_num(system.input_limits[1], posinf=1.0)
    swap = dict(zip(system.inputs, map(sp.Float, highest), strict=True)) | {d: s for s, d in real.items()}
    return numeric(system, barrier, [effect.xreplace(swap) for effect in effects.values()])
