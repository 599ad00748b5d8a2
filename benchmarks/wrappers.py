"""`VectorShieldWrapper` on a raw batch, beside the shielded native batch."""

import time
from collections.abc import Iterator
from functools import partial

import gymnasium as gym
import numpy as np

from benchmarks.timing import Row, interleave
from safeshield import VectorShieldWrapper

_STEPS = 50


def _play(envs: gym.vector.VectorEnv, actions: np.ndarray) -> float:
    """CPU microseconds an env-step."""
    envs.reset(seed=0)
    start = time.thread_time()
    for action in actions:
        envs.step(action)
    return (time.thread_time() - start) * 1e6 / (len(actions) * envs.num_envs)


def vector_wrapper() -> Iterator[Row]:
    """The shield's time on one thread: the whole step's, less the raw batch's on the same applied actions."""
    for name in ("DoubleIntegrator", "Quad"):
        for count in (16, 64, 1024):
            make = partial(gym.make_vec, num_envs=count, threads=1)
            native, raw = make(f"Shielded{name}-v0"), make(f"SafeObs{name}-v0")
            wrapped = VectorShieldWrapper(make(f"SafeObs{name}-v0"), threads=1)
            actions = np.random.default_rng(0).uniform(-1, 1, (_STEPS, *native.action_space.shape))
            native.reset(seed=0)
            applied = np.array([native.step(action)[4]["applied_action"] for action in actions])
            plays = (wrapped, actions), (native, actions), (raw, applied)
            ours, theirs, plant = interleave([partial(_play, *play) for play in plays], 9)
            measure = f"`VectorShieldWrapper`, {count} of {name}: the shield's part of an env-step"
            yield Row(measure, "The native batch", "µs", ours - plant, theirs - plant)
