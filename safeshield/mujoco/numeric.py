"""SymPy expressions as NumPy functions of a batch of states."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp

from safeshield.barriers import Barrier
from safeshield.declaration import symbolic
from safeshield.system import System

_FUNCTIONS = {"Length": lambda *parts: reduce(np.hypot, parts), "Lesser": np.minimum, "Greater": np.maximum}


class Numeric:
    """Maps values (..., len(symbols)) to (..., len(expressions)). Unlike `lambdify`'s, it pickles."""

    def __init__(self, expressions: Sequence[Any], symbols: Sequence[sp.Symbol]) -> None:
        self._arguments = [sp.S(each) for each in expressions], list(symbols)
        plain = {symbol: sp.Symbol(f"_{i}", real=True) for i, symbol in enumerate(symbols)}
        shared, results = sp.cse(
            self._arguments[0], sp.numbered_symbols("_shared", cls=sp.Dummy), order="none"
        )
        steps = [(name, part.xreplace(plain)) for name, part in shared]
        self._function = sp.lambdify(
            list(plain.values()),
            [result.xreplace(plain) for result in results],
            [_FUNCTIONS, "numpy"],
            cse=lambda outputs: (steps, outputs),
            docstring_limit=0,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Numeric, self._arguments

    def __call__(self, values: np.ndarray) -> np.ndarray:
        result = np.empty((len(self._arguments[0]), *values.T.shape[1:]))
        for i, row in enumerate(self._function(*values.T)):
            result[i] = row
        return result.T


class SafeSet:
    """Constraints, to be judged on true states. A barrier from a builder stands for its plain constraint."""

    def __init__(self, system: System, barriers: Sequence[Barrier]) -> None:
        fixed = {symbol: float(np.mean(value)) for symbol, value in system.constants.items()}
        expressions: list[sp.Expr] = []
        symbols = list(system.states)
        values: list[float] = []
        self._places: dict[sp.Symbol, list[int]] = {}
        for barrier in barriers:
            declared = [*system.states, *fixed, *barrier.parameters]
            symbolic.require_declared(f'constraint "{barrier.name}"', barrier.h, declared, system.inputs)
            own = {symbol: sp.Dummy(real=True) for symbol in barrier.parameters}
            for symbol, value in barrier.parameters.items():
                self._places.setdefault(symbol, []).append(len(values))
                values.append(value)
            symbols += own.values()
            uses = {each: each.free_symbols & set(system.states) for each in barrier.conditions}
            plain = [each for each, used in uses.items() if not any(fewer < used for fewer in uses.values())]
            expressions += [each.xreplace(fixed | own) for each in plain]
        self._levels = Numeric(expressions, symbols)
        self._defaults = np.array(values, float)
        self._values = self._defaults.copy()

    def reset(self) -> None:
        """Give the parameters their own values again."""
        self._values = self._defaults.copy()

    def place(self, parameters: Mapping[sp.Symbol, float] | None) -> None:
        """Give some parameters new values. The shield reports a symbol that no barrier has."""
        for symbol, value in symbolic.parameter_values(parameters).items():
            self._values[self._places.get(symbol, [])] = value

    def clearance(self, states: np.ndarray) -> np.ndarray:
        """The least of the constraints at each of the states (..., size). It is negative outside."""
        size = states.shape[-1]
        arguments = np.empty((*states.shape[:-1], size + len(self._values)))
        arguments[..., :size] = states
        arguments[..., size:] = self._values
        return self._levels(arguments).min(axis=-1)


def constraint_list(given: Any) -> list[Barrier]:
    """A flat list of barriers, from barriers, inequalities, and lists of those."""
    if isinstance(given, list | tuple):
        return [barrier for part in given for barrier in constraint_list(part)]
    if not isinstance(given, Barrier | sp.Basic):
        raise ValueError(f"constraints must be barriers or inequalities, such as x <= 2, not {given!r}.")
    return [given if isinstance(given, Barrier) else Barrier(given, str(given))]
