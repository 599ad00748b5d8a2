"""A model for replaying NanoBench, the real Crazyflie flights of Syed Izzat Ullah and Jose Baca.

The vehicle is a point mass. Its input is the world-frame acceleration that it logged, and its sensor is its
own estimate of position. Vicon gives the true state. docs/logs.md has the command and the results.
"""

import sympy as sp

from safeshield import Shield, System, barriers, sets

POSITION, VELOCITY, ACCELERATION = (list(sp.symbols(f"{kind}x:z")) for kind in "pva")


def system():
    """The model, with no bounds. Vicon's velocity is smoothed, so the position needs a disturbance too."""
    return System(
        states=POSITION + VELOCITY,
        inputs=ACCELERATION,
        dynamics=VELOCITY + ACCELERATION,
        measurement=POSITION,
        dt=0.02,
        start=sets.Box([0, 0, 1, 0, 0, 0], [2, 2, 1, 2, 2, 2]),
        input_limits=(-9, 9),
        disturbance_gain=sp.eye(6),
    )


def shield(measured):
    """Walls 2 m from the middle of the room."""
    walls = barriers.box(POSITION[:2], -2, 2)
    return Shield(
        measured, [barriers.braking(measured, wall, 3, alpha=10) for wall in walls], observer="membership"
    )
