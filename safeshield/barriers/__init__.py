"""Barriers, and builders for the usual ones.

`half_space`, `box`, `keep_out` and `keep_out_polygon` state a constraint. If the input acts on it directly,
it is a barrier already. Otherwise `braking` or `high_order` makes one of it, or for a wheeled robot
`steering`. The builders keep their numbers as parameters, so a hundred obstacles share their compiled code.
"""

from safeshield.barriers.barrier import Barrier
from safeshield.barriers.builders import braking, high_order, ramp, stopping_speed
from safeshield.barriers.shapes import box, half_space, keep_out, keep_out_polygon
from safeshield.barriers.wheeled import steering

__all__ = [
    "Barrier",
    "box",
    "braking",
    "half_space",
    "high_order",
    "keep_out",
    "keep_out_polygon",
    "ramp",
    "steering",
    "stopping_speed",
]
