"""What the envs of a vector env declare. One `VectorShieldWrapper` has one design, so they must agree."""

import pickle
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from safeshield.declaration.frozen import is_ours
from safeshield.shield import Shield
from safeshield.wrappers.declared import (
    Declaration,
    declared_shield,
    outer_barriers,
    signature,
    with_barriers,
)


class Member(NamedTuple):
    """One env's declaration, its own shield if that was asked for, and any further facts to compare."""

    declaration: Declaration | None
    shield: Shield | None = None
    barriers: Any = None


def common_declaration(base: VectorEnv, options: dict[str, Any] | None) -> Member:
    """What all the envs declare. It refuses envs that differ in anything that the shield rests on.

    Args:
        base: The unwrapped vector env.
        options: Those for the envs' own shield; or None if the user gives a shield.
    """
    members = _members(base, options)
    first = next(members)
    expected = _facts(first)
    for index, member in enumerate(members, 1):
        facts = expected if member is first else _facts(member)
        if differing := [name for name in expected if facts.get(name) != expected[name]]:
            raise ValueError(
                f"Env {index} differs from env 0 in {differing[0]}, and a VectorShieldWrapper has one design "
                "for all its envs. Give each env a ShieldWrapper of its own, inside the vector env: "
                "SyncVectorEnv([lambda make=make: ShieldWrapper(make()) for make in makers])."
            )
    return first


def lock_barriers(base: VectorEnv) -> None:
    """From now on, have those envs that can do so refuse new barriers, which the shields would not see."""
    envs = base.envs if isinstance(base, SyncVectorEnv) else [base]
    for env in envs:
        if hasattr(env.unwrapped, "lock_barriers"):
            env.unwrapped.lock_barriers()
    if isinstance(base, AsyncVectorEnv) and all(base.call("has_wrapper_attr", "lock_barriers")):
        base.call("lock_barriers")


def _facts(member: Member) -> dict[str, Any]:
    """What must be the same in all the envs, by the words that name it in a refusal."""
    declaration, shield = member.declaration, member.shield
    facts: dict[str, Any] = {"whether it declares a model": declaration is None}
    if declaration:
        system = declaration.system
        facts["its input_limits, dt or delay"] = signature([system.input_limits, system.dt, system.delay])
        for name in (
            "input_choices",
            "input_rate_limits",
            "input_constraints",
            "sensor_delay",
            "sensor_period",
        ):
            facts[f"its {name}"] = signature(getattr(system, name))
        facts["its neutral_input"] = declaration.neutral_input.tolist()
        facts["its reference_size"] = declaration.reference_size
    if shield:
        design = signature(shield)
        facts |= {f"its system's {name}": value for name, value in sorted(design["system"].items())}
        facts["its barriers"] = design["barriers"], signature(member.barriers)
        facts["its shield's options"] = design["options"]
    return facts


def _members(base: VectorEnv, options: dict[str, Any] | None) -> Iterator[Member]:
    if isinstance(base, AsyncVectorEnv):
        yield from _remote_members(base, options)
        return
    envs: list[Any] = base.envs if isinstance(base, SyncVectorEnv) else [base]
    first = _member(envs[0], options)
    yield first
    recipe = _recipe(envs[0])
    for env in envs[1:]:
        yield first if recipe is not None and _recipe(env) == recipe else _member(env, options)


def _member(env: Any, options: dict[str, Any] | None) -> Member:
    declaration = Declaration.of(env.unwrapped)
    if declaration is None or options is None:
        return Member(declaration)
    return Member(declaration, declared_shield(env.unwrapped, outer_barriers(env), **options))


def _recipe(env: Any) -> Any:
    """A built-in env's class and options, which decide its shield and are far quicker to compare; or None."""
    raw = env.unwrapped
    built_in = raw.spec and is_ours(str(raw.spec.entry_point))
    if not built_in or vars(raw).keys() & {"barriers", "barriers_for", "make_shield"} or outer_barriers(env):
        return None
    return raw.spec.entry_point, signature(raw.spec.kwargs)


def _remote_members(base: AsyncVectorEnv, options: dict[str, Any] | None) -> Iterator[Member]:
    """Ask the workers: an env that is made again in this process need not be the one that runs there."""

    def each_has(name: str) -> bool:
        return all(base.call("has_wrapper_attr", name))

    declaring = base.call("has_wrapper_attr", "neutral_input")
    with_model = any(declaring) and any(base.call("has_wrapper_attr", "system"))
    if not with_model:
        yield Member(None)
        return
    if not (all(declaring) and each_has("system")):
        raise ValueError("Only some of these envs declare a model. Give each a ShieldWrapper of its own.")
    with base.env_fns[0]() as twin:  # It shows what `call` cannot: which layer an attribute belongs to.
        local = Declaration.of(twin.unwrapped)
        wrapped = outer_barriers(twin) is not None
        usual = getattr(twin.unwrapped, "barriers", []) if wrapped else []
    if local is None:
        yield Member(None)
        return
    count = base.num_envs
    sizes = base.call("reference_size") if each_has("reference_size") else [0] * count
    declarations = [
        Declaration(system, np.array(neutral, float), size, local.observation_space)
        for system, neutral, size in zip(base.call("system"), base.call("neutral_input"), sizes, strict=True)
    ]
    if options is None:
        yield from map(Member, declarations)
        return
    barriers = base.call("barriers") if each_has("barriers") else [None] * count
    sent = {name: value for name, value in options.items() if _can_pickle(value)}
    shields = base.call("make_shield", **sent) if each_has("make_shield") else [None] * count
    for declaration, shield, listed in zip(declarations, shields, barriers, strict=True):
        if shield is None:
            remote = SimpleNamespace(system=declaration.system)
            shield = declared_shield(remote, listed, **options)
        elif wrapped and listed is not None:
            shield = with_barriers(shield, listed, usual)
        if sent.keys() != options.keys():
            shield = Shield(shield.system, shield.barriers, **options)
        yield Member(declaration, shield, listed)


def _can_pickle(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
