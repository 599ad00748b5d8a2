"""Simulators that show only noisy measurements: one for any `System`, and the built-in vehicles.

Make the vehicles with `gymnasium.make`, and their batches with `gymnasium.make_vec`.
"""

from safeshield_envs.batch import Batch
from safeshield_envs.simulation.env import SystemEnv

__all__ = ["Batch", "SystemEnv"]
