"""How to drive a plant at its constraints, for any model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

from safeshield import Barrier, System
from safeshield_envs.policies.layout import Layout

_LARGEST_EXPRESSION = 500  # operations: beyond it, a further derivative takes too long to be worth having


class Pilot(ABC):
    """Turns observations (n, size) and aims (n, aim_size) into shares (n, inputs) of the action's range.

    An aim says which part of the boundary to go for. The observations begin with the estimate.
    """

    aim_size: int

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.inputs = len(layout.system.inputs)

    @abstractmethod
    def random_aim(self, rng: np.random.Generator) -> np.ndarray:
        """An aim at one surface or at a corner."""

    @abstractmethod
    def aims_from(self, genes: np.ndarray) -> np.ndarray:
        """The aims that standard normal numbers (..., aim_size) stand for."""

    @abstractmethod
    def surfaces(self) -> dict[str, np.ndarray]:
        """An aim at each surface, by its name."""

    @abstractmethod
    def charge(self, observations: np.ndarray, aims: np.ndarray) -> np.ndarray:
        """Hit the aims as fast as possible."""

    def press(self, observations: np.ndarray, aims: np.ndarray) -> np.ndarray:
        """Lean steadily on the aims."""
        return self.charge(observations, aims)


class BarrierPilot(Pilot):
    """Puts each input at the limit that lowers a barrier. An aim is the indices of two, equal or not."""

    aim_size = 2

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._levers: dict[int, Callable[..., Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_levers": {}}

    def random_aim(self, rng: np.random.Generator) -> np.ndarray:
        first, second = rng.integers(len(self.layout.barriers), size=2)
        return np.array([first, second if rng.random() < 0.5 else first], float)

    def aims_from(self, genes: np.ndarray) -> np.ndarray:
        count = len(self.layout.barriers)
        return np.minimum(np.floor(count * special.ndtr(genes)), count - 1)

    def surfaces(self) -> dict[str, np.ndarray]:
        names = [barrier.name for barrier in self.layout.barriers]
        return {
            name if names.count(name) == 1 else f"{name} ({index})": np.full(2, float(index))
            for index, name in enumerate(names)
        }

    def charge(self, observations: np.ndarray, aims: np.ndarray) -> np.ndarray:
        system = self.layout.system
        estimates = observations[:, : len(system.states)].astype(float)
        aims = np.broadcast_to(aims, (len(estimates), 2)).astype(int)
        effects = np.zeros((len(estimates), self.inputs))
        for index in np.unique(aims).tolist():
            if index not in self._levers:
                self._levers[index] = _levers(system, self.layout.barriers[index])
            rows = (aims == index).any(axis=1)
            with np.errstate(all="ignore"):
                columns = np.broadcast_arrays(*self._levers[index](*estimates[rows].T), estimates[rows, 0])
                effect = np.nan_to_num(np.array(columns[:-1], float).T, posinf=0.0, neginf=0.0)
            effects[rows] += effect / np.maximum(np.linalg.norm(effect, axis=1, keepdims=True), 1e-300)
        return -np.sign(effects)


def _levers(system: System, barrier: Barrier) -> Callable[..., Any]:
    """A function of the states: for each input, its effect on the first derivative of h that it reaches.

    An input that acts late, as steering does, acts through those that act sooner. They are taken to be near
    their upper limits.
    """
    states, inputs = ([sp.Dummy(real=True) for _ in each] for each in (system.states, system.inputs))
    values = {**system.parameters, **barrier.parameters}
    swap = {symbol: sp.Float(np.mean(value)) for symbol, value in values.items()}
    swap |= zip((*system.states, *system.inputs), (*states, *inputs), strict=True)
    flow = dict(zip(states, (sp.sympify(row).xreplace(swap) for row in system.dynamics), strict=True))
    derivative = barrier.h.xreplace(swap)
    reached = derivative.free_symbols
    for _ in states:
        reached = reached.union(*(flow[symbol].free_symbols for symbol in reached & flow.keys()))
    levers = dict.fromkeys(inputs, sp.Integer(0))
    for _ in states:
        waiting = [u for u in inputs if u in reached and levers[u] == 0]
        if not waiting or (
            any(lever != 0 for lever in levers.values()) and sp.count_ops(derivative) > _LARGEST_EXPRESSION
        ):
            break
        derivative = sp.Add(*(derivative.diff(x) * rate for x, rate in flow.items()))
        derivative = derivative.replace(sp.DiracDelta, lambda *_: sp.Integer(0))
        levers |= {u: derivative.diff(u) for u in waiting}
    high = np.nan_to_num(system.input_limits[1], posinf=1.0)
    pushing = dict(zip(inputs, map(sp.Float, high), strict=True))
    return sp.lambdify(states, [lever.xreplace(pushing) for lever in levers.values()], "numpy", cse=True)
