"""The planar quadrotor and its seven barriers in cbfpy, set up as cbfpy's README recommends.

Run as a script, it makes one filtered step: `python cbfpy_quad.py BACKEND TUNING_JSON`. It imports nothing
of SafeShield, so that the peer's start-up time is its own.
"""

import json
import os
import sys

os.environ.update(
    JAX_PLATFORMS="cpu",
    JAX_ENABLE_X64="True",
    XLA_FLAGS="--xla_cpu_multi_thread_eigen=false",
    OPENBLAS_NUM_THREADS="1",
)

import jax.numpy as jnp
import numpy as np
from cbfpy import CBF, CBFConfig


class _Quad(CBFConfig):
    def __init__(self, backend, tuning):
        self.tuning = tuning
        tolerance = {"qpax": 1e-3, "elastiqp": 1e-5}[backend]  # as each asks
        super().__init__(n=6, m=2, u_min=[0, -10], u_max=[25, 10], backend=backend, solver_tol=tolerance)

    def f(self, z):
        return jnp.array([z[3], z[4], z[5], 0.0, -9.81, 0.0])

    def g(self, z):
        return jnp.array([[0, 0], [0, 0], [0, 0], [jnp.sin(z[2]), 0], [jnp.cos(z[2]), 0], [0, 4.0]])

    def h_1(self, z):
        t, (x, height, pitch, vx, vz, rate) = self.tuning, z

        def stop(clearance, deceleration, softness):
            root = jnp.sqrt(2 * deceleration * jnp.maximum(clearance, 0) + softness**2) - softness
            return root + jnp.minimum(clearance, 0) * deceleration / softness

        def ramp(value):
            return (value + jnp.sqrt(value**2 + t["width"] ** 2)) / 2

        def allowance(outward):
            to_turn = ramp(outward * (t["lean"] * outward - pitch_soon))
            return t["linear"] * to_turn + t["quadratic"] * to_turn**2

        pitch_soon = pitch + t["lead"] * rate
        distance = jnp.sqrt(x**2 + (height - 4) ** 2)
        obstacle = stop(distance - 1, t["obstacle_deceleration"], t["obstacle_softness"])
        righting = t["tip"] * ramp((height - 4) / distance) * pitch_soon**2
        return jnp.array(
            [
                (x * vx + (height - 4) * vz) / distance + obstacle - allowance(x / distance) - righting,
                vx + stop(x + 6, t["deceleration"], t["softness"]) - allowance(1.0),
                -vx + stop(6 - x, t["deceleration"], t["softness"]) - allowance(-1.0),
                vz + stop(height, t["floor_deceleration"], t["floor_softness"]),
                -vz + stop(9 - height, t["ceiling_deceleration"], t["ceiling_softness"]),
                rate + t["tilt_rate"] * (t["tilt"] + pitch),
                -rate + t["tilt_rate"] * (t["tilt"] - pitch),
            ]
        )

    def alpha(self, h):
        names = [
            "obstacle_alpha",
            "alpha",
            "alpha",
            "floor_alpha",
            "ceiling_alpha",
            "tilt_alpha",
            "tilt_alpha",
        ]
        return jnp.array([self.tuning[name] for name in names]) * h


def make_filter(backend, tuning):
    """A `CBF` on the backend "qpax" (cbfpy's default) or "elastiqp"."""
    return CBF.from_config(_Quad(backend, tuning))


if __name__ == "__main__":
    cbf = make_filter(sys.argv[1], json.loads(sys.argv[2]))
    np.asarray(cbf.safety_filter(np.array([-3.5, 4, 0, 0, 0, 0]), np.array([9.81, 0])))
