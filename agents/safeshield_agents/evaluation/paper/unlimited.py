"""The quadrotor as the paper flies it: no input limits, the obstacle alone, a short step, and the DEKF."""

from __future__ import annotations

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import sympy as sp

from safeshield import Barrier, ShieldWrapper, barriers, observers
from safeshield_agents.evaluation.catalogue import QUAD, Approach, Scenario
from safeshield_envs import SystemEnv
from safeshield_envs.policies import make_pilot
from safeshield_envs.quad.model import PITCH, WEIGHT, X, Z

DT, STEPS = 0.005, 2000  # s; as long as an episode of our own env
SHARE = 0.4  # of the paper's noise and disturbance: the most at which we found a tuning that arrives
_ARRIVED = 0.5  # m


class Tuning(NamedTuple):
    """The barrier's numbers and the DEKF's, chosen together."""

    lean_room: float = 0.2  # m
    rate: float = 4.0  # 1/s
    alpha: float = 14.0  # 1/s
    theta: float = 4.0  # 1/s; this and the rest are the DEKF's
    process: float = 0.3
    pitch_sensor: float = 0.25


def make_env(
    approach: Approach = 2, share: float = SHARE, tuning: Tuning | None = None, **options: Any
) -> gym.Env:
    """The shielded env, at a `share` of the paper's noise and disturbance. `options` are `SystemEnv`'s."""
    tuning, layout = tuning or Tuning(), Scenario(QUAD).layout()
    ours = layout.system
    system = ours.replace(
        dt=DT,
        input_limits=None,
        reference_input=[WEIGHT, 0],
        noise_bound=share * ours.noise_bound,
        disturbance_bound=share * ours.disturbance_bound,
    )
    (obstacle,) = layout.room.keep_outs([X, Z])
    goal_x, goal_z = np.asarray(layout.goal)
    env = SystemEnv(
        system,
        obstacle,
        barriers=barriers.high_order(system, _leaning(obstacle, tuning), tuning.rate, alpha=tuning.alpha),
        success=(X - goal_x) ** 2 + (Z - goal_z) ** 2 <= _ARRIVED**2,
        substeps=1,
        **options,
    )
    observer = observers.DEKF(tuning.theta, tuning.process, [1, 1, tuning.pitch_sensor])
    return ShieldWrapper(gym.wrappers.TimeLimit(env, STEPS), approach=approach, observer=observer)


def _leaning(obstacle: Barrier, tuning: Tuning) -> Barrier:
    """ρ − room·(1 − n·b), for the obstacle's normal n and the thrust's direction b. It is at most ρ.

    Thrust moves ρ unless b is at right angles to n, and there the torque moves n·b.
    """
    room = sp.Symbol("lean_room", positive=True)
    away = obstacle.h.diff(X) * sp.sin(PITCH) + obstacle.h.diff(Z) * sp.cos(PITCH)
    values = obstacle.parameters | {room: tuning.lean_room}
    return Barrier(obstacle.h - room * (1 - away), obstacle.name, parameters=values, conditions=[obstacle.h])


class HoverLQR:
    """The policy of our own env, with its actions turned into newtons and newton metres."""

    def __init__(self) -> None:
        layout = Scenario(QUAD).layout()
        low, high = layout.system.input_limits
        self._pilot: Any = make_pilot(layout)
        self._hover, self._down, self._up = layout.neutral_input, low, high

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        actions = self._pilot.do_task(observations)
        return self._hover + np.abs(actions) * (np.where(actions > 0, self._up, self._down) - self._hover)
