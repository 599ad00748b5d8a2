"""What an env can declare to a wrapper, and what it gets back to draw."""

from typing import NamedTuple, Protocol, runtime_checkable

import gymnasium as gym
import numpy as np

from safeshield import sets
from safeshield.approaches.base import Plan
from safeshield.observers import Observer
from safeshield.runtime.fleet import Fleet
from safeshield.shield import Shield
from safeshield.system import System


class Overlay(NamedTuple):
    """What a shield believes and does, for an env to draw.

    >>> Overlay(sets.Box([0, 0], 0.1), intervened=False, certified=True).plan is None
    True
    """

    error_set: sets.Zonotope | sets.Ellipsoid
    intervened: bool
    certified: bool
    plan: Plan | None = None

    @classmethod
    def of(cls, fleet: Fleet, env: int = 0) -> "Overlay":
        """The overlay of one env of a fleet."""
        verdict = fleet.ports["verdict"][env]
        flags = bool(verdict["intervened"]), bool(verdict["certified"])
        return cls(fleet.error_set(env), *flags, fleet.plan(env))


@runtime_checkable
class DeclaredEnv(Protocol):
    """An env that knows its own model, so that a wrapper needs no `shield`.

    Attributes:
        system: The model. An observation starts with its measurement.
        neutral_input: The input for an action of 0, of shape (inputs,). Actions of ±1 are the limits.
        reference_size: How many trailing entries of an observation are passed on to the policy.
        overlay: The wrapper sets this before each frame.

    >>> isinstance(gym.make("Pendulum-v1").unwrapped, DeclaredEnv)
    False
    """

    system: System
    neutral_input: np.ndarray
    reference_size: int
    overlay: Overlay | None
    observation_space: gym.Space

    def make_shield(
        self, approach: int | str = 2, observer: str | Observer = "zonotope", solver: str = "exact"
    ) -> Shield:
        """A new shield for this env. The arguments are `Shield`'s."""
        ...
