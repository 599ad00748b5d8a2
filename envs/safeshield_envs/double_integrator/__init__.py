"""The double integrator."""

from safeshield_envs.double_integrator.env import DoubleIntegratorEnv

__all__ = ["DoubleIntegratorEnv"]
