"""Scripted policies think in shares, from −1 to 1 of each input's range. These turn them into actions."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from safeshield import System
from safeshield.wrappers.choices import DISCRETE, Choices

_UNLIMITED_ACTION = 10.0  # how hard a scripted policy pushes an input that has no limit


class ActionRange(NamedTuple):
    """For continuous actions."""

    center: np.ndarray
    half_width: np.ndarray

    @classmethod
    def of(cls, space: Any) -> ActionRange:
        """The range of a `Box`."""
        low, high = (np.ravel(end).astype(float) for end in (space.low, space.high))
        low, high = (np.where(np.abs(end) < 1e30, end, np.nan) for end in (low, high))
        low = np.where(np.isnan(low), np.fmin(high, 0) - _UNLIMITED_ACTION, low)
        high = np.where(np.isnan(high), np.fmax(low, 0) + _UNLIMITED_ACTION, high)
        return cls((high + low) / 2, (high - low) / 2)

    def action(self, shares: np.ndarray) -> np.ndarray:
        """Shares (..., inputs) as actions."""
        return self.center + self.half_width * shares

    def shares(self, actions: np.ndarray) -> np.ndarray:
        """Actions (..., inputs) as shares."""
        return (actions - self.center) / np.where(self.half_width > 0, self.half_width, 1.0)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The shares (count, inputs) of uniformly random actions."""
        return rng.uniform(-1, 1, (count, len(self.center)))


class ActionChoices:
    """For discrete actions, with `ActionRange`'s methods. The range is that which the choices span."""

    def __init__(self, space: DISCRETE, system: System) -> None:
        self._choices = Choices(system, space)
        self._axes = len(space.shape or ())
        inputs = self._choices.inputs
        low, high = inputs.min(axis=0), inputs.max(axis=0)
        self._points = ActionRange((high + low) / 2, (high - low) / 2).shares(inputs)

    def action(self, shares: np.ndarray) -> np.ndarray:
        """The actions whose inputs are nearest to shares (..., inputs)."""
        distances = (
            np.square(self._points).sum(axis=1) - 2 * shares @ self._points.T
        )  # squared, less |shares|²
        return self._choices.action(distances.argmin(axis=-1))

    def shares(self, actions: np.ndarray) -> np.ndarray:
        """Actions (..., *the space's shape) as shares (..., inputs)."""
        return self._points[self._choices.index(actions, *actions.shape[: actions.ndim - self._axes])]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The shares (count, inputs) of uniformly random actions."""
        return self._points[rng.integers(len(self._points), size=count)]


def action_map(space: Any, system: System) -> ActionRange | ActionChoices:
    """The one that suits an env's action space."""
    return ActionChoices(space, system) if isinstance(space, DISCRETE) else ActionRange.of(space)
