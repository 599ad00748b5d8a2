"""What an env can declare to a wrapper, and what it gets back to draw."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import gymnasium as gym
import numpy as np

from safeshield import sets
from safeshield.approaches.base import Plan
from safeshield.barriers import Barrier
from safeshield.declaration.frozen import Frozen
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


class Declaration(NamedTuple):
    """What an env's actions and observations mean. The fields are those of a `DeclaredEnv`."""

    system: System
    neutral_input: np.ndarray
    reference_size: int
    observation_space: gym.Space

    @classmethod
    def of(cls, raw: Any) -> "Declaration | None":
        """That of an unwrapped env, or None if it declares no model."""
        if not (isinstance(getattr(raw, "system", None), System) and hasattr(raw, "neutral_input")):
            return None
        neutral = np.array(raw.neutral_input, float)
        return cls(raw.system, neutral, getattr(raw, "reference_size", 0), raw.observation_space)


def declared_shield(raw: Any, barriers: list[Barrier] | None, **options: Any) -> Shield:
    """The shield that an unwrapped env declares, by `make_shield` or else by its `barriers`.

    Args:
        raw: The env.
        barriers: Those that a wrapper round it declares in place of its own, or None.
        options: Some of `approach`, `observer` and `solver`.
    """
    if hasattr(raw, "make_shield"):
        shield = raw.make_shield(**options)
        return shield if barriers is None else with_barriers(shield, barriers, getattr(raw, "barriers", []))
    if barriers is None and not hasattr(raw, "barriers"):
        raise ValueError("This env declares no barriers. Pass shield=safeshield.Shield(system, barriers).")
    shield = Shield(raw.system, raw.barriers if barriers is None else barriers, **options)
    if hasattr(raw, "check_shield"):
        raw.check_shield(shield)
    return shield


def with_barriers(shield: Shield, given: list[Barrier], usual: Any) -> Shield:
    """An env's shield, made again with barriers that were `given` in place of the env's `usual` ones."""
    system, kept, approach, observer, solver = shield.design
    if approach == "predictive":
        given = with_constraints(list(kept), given, usual)
    return Shield(system, given, approach, observer, solver)


def outer_barriers(env: gym.Env) -> list[Barrier] | None:
    """The `barriers` of the outermost wrapper that has any. As in `get_wrapper_attr`, they hide the env's."""
    while isinstance(env, gym.Wrapper):
        if found := flattened(getattr(env, "barriers", None)):
            return found
        env = env.env
    return None


def flattened(given: Any) -> list[Barrier]:
    """The barriers in nested lists."""
    if isinstance(given, list | tuple):
        return [barrier for part in given for barrier in flattened(part)]
    return [given] if isinstance(given, Barrier) else []


def with_constraints(constraints: list[Barrier], given: Any, usual: list[Barrier]) -> list[Barrier]:
    """What the predictive approach keeps in an env whose `usual` barriers a program has replaced.

    That is the env's constraints, and the constraint that each new barrier stands for.
    """
    known = signature([*constraints, *flattened(usual)])
    added = [barrier for barrier in flattened(given) if signature(barrier) not in known]
    plain = [each._guard(each.conditions[0], 1.0) if each._derivation else each for each in added]
    return [*constraints, *plain]


def signature(value: Any) -> Any:
    """Plain data that is equal for two shields, systems or barriers just if they were declared alike."""
    if isinstance(value, Shield):
        stages = [part if isinstance(part, int | str | Frozen) else type(part) for part in value.design[2:]]
        return {"system": signature(value.system), "barriers": signature(value.barriers), "options": stages}
    if isinstance(value, Barrier):
        numbers = list(value.parameters.values())
        return [value._form, numbers, value.alpha, value.kappa, value.weight, value._detour]
    if isinstance(value, Frozen):
        ours = vars(value).keys() - value._added_names - {"structure"}
        return {name: signature(vars(value)[name]) for name in ours if name[0] != "_"}
    if isinstance(value, Mapping):
        return {key: signature(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [signature(part) for part in value]
    return value.tolist() if isinstance(value, np.ndarray) else value
