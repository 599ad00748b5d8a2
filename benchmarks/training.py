"""PPO behind the shield, against the same PPO on an env that costs nothing."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from benchmarks.timing import Row, interleave
from benchmarks.workloads import timed
from safeshield_agents.training.vec_env import BatchVecEnv

_ENVS, _STEPS, _ROLLOUTS = 64, 128, 4


class _Free(VecEnvWrapper):
    """Has the spaces of the env that it wraps, and never steps it."""

    def reset(self) -> Any:
        nothing = np.zeros(self.num_envs, np.float32), np.zeros(self.num_envs, bool), [{}] * self.num_envs
        self._step = self.venv.reset(), *nothing
        return self._step[0]

    def step_async(self, actions: np.ndarray) -> None:
        pass

    def step_wait(self) -> Any:
        return self._step


def _learning(envs: VecEnv) -> Callable[[], float]:
    agent = PPO("MlpPolicy", envs, n_steps=_STEPS, batch_size=1024, n_epochs=5, seed=0, device="cpu")
    steps = _ENVS * _STEPS * _ROLLOUTS
    return timed(lambda: agent.learn(steps, reset_num_timesteps=False), steps)


def ppo() -> Iterator[Row]:
    """Rollouts and updates together. Torch's idle threads spin, and keep their cores from the batch."""
    shielded, unused = (BatchVecEnv.make("ShieldedQuad-v1", num_envs=_ENVS) for _ in range(2))
    for threads, setting in ((1, "one thread"), (torch.get_num_threads(), "every core")):
        torch.set_num_threads(threads)
        ours, theirs = interleave([_learning(shielded), _learning(_Free(unused))], 9)
        measure = f"PPO on 64 shielded quadrotors, a step, torch on {setting}"
        yield Row(measure, "PPO on a free env", "µs", ours, theirs)
