"""Noise and slip, as fractions of their bounds."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from safeshield.declaration import checks

Source = str | Callable[[float, np.ndarray, np.random.Generator], ArrayLike]

_LAWS = ("none", "uniform", "switching", "adversarial")
_SWITCH_CHANCE = 0.07  # a step: an extreme lasts about as long as the observer takes to believe it


class Signal:
    """The option `name` of `Robot.wrap`, with `size` entries.

    Args:
        deviation: For the law "gaussian": the standard deviation of each entry, as a fraction of its bound.
    """

    def __init__(
        self, name: str, source: Source, scale: float, size: int, deviation: np.ndarray | None = None
    ) -> None:
        if isinstance(source, str) and source == "gaussian" and deviation is None:
            raise ValueError(
                f'{name}="gaussian" needs noise_bound=safeshield.Gaussian(...), and is for noise only.'
            )
        self._name = name
        self._source = source if callable(source) else checks.choice(name, source, (*_LAWS, "gaussian"))
        self._scale = checks.number(f"{name}_scale", scale, minimum=0)
        self._deviation = deviation
        self._sides = np.zeros(size)

    def reset(self) -> None:
        """Forget the last episode."""
        self._sides = np.zeros_like(self._sides)

    def draw(
        self, time: float, state: np.ndarray, rng: np.random.Generator, harm: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """The next value. `harm()` has the sign that the adversary wants for each entry, or else 0."""
        source, size = self._source, len(self._sides)
        if callable(source):
            return self._scale * checks.vector(
                f"What {self._name} returns", source(time, state.copy(), rng), size
            )
        if source == "none":
            return np.zeros(size)
        if source == "uniform":
            return self._scale * rng.uniform(-1, 1, size)
        if source == "gaussian" and self._deviation is not None:
            return self._scale * rng.standard_normal(size) * self._deviation
        draws = rng.random(size)
        switched = np.where(draws < _SWITCH_CHANCE, -self._sides, self._sides)
        self._sides = switched if switched.any() else np.where(draws < 0.5, -1.0, 1.0)
        wanted = np.sign(harm()) if source == "adversarial" else 0
        return self._scale * np.where(wanted, wanted, self._sides)
