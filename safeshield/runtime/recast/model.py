"""The recast system: one with a box of continuous inputs and prompt channels, that covers the declared one.

`rounding.py` removes choices and `holding.py` rate limits. Late channels need no new equations: every channel
is held back to the latest, and that lag joins the delay.
"""

import functools

import numpy as np
import sympy as sp

from safeshield.barriers import Barrier
from safeshield.runtime.recast.change import Recast
from safeshield.runtime.recast.holding import with_held_inputs
from safeshield.runtime.recast.rounding import with_rounding
from safeshield.system import System


@functools.lru_cache(maxsize=16)
def recast(system: System, constraints: tuple[Barrier, ...]) -> Recast:
    """It raises a `ValueError`, which says what stands in the way, if there is no such system."""
    lag = int(system.sensor_delay.max())
    if lag and any(constraint.moving for constraint in constraints):
        raise ValueError("a plan that is made from late readings cannot follow parameters that move")
    size, inputs, channels = len(system.states), len(system.inputs), len(system.measurement)
    # A built barrier may name the declared bounds, whose symbols stand for others in the recast system.
    bounds = {s: sp.Float(value) for s, value in system.constants.items() if s not in system.parameters}
    result = Recast(
        system=system,
        constraints=tuple(each._restated(lambda function: function.xreplace(bounds)) for each in constraints),
        lag=lag,
        limited=[],
        overhang=np.zeros(inputs),
        slack=np.zeros(inputs),
        grid=None,
        lever=np.zeros((size, inputs)),
        reading_lever=np.zeros((channels, inputs)),
    )
    if system.input_choices is not None:
        result = with_rounding(result)
    elif "input_rate_limits" in system.features_in_use:
        result = with_held_inputs(result)
    changed = result.system
    prompt = changed.replace(
        delay=system.delay + lag,
        sensor_delay=0,
        noise_bound=changed.noise_bound,  # The declared system's shield counts a Gaussian's steps.
        reference_input=changed.reference_input,
    )
    return result._replace(system=prompt)
