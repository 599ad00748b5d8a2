"""Safe reinforcement learning when the state cannot be seen. Importing this registers the env ids."""

from safeshield import barriers, observers, registration, sets
from safeshield.barriers import Barrier
from safeshield.decision import Decision
from safeshield.fleet import BoundsWarning
from safeshield.gaussian import Gaussian
from safeshield.shield import Shield
from safeshield.status import Status
from safeshield.system import System
from safeshield.wrappers import ShieldWrapper, VectorShieldWrapper

__all__ = [
    "Barrier",
    "BoundsWarning",
    "Decision",
    "Gaussian",
    "Shield",
    "ShieldWrapper",
    "Status",
    "System",
    "VectorShieldWrapper",
    "barriers",
    "observers",
    "sets",
]

registration.register_envs()
