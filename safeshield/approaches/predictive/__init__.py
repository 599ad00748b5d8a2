"""The predictive shield: from plain constraints, a plan that keeps the true state safe for all time.

docs/predictive-proof.md has the mathematics, and names the function behind each step.

`design` runs once, when a shield is made, and `store` keeps its tables. `online` runs in each period.
"""

from safeshield.approaches.predictive.approach import Predictive

__all__ = ["Predictive"]
