"""Approaches: each turns the error set and the desired input into an input and the evidence for it."""

import importlib
from typing import Any

from safeshield.approaches.base import Approach
from safeshield.declaration import checks

# Each is imported when it is first used.
_BY_NAME: dict[int | str, tuple[str, str]] = {
    1: ("barrier.approach1", "Approach1"),
    2: ("barrier.approach2", "Approach2"),
    "1-simple": ("barrier.approach1", "Simple"),
    "baseline": ("barrier.baseline", "Baseline"),
    "none": ("unfiltered", "Unfiltered"),
    "predictive": ("predictive", "Predictive"),
}


def canonical(approach: Any) -> Any:
    """1 for "1" and 2 for "2", as a command line or a settings file gives them. Anything else is kept."""
    return int(approach) if isinstance(approach, str) and approach in ("1", "2") else approach


def resolve(approach: int | str | Approach) -> Approach:
    """The approach that a `Shield`'s argument stands for."""
    if isinstance(approach, Approach):
        return approach
    module, name = _BY_NAME[checks.choice("approach", canonical(approach), _BY_NAME)]
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)()
