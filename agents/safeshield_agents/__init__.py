"""Policies, training, studies and reports for SafeShield. Importing this package loads no torch."""

from safeshield_agents.training.policy import TrainedPolicy, load_policy

__all__ = ["TrainedPolicy", "load_policy"]
