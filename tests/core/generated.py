"""Hypothesis strategies. They draw from a few round numbers, so that ties and zeros are the rule."""

import sympy as sp
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st

ROUND_NUMBERS = st.sampled_from([0.0, 1.0, -1.0, 0.5])


def quick(examples):
    """The same examples on every run."""
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],  # Shrinking would compile for minutes.
        suppress_health_check=list(HealthCheck),
    )


def kinked(symbols, leaves=5):
    """Expressions that are defined everywhere and have a kink."""
    simple = st.one_of(st.sampled_from(symbols), st.builds(sp.Add, st.sampled_from(symbols), ROUND_NUMBERS))

    def kinks(parts):
        return st.one_of(
            st.builds(sp.Abs, parts),
            st.builds(lambda a: sp.sqrt(a**2), parts),
            st.builds(
                lambda f, a, b: f(a, b), st.sampled_from([sp.Min, sp.Max]), parts, parts | ROUND_NUMBERS
            ),
        )

    def grow(parts):
        return st.one_of(
            kinks(parts),
            st.builds(lambda f, a: f(a), st.sampled_from([sp.sin, sp.tanh, lambda a: -a]), parts),
            st.builds(
                lambda f, a, b: f(a, b), st.sampled_from([sp.Add, sp.Mul, lambda a, b: a - b]), parts, parts
            ),
        )

    inner = st.recursive(simple, grow, max_leaves=leaves)
    return st.builds(lambda a, b, weight: a + weight * b, kinks(inner), inner, st.sampled_from([0, 1, -1]))
