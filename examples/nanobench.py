r"""A model for replaying NanoBench, the real Crazyflie flights of Syed Izzat Ullah and Jose Baca.

The vehicle is a point mass. Its input is the world-frame acceleration that it logged, and its sensor is its
own estimate of position. Vicon gives the true state. docs/results.md has the results.

Take `datasets/dataset` of https://github.com/syediu/nanobench-iros2026 at commit 0ae7d68, without the series
A1b, B11, B12 and C4. The first and last 5 s are take-off and landing. The accelerations are in g, as the
firmware writes them, though the data set lists m/s².

    safeshield replay examples.nanobench:system FOLDER --split 0.5 --discard 5 --start 5 --end -5 \
        --shield examples.nanobench:ceiling \
        --column measured_px=est_stateEstimate_x --column ax=est_stateEstimate_ax \
        --column measured_py=est_stateEstimate_y --column ay=est_stateEstimate_ay \
        --column measured_pz=est_stateEstimate_z --column az=est_stateEstimate_az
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
        dt=0.1,
        start=sets.Box([0, 0, 0.75, 0, 0, 0], [0.2, 0.2, 0.75, 0.5, 0.5, 1]),  # 5 s in, just after take-off
        input_limits=(-7, 7),
        disturbance_gain=sp.eye(6),
    )


def _shield(measured, limits):
    braking = [barriers.braking(measured, limit, 3, alpha=5) for limit in limits]
    return Shield(measured, braking, observer="membership")


def ceiling(measured):
    """A shield for a ceiling at 2.5 m."""
    return _shield(measured, barriers.box(POSITION[2:], -float("inf"), 2.5))


def walls(measured):
    """A shield for walls 2 m from the middle of the room."""
    return _shield(measured, barriers.box(POSITION[:2], -2, 2))
