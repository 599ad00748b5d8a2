"""Things to time, under random actions and with resets included. Each gives a contestant.

They use only what the first release had. Run as a script, this serves them to another process: each line of
input is a JSON list of a name and arguments, and is answered by one round's result.
"""

import functools
import json
import sys
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

Contestant = Callable[[], float]


def timed(work: Callable[[], object], count: float = 1e6) -> Contestant:
    """A contestant that gives microseconds for each of `count` things that `work` does, or else seconds."""

    def run() -> float:
        start = time.perf_counter()
        work()
        return (time.perf_counter() - start) * 1e6 / count

    return run


def _actions(env: gym.Env | gym.vector.VectorEnv, steps: int) -> list[np.ndarray]:
    env.reset(seed=0)
    env.action_space.seed(0)
    return [env.action_space.sample() for _ in range(steps)]


def single(env: gym.Env | str, steps: int = 2000, **options: Any) -> Contestant:
    """A step of one env."""
    made = gym.make(f"safeshield:{env}", **options) if isinstance(env, str) else env
    actions = _actions(made, steps)

    def play() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = made.step(action)
            if terminated or truncated:
                made.reset()

    return timed(play, steps)


def batch(name: str, count: int = 1024, steps: int = 40, **options: Any) -> Contestant:
    """An env-step of a native batch."""
    envs = gym.make_vec(f"safeshield:{name}", count, **options)
    actions = _actions(envs, steps)
    return timed(lambda: [envs.step(action) for action in actions], steps * count)


def memory(name: str, count: int = 16384) -> Contestant:
    """The peak kilobytes for each env of a batch."""

    def run() -> float:
        tracemalloc.start()
        batch(name, count, 2)()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / count / 1e3

    return run


def flight(name: str, **options: Any) -> tuple[Any, list[tuple[np.ndarray, ...]]]:
    """A shield, and the true state, reading and desired input at each step of a random policy behind it."""
    shield = gym.make(f"safeshield:{name}", **options).get_wrapper_attr("shield")
    env = gym.make(f"SafeObs{name.removeprefix('Shielded').split('-')[0]}-v0").unwrapped
    (low, high), random = shield.system.input_limits, np.random.default_rng(0)
    knots = np.column_stack([low, env.neutral_input, high])
    reading, steps = env.reset(seed=0)[0], []
    shield.reset()
    for _ in range(2000):
        reading = reading[: len(shield.system.measurement)]  # The rest is for the policy.
        steps.append((env.state, reading, random.uniform(low, high)))
        shield.observe(reading)
        applied = shield.filter(steps[-1][2]).input
        reading = env.step([np.interp(u, k, (-1, 0, 1)) for u, k in zip(applied, knots, strict=True)])[0]
    return shield, steps


def shield_alone(name: str) -> Contestant:
    """`observe` and `filter`, along one flight."""
    shield, steps = flight(name)

    def play() -> None:
        shield.reset()
        for _, reading, desired in steps:
            shield.observe(reading)
            shield.filter(desired)

    return timed(play, len(steps))


if __name__ == "__main__":

    @functools.cache
    def contestant(request: str) -> Contestant:
        name, *arguments = json.loads(request)
        return globals()[name](*arguments)

    for line in sys.stdin:
        print("\nresult", contestant(line)(), flush=True)  # PyBullet prints too.
