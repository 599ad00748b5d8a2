"""Gymnasium's three ways to restart the envs of a vector env, for the vector wrapper and the native batch."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from safeshield.declaration import checks
from safeshield.wrappers.batches import masked_info


class NoEpisode(gym.error.ResetNeeded, RuntimeError):
    """An env was stepped that is not in an episode."""


class Autoreset:
    """Which envs are in an episode, and when those that have ended begin another.

    Args:
        mode: An `AutoresetMode`, or its value.
        count: How many envs.

    Attributes:
        waiting: The envs that have ended and have not been reset since.
    """

    def __init__(self, mode: AutoresetMode | str, count: int) -> None:
        modes = {each.value: each for each in AutoresetMode}
        self.mode = modes[checks.choice("autoreset_mode", getattr(mode, "value", mode), modes)]
        self.waiting = np.zeros(count, bool)
        self._started = np.zeros(count, bool)

    @classmethod
    def following(cls, envs: VectorEnv) -> "Autoreset":
        """One in the mode of a vector env."""
        base = envs.unwrapped
        if isinstance(base, SyncVectorEnv | AsyncVectorEnv):  # Several of these may share one `metadata`.
            return cls(base.autoreset_mode, envs.num_envs)
        return cls(envs.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP), envs.num_envs)

    def begin(self, mask: np.ndarray) -> None:
        """These envs have been reset."""
        self._started = self._started | mask
        self.waiting = self.waiting & ~mask

    def abandon(self, mask: np.ndarray) -> None:
        """These envs cannot go on until they are reset."""
        self._started = self._started & ~mask

    def require_started(self) -> None:
        """Refuse to go on unless every env has been reset."""
        if np.count_nonzero(self._started) < len(self._started):  # quicker than `all`
            raise NoEpisode("There is no episode yet. Call reset() first.")

    def stepping(self) -> np.ndarray:
        """The envs for which the coming step is a transition. For the rest it is their reset."""
        self.require_started()
        if self.mode is AutoresetMode.DISABLED and np.count_nonzero(self.waiting):
            raise NoEpisode('Reset the envs that have ended, with reset(options={"reset_mask": ended}).')
        return ~self.waiting

    def end(self, ended: np.ndarray) -> bool:
        """Note which envs a step has ended. It returns whether any must be reset within that same step."""
        self.waiting = ended
        return self.mode is AutoresetMode.SAME_STEP and bool(np.count_nonzero(ended))


def same_step_info(
    columns: Mapping[str, np.ndarray], ended: np.ndarray, last_observations: Sequence[Any]
) -> dict[str, Any]:
    """The info of a step in which some envs were reset: their entries are under "final_info".

    Args:
        columns: The step's entries, with a row an env.
        ended: Which envs were reset.
        last_observations: One for each of those, from before its reset.
    """
    final = np.full(len(ended), None, object)
    for env, observation in zip(np.flatnonzero(ended), last_observations, strict=True):
        final[env] = observation
    return masked_info(columns, ~ended) | {
        "final_obs": final,
        "_final_obs": ended.copy(),
        "final_info": masked_info(columns, ended),
        "_final_info": ended.copy(),
    }
