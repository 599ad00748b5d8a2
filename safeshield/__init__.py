"""Safe reinforcement learning when the state cannot be seen. Importing this registers the env ids."""

import sys

from safeshield import barriers, observers, sets
from safeshield.barriers import Barrier
from safeshield.decision import Decision
from safeshield.gaussian import Gaussian
from safeshield.mujoco import from_mujoco
from safeshield.runtime.fleet import BoundsWarning
from safeshield.shield import Shield
from safeshield.stages import belief, stage
from safeshield.status import Status
from safeshield.system import System
from safeshield.wrappers import ShieldWrapper, VectorShieldWrapper, registration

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
    "from_mujoco",
    "observers",
    "sets",
]

registration.register_envs()

# The manual of 0.2.0 imported these two from the top of the package.
sys.modules.update({f"{__name__}.belief": belief, f"{__name__}.stage": stage})
