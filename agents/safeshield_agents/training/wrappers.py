"""What stands between the shielded batch and the learner: the episode log, then the penalties."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper


class TrainingEpisode(NamedTuple):
    """One row of a run's training log.

    `ended_at` counts env steps over all copies. An episode that a checkpoint or the end of training cut
    short is not `complete`; its violations count like any other's.
    """

    ended_at: int
    complete: bool
    success: bool
    steps: int
    unsafe_steps: int
    intervened_steps: int
    uncertified_steps: int
    total_reward: float
    total_correction: float


class EpisodeLog(VectorWrapper):
    """Account for every step of a batch whose autoreset is disabled, with the env's own reward."""

    def __init__(self, envs: VectorEnv) -> None:
        super().__init__(envs)
        self.episodes: list[TrainingEpisode] = []
        self.steps = 0
        self._counts = np.zeros((4, self.num_envs), dtype=int)
        self._totals = np.zeros((2, self.num_envs))
        self._success = np.zeros(self.num_envs, dtype=bool)

    def step(self, actions: np.ndarray) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self.steps += self.num_envs
        steps, unsafe, intervened, uncertified = self._counts
        steps += 1
        unsafe += info["cost"] > 0
        intervened += info["intervened"]
        uncertified += ~info["certified"]
        self._totals += (rewards, info["correction"])
        self._success = info["is_success"]
        self._record(terminated | truncated, complete=True)
        return observations, rewards, terminated, truncated, info

    def cut(self) -> None:
        """Log the episodes under way, which will not be played to their end."""
        self._record(self._counts[0] > 0, complete=False)

    def _record(self, ended: np.ndarray, complete: bool) -> None:
        for index in ended.nonzero()[0]:
            tallies = self._counts[:, index].tolist() + self._totals[:, index].tolist()
            self.episodes.append(TrainingEpisode(self.steps, complete, bool(self._success[index]), *tallies))
            self._counts[:, index] = self._totals[:, index] = 0


class Penalties(VectorWrapper):
    """reward − violation · info["cost"] − correction · info["correction"]."""

    def __init__(self, envs: VectorEnv, violation: float, correction: float) -> None:
        super().__init__(envs)
        self._violation = violation
        self._correction = correction

    def step(self, actions: np.ndarray) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        penalties = self._violation * info["cost"] + self._correction * info["correction"]
        return observations, rewards - penalties, terminated, truncated, info
