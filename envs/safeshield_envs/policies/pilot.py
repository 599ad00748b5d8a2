"""How to drive a plant at its constraints, for any model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from safeshield_envs.policies.layout import Layout
from safeshield_envs.policies.levers import levers


class Pilot(ABC):
    """Turns observations (n, size) and aims (n, aim_size) into shares (n, inputs) of the action's range.

    An aim says which part of the boundary to go for. A vehicle's pilot reads the wrapped observation, and any
    other what its `view(env)` gives.
    """

    aim_size: int

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.inputs = len(layout.system.inputs)
        self.view = None if layout.vehicle else layout.view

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
        system, barriers = self.layout.system, self.layout.barriers
        ends = np.cumsum([len(system.states), *(len(barrier.parameters) for barrier in barriers)])
        estimates, *parameters = np.split(observations, ends[:-1], axis=1)
        aims = np.broadcast_to(aims, (len(estimates), 2)).astype(int)
        effects = np.zeros((len(estimates), self.inputs))
        for index in np.unique(aims).tolist():
            if index not in self._levers:
                self._levers[index] = levers(system, barriers[index])
            rows = (aims == index).any(axis=1)
            effect = self._levers[index](estimates[rows], parameters[index][rows])
            effect = np.nan_to_num(effect, posinf=0.0, neginf=0.0)
            weight = np.where(aims[rows, :1] == index, 1.0, 0.9)  # so that opposite walls do not cancel
            effects[rows] += (
                weight * effect / np.maximum(np.linalg.norm(effect, axis=1, keepdims=True), 1e-300)
            )
        return -np.sign(effects)
