"""What stands between the shielded batch and the learner, from the inside out."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import VectorEnv, VectorObservationWrapper, VectorWrapper
from gymnasium.vector.utils import batch_space
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvStepReturn, VecEnvWrapper

from safeshield.wrappers.choices import Choices
from safeshield_agents.training.policy import relative_to_reference
from safeshield_envs.episodes import violations
from safeshield_envs.policies import ActionRange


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
    assured_steps: int = 0


class EpisodeLog(VectorWrapper):
    """Account for every step of a batch whose autoreset is disabled, with the env's own reward."""

    def __init__(self, envs: VectorEnv) -> None:
        super().__init__(envs)
        self.episodes: list[TrainingEpisode] = []
        self.steps = 0
        self._counts = np.zeros((5, self.num_envs), dtype=int)
        self._totals = np.zeros((2, self.num_envs))
        self._success = np.zeros(self.num_envs, dtype=bool)

    def step(self, actions: np.ndarray) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self.steps += self.num_envs
        steps, unsafe, intervened, uncertified, assured = self._counts
        steps += 1
        unsafe += violations(info, terminated)
        intervened += info["intervened"]
        uncertified += ~info["certified"]
        assured += info.get("assured", False)
        self._totals += (rewards, info["correction"])
        self._success = info["is_success"]
        self._record(terminated | truncated, complete=True)
        return observations, rewards, terminated, truncated, info

    def cut(self, which: np.ndarray | bool = True) -> None:
        """Log the episodes under way in these envs, which will not be played to their end."""
        self._record(which & (self._counts[0] > 0), complete=False)

    def _record(self, ended: np.ndarray, complete: bool) -> None:
        for index in ended.nonzero()[0]:
            *counts, assured = self._counts[:, index].tolist()
            tallies = [*counts, *self._totals[:, index].tolist(), assured]
            self.episodes.append(TrainingEpisode(self.steps, complete, bool(self._success[index]), *tallies))
            self._counts[:, index] = self._totals[:, index] = 0


class Stagger(VectorWrapper):
    """Spread the envs evenly over the phases of an episode, by truncating each one's first.

    Behind a shield no episode ends early, so the envs would stay in step for ever, and an update would see
    only starts or only ends.
    """

    env: EpisodeLog

    def __init__(self, log: EpisodeLog, episode_steps: int) -> None:
        super().__init__(log)
        self._lengths = np.ceil(np.linspace(episode_steps, 0, self.num_envs, endpoint=False))
        self._steps_left = self._lengths.copy()

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if options and "reset_mask" in options:
            self._steps_left[options["reset_mask"]] = np.inf
        else:
            self._steps_left[:] = self._lengths
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: np.ndarray) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._steps_left -= 1
        due = self._steps_left == 0
        self.env.cut(due)
        return observations, rewards, terminated, truncated | due, info


class TrackingErrors(VectorObservationWrapper):
    """Show the estimate relative to the reference: a network is slow to learn that subtraction."""

    def __init__(self, envs: VectorEnv, reference_size: int) -> None:
        super().__init__(envs)
        self._reference_size = reference_size

    def observations(self, observations: np.ndarray) -> np.ndarray:
        return relative_to_reference(observations, self._reference_size)


class Shares(VectorWrapper):
    """Take actions as shares from −1 to 1 of their range, which is what the learners are made for."""

    def __init__(self, envs: VectorEnv) -> None:
        super().__init__(envs)
        self.range = ActionRange.of(envs.single_action_space)
        self.single_action_space = Box(-1.0, 1.0, self.range.center.shape, np.float32)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def step(self, actions: np.ndarray) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        return self.env.step(self.range.action(actions))


class ChoiceRows(VectorWrapper):
    """Take any discrete actions as rows of `input_choices`.

    DQN needs one `Discrete` space, and a mask over whole rows is exact where one for each entry is not.
    """

    def __init__(self, envs: VectorEnv, choices: Choices) -> None:
        super().__init__(envs)
        self.actions = choices.action(np.arange(len(choices.inputs)))
        self.single_action_space = Discrete(len(self.actions))
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._masks = np.ones((self.num_envs, len(self.actions)), dtype=bool)

    def action_masks(self) -> np.ndarray:
        """Which rows each env's shield would let through."""
        return self._masks.copy()

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        self._keep_masks(info)
        return observations, info

    def step(self, actions: np.ndarray) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        result = self.env.step(self.actions[actions])
        self._keep_masks(result[-1])
        return result

    def _keep_masks(self, info: dict[str, Any]) -> None:
        np.copyto(self._masks, info["action_mask"], where=info["_action_mask"][:, None])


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


class HoldActions(VecEnvWrapper):
    """Apply each action for `repeat` env steps, and sum their rewards and any `cost` in `info`.

    The shield still filters every step. An episode that begins in the middle of a hold gets the zero action
    for the rest of it, or a discrete one as it is. Those steps are logged, but the learner does not see them.
    """

    def __init__(self, envs: VecEnv, repeat: int) -> None:
        super().__init__(envs)
        self._repeat = repeat

    def reset(self) -> Any:
        return self.venv.reset()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step(self._actions)
        for _ in range(self._repeat - 1):
            held = ~dones
            discrete = isinstance(self.action_space, Discrete)
            actions = self._actions if discrete else self._actions * held[:, None]
            observations, more, ended, latest = self.venv.step(actions)
            rewards, dones = rewards + more * held, dones | ended
            for index in np.flatnonzero(held).tolist():
                if "cost" in latest[index]:
                    latest[index]["cost"] += infos[index]["cost"]
                infos[index] = latest[index]
        return observations, rewards, dones, infos
