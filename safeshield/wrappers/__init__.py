"""The shield on Gymnasium envs, single and vector. docs/wrappers.md is the manual."""

from safeshield.wrappers.declared import DeclaredEnv, Overlay
from safeshield.wrappers.delay import DelayAction
from safeshield.wrappers.single import ShieldWrapper
from safeshield.wrappers.vector import VectorShieldWrapper
from safeshield.wrappers.view import unbounded_space

__all__ = ["DeclaredEnv", "DelayAction", "Overlay", "ShieldWrapper", "VectorShieldWrapper", "unbounded_space"]
