"""The Crazyflie 2 in PyBullet, behind a shield whose model is simpler than the plant."""

from safeshield_envs.crazyflie.env import CrazyflieEnv

__all__ = ["CrazyflieEnv"]
