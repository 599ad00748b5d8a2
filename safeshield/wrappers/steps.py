"""Step an env that may give Safety-Gymnasium's six values, in place of Gymnasium's five."""

from typing import Any

import gymnasium as gym
import numpy as np


def five_values(
    env: gym.Env | gym.vector.VectorEnv, action: Any
) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
    """`env.step(action)`, as Gymnasium's five values. A cost after the reward moves to `info["cost"]`."""
    try:
        result: Any = env.step(action)
    except ValueError as error:
        if "too many values to unpack (expected 5" not in str(error):
            raise
        raise ValueError(
            "A wrapper or vector env inside the shield got more than five values from a step. If the env "
            "gives a cost as a sixth, put a ShieldWrapper directly on it, and the others outside that."
        ) from error
    if len(result) == 5:
        return result
    if len(result) != 6:
        raise ValueError(
            f"The env's step gave {len(result)} values. It must give observation, reward, terminated, "
            "truncated and info; a cost may follow the reward."
        )
    observation, reward, cost, terminated, truncated, info = result
    if isinstance(env, gym.vector.VectorEnv):
        added = {"cost": np.asarray(cost, float), "_cost": np.ones(env.num_envs, bool)}
        return observation, reward, terminated, truncated, info | added
    return observation, reward, terminated, truncated, {**info, "cost": float(cost)}
