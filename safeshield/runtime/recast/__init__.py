"""Choices, rate limits and late channels for an approach that knows none of them, by a change of model.

`model.py` derives an ordinary system, the *recast* one, whose safety implies that of the declared one.
A whole shield for it is nested in the declared system's, and `step.py` translates between the two.
docs/actuators.md has the derivations.
"""

from safeshield.runtime.recast.approach import approach_for

__all__ = ["approach_for"]
