"""The planar quadrotor."""

from safeshield_envs.quad.env import QuadEnv

__all__ = ["QuadEnv"]
