"""What the policy sees: the estimate, the env's own observation, or both."""

from typing import Any

import gymnasium as gym
import numpy as np

from safeshield.declaration import checks

_LARGEST = float(np.finfo(np.float32).max)


def unbounded_space(size: int) -> gym.spaces.Box:
    """All finite float32 vectors of a size.

    >>> unbounded_space(3).shape
    (3,)
    """
    return gym.spaces.Box(-_LARGEST, _LARGEST, (size,), np.float32)


class View:
    """A wrapper's `observation` option.

    Args:
        choice: "estimate", "original" or "both".
        original: The space of one env's own observations.
        size: The length of an estimate, with its half-widths and any reference.
    """

    def __init__(self, choice: str, original: gym.Space, size: int) -> None:
        self._form = checks.choice("observation", choice, ("estimate", "original", "both"))
        estimate = unbounded_space(size)
        self.space: gym.Space = estimate if choice == "estimate" else original
        if choice != "both":
            return
        if isinstance(original, gym.spaces.Dict):
            if "estimate" in original.spaces:
                raise ValueError(
                    'observation="both" adds the key "estimate", which the env has. Rename that.'
                )
            self._form, self.space = "key", gym.spaces.Dict({**original.spaces, "estimate": estimate})
        elif isinstance(original, gym.spaces.Box) and len(original.shape) == 1:
            low, high = np.append(original.low, estimate.low), np.append(original.high, estimate.high)
            self._form, self.space = "joined", gym.spaces.Box(low, high, dtype=low.dtype.type)
        else:
            self._form, self.space = "pair", gym.spaces.Dict({"observation": original, "estimate": estimate})

    def show(self, original: Any, estimate: np.ndarray) -> Any:
        """An observation, or a batch of them."""
        if self._form == "estimate":
            return estimate
        if self._form == "original":
            return original
        if self._form == "joined":
            return np.concatenate([original, estimate], axis=-1, dtype=self.space.dtype)
        return {**(original if self._form == "key" else {"observation": original}), "estimate": estimate}
