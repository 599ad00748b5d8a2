"""Latency, for a simulator that has none."""

import math
import warnings
from collections import deque
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safeshield.declaration import checks
from safeshield.system import System
from safeshield.wrappers.binding import Binding
from safeshield.wrappers.choices import DISCRETE
from safeshield.wrappers.steps import five_values


class DelayAction(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Hands each action to the env `steps` steps late. Put it inside a shield whose system has that `delay`.

    Args:
        env: An env whose actions are a `Box`, or are discrete.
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
        if not isinstance(space, gym.spaces.Box | DISCRETE):
            raise ValueError(f"The action space must be a Box, or be discrete, not {space}.")
        self._steps = checks.count("steps", steps)
        shape = space.shape or ()
        given = checks.vector("first", np.ravel(first) if np.ndim(first) else first, math.prod(shape))
        self._first = given.astype(space.dtype).reshape(shape)
        rounded = isinstance(space, DISCRETE) and (given != self._first.ravel()).any()
        if rounded or not space.contains(self._first):
            raise ValueError(f"first must be an action of {space}, not {first!r}.")
        self._in_flight: deque[np.ndarray] = deque()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        result = self.env.reset(seed=seed, options=options)
        self._in_flight = deque(self._first.copy() for _ in range(self._steps))
        return result

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        self._in_flight.append(np.array(action))
        return five_values(self.env, self._in_flight.popleft()[()])


def check_delay(env: gym.Env, system: System, binding: Binding) -> None:
    """Warn if the `DelayAction`s within an env make it other than a shield's system says."""
    steps = 0
    while isinstance(env, gym.Wrapper):
        if isinstance(env, DelayAction):
            steps += env._steps
            given = binding.input_of(env._first)
            if not np.allclose(given, system.reference_input, rtol=1e-6, atol=1e-9):
                warnings.warn(
                    f"DelayAction first gives the input {given.tolist()}, but the shield expects its "
                    f"reference_input, {system.reference_input.tolist()}, so its promise does not hold. Pass "
                    "DelayAction the action for that as first=.",
                    stacklevel=4,
                )
        env = env.env
    if steps > system.delay:
        warnings.warn(
            f"DelayAction makes actions {steps} steps late, and the shield has delay={system.delay}, "
            f"so its promise does not hold. Build the shield on system.replace(delay={steps}).",
            stacklevel=4,
        )
