"""The predictive shield: from plain constraints, a plan that keeps the true state safe for all time.

docs/predictive-proof.md has the mathematics, and names the function behind each step.

When a shield is made:  constraints, parts → subsystem, remainder → search → tube, nominal → rows → tables.
Each period:  approach.decide → planner → program (which proposes a plan) and scan (which checks it).
"""

from safeshield.approaches.predictive.approach import Predictive

__all__ = ["Predictive"]
