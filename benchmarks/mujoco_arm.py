"""The Menagerie arm of examples/menagerie_arm.py, beside cbfpy."""

import runpy
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import sympy as sp

from benchmarks.timing import Row, beside_cbfpy
from safeshield.bounds import norms

EXAMPLE = Path(__file__).parents[1] / "examples" / "menagerie_arm.py"
_ALPHA = 10.0  # 1/s: that of all the example's constraints
_TOLERANCES = {"qpax": 1e-3, "elastiqp": 1e-5}  # as each asks


def _peer(shield, backend: str):
    """cbfpy with the same 20 constraints, in the same expressions."""
    from benchmarks.cbfpy_quad import CBF, CBFConfig, jnp  # It sets JAX up as cbfpy recommends.

    system = shield.system
    size = len(system.states)
    plain = [norms.written_out(each.h).xreplace(dict(each.parameters)) for each in shield.barriers]
    levels = sp.lambdify([system.states], plain, "jax", cse=True)

    class Arm(CBFConfig):
        def f(self, z):
            return jnp.zeros(size)

        def g(self, z):
            return jnp.eye(size)

        def h_1(self, z):
            return jnp.array(levels(z))

        def alpha(self, h):
            return _ALPHA * h

    low, high = system.input_limits
    return CBF.from_config(Arm(size, size, low, high, backend=backend, solver_tol=_TOLERANCES[backend]))


def _flight(example: dict) -> tuple:
    """A shield, and the (state, reading, desired) of each step as the hand rams a ball."""
    env = example["make_env"](2)
    shield, raw, rng = env.get_wrapper_attr("shield"), env.unwrapped, np.random.default_rng(0)
    raw.reset(seed=0)
    steps = []
    for _ in range(300):
        place, jacobian = example["locate"](raw.model, raw.data, "hand")
        desired = (50 * (example["BALLS"]["left ball"] - place) @ jacobian).clip(-1, 1)
        reading = raw.state + shield.system.noise_bound * rng.uniform(-1, 1, len(desired))
        shield.observe(reading)
        steps.append((raw.state, reading, desired))
        raw.step(shield.filter(desired).input)
    return shield, steps


def mujoco_arm() -> Iterator[Row]:
    """Every call is timed on its own. cbfpy gets the true state, and allows for no noise or slip."""
    example = runpy.run_path(str(EXAMPLE))

    shield, steps = _flight(example)
    for backend in _TOLERANCES:
        cbf = _peer(shield, backend)
        np.testing.assert_allclose(cbf.h(steps[-1][0]), shield.barrier_values(steps[-1][0]), atol=1e-9)

        mine, peer = beside_cbfpy(shield, steps, cbf)
        for k, figure in enumerate(("median", "99th percentile")):
            measure = f"Seven joints, Approach 2, `observe` + `filter`, {figure}"
            yield Row(measure, f"cbfpy on {backend}", "µs", mine[:, k], peer[:, k])
