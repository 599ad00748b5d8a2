"""The native vector env."""

from safeshield_envs.batch.vector import Batch

__all__ = ["Batch"]
