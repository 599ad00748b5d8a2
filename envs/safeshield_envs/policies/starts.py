"""Starts that are safe. A start set often overlaps the unsafe set, though no episode starts there."""

from collections.abc import Sequence

import numpy as np

from safeshield import Barrier, System
from safeshield_envs.policies.levers import numeric, plain_constraints

_POOL = 2000


class SafeStarts:
    """The states of a system's start set that meet these barriers' constraints."""

    def __init__(self, system: System, barriers: Sequence[Barrier]) -> None:
        self._system, self._barriers = system, barriers
        self._levels = [numeric(system, barrier, plain_constraints(system, barrier)) for barrier in barriers]
        box = system.start
        shares = np.random.default_rng(0).uniform(-1, 1, (_POOL, len(box.center)))
        states = box.center + box.half_widths * shares
        self._pool = states[self.levels(states).min(axis=1) >= 0]
        if not len(self._pool):
            raise ValueError(f"Nearly all of the start set {box} breaks a constraint. Move it, or them.")

    def __reduce__(self) -> tuple[type, tuple]:
        return SafeStarts, (self._system, self._barriers)

    def levels(self, states: np.ndarray) -> np.ndarray:
        """From states (n, states) to (n, barriers): each one's constraint, which is negative outside."""
        values = (np.array([list(barrier.parameters.values())]) for barrier in self._barriers)
        return np.column_stack(
            [f(states, own).min(axis=1) for f, own in zip(self._levels, values, strict=True)]
        )

    def nearest(self, states: np.ndarray) -> np.ndarray:
        """The same states (n, states), but for the unsafe ones, which are moved to a safe one nearby."""
        result, scale = states.copy(), np.maximum(self._system.start.half_widths, 1e-300)
        for row in np.flatnonzero(self.levels(states).min(axis=1) < 0):
            result[row] = self._pool[np.square((self._pool - states[row]) / scale).sum(axis=1).argmin()]
        return result
