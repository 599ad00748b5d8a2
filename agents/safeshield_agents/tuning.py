"""Where programs written against the first release find these names."""

from safeshield_envs.tuning import Tuned, tune

__all__ = ["Tuned", "tune"]
