"""On generated models, the set holds the state and a certified step is safe, by an independent integrator."""

import numpy as np
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

from core import generated, truth
from core.plants import cart, u, v, x
from safeshield import Barrier, Shield, Status, sets

a, b = sp.symbols("a b")


def test_the_set_holds_the_state_and_a_certified_step_is_safe():
    seen = []

    @generated.quick(20)
    @given(
        force=generated.kinked([x, v, a - x, b - x], leaves=3),
        limit=generated.kinked([x, v, a - v, b - v], leaves=2),
        numbers=st.tuples(*[generated.ROUND_NUMBERS] * 3),
        noise=st.sampled_from([0.0, 0.01]),
        width=st.sampled_from([0.0, 0.1]),
        options=st.fixed_dictionaries(
            {
                "delay": st.sampled_from([0, 0, 2]),
                "integrator": st.sampled_from(["continuous", "continuous", "euler"]),
            }
        ),
        choice=st.tuples(st.sampled_from([2, 1]), st.sampled_from(["zonotope", "membership"])),
    )
    def check(force, limit, numbers, noise, width, options, choice):
        system = cart(
            dynamics=[v, u + sp.tanh(force)],
            parameters={a: numbers[0], b: numbers[1]},
            start=sets.Box([numbers[2], 0], width),
            noise_bound=noise,
            input_limits=(-4, 4),
            **options,
        )
        barrier = Barrier(1 - v + sp.sin(limit) / 20, alpha=10)
        shield, h = Shield(system, barrier, *choice), truth.numeric([[x, v]], [barrier.h], system.parameters)
        for step in truth.episode(
            shield, 0, 60, lambda _: [4], parts=32, noise_scale=0.999, disturbance_scale=0.99
        ):
            assert step.decision.status < Status.BOUNDS_BROKEN
            assert shield.error_set.contains(step.state)
            if step.decision.certified:
                seen.append(h(step.path.T).min())
                assert seen[-1] >= 0

    check()
    assert len(seen) > 800
    assert np.min(seen) < 0.02  # Steps are certified close to the boundary, where a loss would show.
