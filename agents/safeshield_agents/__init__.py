"""Policies, training, studies and reports for SafeShield. Importing this package loads no torch."""

from safeshield_agents.bounds import load_bounds, measure_bounds, record_episodes, replay
from safeshield_agents.training.policy import TrainedPolicy, load_policy
from safeshield_envs.tuning import Tuned, tune

__all__ = [
    "TrainedPolicy",
    "Tuned",
    "load_bounds",
    "load_policy",
    "measure_bounds",
    "record_episodes",
    "replay",
    "tune",
]
