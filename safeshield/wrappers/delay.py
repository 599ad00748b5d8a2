"""Latency, for a simulator that has none."""

from collections import deque
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safeshield.declaration import checks


class DelayAction(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Hands each action to the env `steps` steps late. Put it inside a shield whose system has that `delay`.

    Args:
        env: An env whose actions are a `Box`.
        steps: How many steps late.
        first: The action until the first one arrives. It must give the system's `reference_input`.

    >>> env = DelayAction(gym.make("Pendulum-v1"), 1)
    >>> _ = env.reset(seed=0), env.step(np.array([2.0]))
    >>> float(env.unwrapped.last_u)
    0.0
    """

    def __init__(self, env: gym.Env, steps: int = 1, first: ArrayLike = 0.0) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, steps=steps, first=first)
        gym.Wrapper.__init__(self, env)
        space = env.action_space
        if not isinstance(space, gym.spaces.Box):
            raise ValueError(f"The action space must be a Box, not {space}.")
        self._steps = checks.count("steps", steps)
        self._first = checks.vector("first", first, space.low.size).astype(space.dtype).reshape(space.shape)
        self._in_flight: deque[np.ndarray] = deque()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        result = self.env.reset(seed=seed, options=options)
        self._in_flight = deque(self._first.copy() for _ in range(self._steps))
        return result

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        self._in_flight.append(np.array(action))
        return self.env.step(self._in_flight.popleft())
