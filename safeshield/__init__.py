"""Safe reinforcement learning when the state cannot be seen. Importing this registers the env ids."""

from safeshield import barriers, observers, registration, sets
from safeshield.barriers import Barrier
from safeshield.shield import BoundsWarning, Decision, Shield
from safeshield.system import System
from safeshield.wrappers import ShieldWrapper

__all__ = [
    "Barrier",
    "BoundsWarning",
    "Decision",
    "Shield",
    "ShieldWrapper",
    "System",
    "barriers",
    "observers",
    "sets",
]

registration.register_envs()
