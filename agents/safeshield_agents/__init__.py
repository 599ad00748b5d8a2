"""Measure bounds; check, tune, train and evaluate shields. Importing this package loads no torch."""

from safeshield_agents import bounds as bounds  # an earlier release's path
from safeshield_agents.data import load_bounds, measure_bounds, record_episodes, replay
from safeshield_agents.evaluation.check.findings import Check
from safeshield_agents.evaluation.check.procedure import check
from safeshield_agents.training.policy import TrainedPolicy, load_policy
from safeshield_envs.tuning import Tuned, tune

__all__ = [
    "Check",
    "TrainedPolicy",
    "Tuned",
    "check",
    "load_bounds",
    "load_policy",
    "measure_bounds",
    "record_episodes",
    "replay",
    "tune",
]
