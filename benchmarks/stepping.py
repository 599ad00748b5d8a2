"""Envs under random actions, resets included."""

import contextlib
import io
import tracemalloc
import warnings
from collections.abc import Callable, Iterator

import gymnasium as gym
import numpy as np

from benchmarks.timing import Row, interleave, timed

_QUAD = "safeshield:ShieldedQuad-v0"


def _actions(env: gym.Env | gym.vector.VectorEnv, steps: int) -> list[np.ndarray]:
    env.reset(seed=0)
    env.action_space.seed(0)
    return [env.action_space.sample() for _ in range(steps)]


def _single(env: gym.Env, steps: int = 5000) -> Callable[[], float]:
    actions = _actions(env, steps)

    def play() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return timed(play, steps)


def _batch(count: int, steps: int) -> Callable[[], float]:
    envs = gym.make_vec(_QUAD, count)
    actions = _actions(envs, steps)

    def play() -> None:
        envs.reset()
        for action in actions:
            envs.step(action)

    return timed(play, steps * count)


def against_pendulum() -> Iterator[Row]:
    """One env and a batch, against Gymnasium's cheapest continuous env."""
    contestants = [_single(gym.make("Pendulum-v1")), _single(gym.make(_QUAD)), _batch(1024, 200)]
    pendulum, single, batch = interleave(contestants, 7)
    yield Row("`ShieldedQuad-v0`, a step", "`Pendulum-v1`", "µs", single, pendulum, 0.4)
    yield Row("1,024 of them, an env-step", "`Pendulum-v1`", "µs", batch, pendulum, 3)


def growth() -> Iterator[Row]:
    """More envs and more obstacles, against fewer."""
    many, few = interleave([_batch(16384, 50), _batch(1024, 50)], 3)
    yield Row("16,384 envs, an env-step", "1,024 envs", "µs", many, few, 1 / 1.3)

    tracemalloc.start()
    _batch(16384, 2)()
    kilobytes = tracemalloc.get_traced_memory()[1] / 16384 / 1e3
    tracemalloc.stop()
    yield Row("Peak memory an env, of 16,384", "the limit", "kB", np.array([kilobytes]), np.array([20]), 1)

    def forest(count: int) -> gym.Env:
        centers = np.random.default_rng(0).uniform([-1, 1], [5, 8], (count, 2))
        return gym.make(_QUAD, obstacles=[(*center, 0.1) for center in centers])

    many, few = interleave([_single(forest(100), 1000), _single(forest(10), 1000)], 5)
    yield Row("100 obstacles, a step", "10 obstacles", "µs", many, few, 1 / 12)


def crazyflie() -> Iterator[Row]:
    """Against gym-pybullet-drones, both at 48 Hz over physics at 240 Hz."""
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        from gym_pybullet_drones.envs.HoverAviary import HoverAviary
        from gym_pybullet_drones.utils.enums import ActionType

        peer = HoverAviary(act=ActionType.VEL, ctrl_freq=48)
    ours, theirs = interleave(
        [_single(gym.make("safeshield:ShieldedCrazyflie-v0"), 1000), _single(peer, 1000)], 5
    )
    yield Row("`ShieldedCrazyflie-v0`, a step", "`HoverAviary`", "µs", ours, theirs, 3)
