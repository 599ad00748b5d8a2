"""A recast system, and how it is related to the declared one."""

from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from safeshield.barriers import Barrier
from safeshield.runtime.recast.errors import as_disturbance
from safeshield.runtime.recast.grid import Grid
from safeshield.system import System


class Added(sp.Symbol):
    """A symbol of the recast system, which cannot be mistaken for a user's."""


class Recast(NamedTuple):
    """The recast system, and how it is related to the declared one.

    Attributes:
        system, constraints: What the nested shield is made from. The declared constraints come first.
        lag: By how many periods its readings are held back.
        limited: The indices of the inputs that are states, after the declared ones.
        overhang: For each input, how far the held input may be beyond a limit.
        slack: For each input, how far the plant's input may be from the held one.
        grid: The choices that a plan is rounded to, if there are any.
        lever: Shape (states, inputs). The true state is the recast one plus lever·(the carried error).
        reading_lever: Shape (channels, inputs): the same for a reading.
    """

    system: System
    constraints: tuple[Barrier, ...]
    lag: int
    limited: list[int]
    overhang: np.ndarray
    slack: np.ndarray
    grid: Grid | None
    lever: np.ndarray
    reading_lever: np.ndarray


def error_symbols(name: str, sizes: Any) -> dict[sp.Symbol, float]:
    """A new symbol for each of some unknown errors, with its largest size."""
    return {Added(f"{name}_{j}", real=True): float(size) for j, size in enumerate(sizes)}


def whole_disturbance(
    system: System, rates: sp.Matrix, shift: dict[Any, Any], errors: dict[Any, float], inputs: dict[Any, Any]
) -> tuple[sp.Matrix, list[float]]:
    """A gain and a box for the errors in some rates, and for the declared disturbance at a shifted state."""
    bounds = np.broadcast_to(system.disturbance_bound, system.disturbance_gain.cols)
    pushes = error_symbols("push", bounds)
    total = rates + system.disturbance_gain.xreplace(shift) * sp.Matrix(list(pushes))
    gain, sizes = as_disturbance(list(total), system.states, errors | pushes, inputs, system.parameters)
    return (gain, sizes) if sizes else (sp.zeros(len(total), 1), [0.0])
