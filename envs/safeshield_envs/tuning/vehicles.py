"""The search for a built-in vehicle's barriers, with our own policies and noises."""

from collections.abc import Callable, Mapping
from typing import Any

from safeshield_envs.tuning.result import Tuned
from safeshield_envs.tuning.search import tune

_REACH = 4.0  # a value may grow or shrink by this factor
_BATCHES = (
    ("switching", 8),
    ("switching", 32),
    ("adversarial", 12),
)  # Switching makes the estimate jump most.


def retune(
    make_batch: Callable[..., Any],
    start: Mapping[str, float],
    limits: Mapping[str, float] | None = None,
    **options: Any,
) -> Tuned:
    """Search round `start` for a vehicle's `tuning`, against the bang-bang, rammer and goal policies.

    Args:
        make_batch: Called as `make_batch(values, num_envs, noise=..., disturbance=...)` for a shielded batch.
        start: The present values, all positive.
        limits: The highest that some of them may be, such as 1/dt for a rate.
        options: `tune`'s own, such as `generations`, `seed` and `report`.
    """
    highest = {
        name: min(_REACH * value, (limits or {}).get(name, float("inf"))) for name, value in start.items()
    }
    first = {name: min(value, highest[name]) for name, value in start.items()}
    return tune(
        lambda values: [make_batch(values, count, noise=kind, disturbance=kind) for kind, count in _BATCHES],
        {name: (value / _REACH, highest[name]) for name, value in first.items()},
        **{
            "policies": ["bang-bang", "rammer"],
            "task_policies": ["goal"],
            "start": first,
            "spread": 0.1,
            "task_weight": 0.25,
            "generations": 24,
            "most_steps": 4_000_000,
            **options,
        },
    )
