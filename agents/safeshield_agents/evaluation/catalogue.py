"""The envs that the commands know, and a picklable description of one with its options."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from safeshield import Gaussian, sets
from safeshield_agents.evaluation import own
from safeshield_agents.evaluation.imports import names_a_function
from safeshield_envs import Batch
from safeshield_envs.policies import Layout, stated_steps

Approach = int | str


class Entry(NamedTuple):
    """One env. `native` says whether `gym.make_vec` gives a compiled batch of it.

    A user's own env has no `raw_id`, and its other names are its module:function.
    """

    name: str
    title: str
    raw_id: str
    shielded_id: str
    native: bool

    @property
    def own(self) -> bool:
        """Whether a user's function makes it."""
        return not self.raw_id

    def length(self, clearance: float, digits: int = 4) -> str:
        """A clearance as text. A user's env may have none, and its unit is not known."""
        return "unknown" if math.isnan(clearance) else f"{clearance:.{digits}f}{'' if self.own else ' m'}"

    def shows_success(self, rates: Iterable[float]) -> bool:
        """Whether these rates are worth showing: a user's env with only zeros may have no `is_success`."""
        return not self.own or any(rates)

    @property
    def slug(self) -> str:
        """The name, fit for a file's."""
        return self.name.replace(":", "-")

    @property
    def stored_name(self) -> str:
        """What a run's record calls it. There a short name means version 0, as it always has."""
        return self.name if self in ENTRIES else self.shielded_id

    @property
    def versions(self) -> list[Entry]:
        """All of this env's, the newest first."""
        if self.own:
            return [self]
        stem = self.shielded_id.rpartition("-")[0]
        return [self._replace(shielded_id=f"{stem}-v{n}") for n in (1, 0)]


DOUBLE_INTEGRATOR = Entry(
    "double-integrator",
    "Double integrator",
    "SafeObsDoubleIntegrator-v0",
    "ShieldedDoubleIntegrator-v0",
    native=True,
)
QUAD = Entry("quad", "Planar quadrotor", "SafeObsQuad-v0", "ShieldedQuad-v0", native=True)
CRAZYFLIE = Entry("crazyflie", "Crazyflie", "SafeObsCrazyflie-v0", "ShieldedCrazyflie-v0", native=False)
ENTRIES = (DOUBLE_INTEGRATOR, QUAD, CRAZYFLIE)

APPROACH_TITLES: dict[Approach, str] = {
    "none": "No shield",
    "baseline": "Baseline",
    1: "Approach 1",
    "1-simple": "Approach 1, simple",
    2: "Approach 2",
    "predictive": "Predictive",
}


def match_name(kind: str, name: object, choices: Iterable[str]) -> str:
    """The choice that `name` spells, whatever its letter case, hyphens and underscores."""
    spellings = {_fold(choice): choice for choice in choices}
    if _fold(name) in spellings:
        return spellings[_fold(name)]
    nearest = difflib.get_close_matches(_fold(name), spellings, n=1)
    hint = f' Did you mean "{spellings[nearest[0]]}"?' if nearest else ""
    raise ValueError(f'unknown {kind} "{name}".{hint} Choose from: {", ".join(spellings.values())}.')


def _fold(name: object) -> str:
    return str(name).strip().casefold().replace("-", "").replace("_", "")


def find_envs(name: str) -> list[Entry]:
    """What a name may mean, the newest first: an id names one version, and a short name any.

    A module:function is not imported until its env is made.
    """
    if names_a_function(name) and not name.startswith("safeshield:"):
        return [Entry(name, name, "", name, native=False)]
    if ":" in name and not name.startswith("safeshield:"):
        raise ValueError(
            f'"{name}" must be module:function, such as robots.cart:make_env for robots/cart.py.'
        )
    meanings: dict[str, list[Entry]] = {}
    for entry in ENTRIES:
        meanings |= {entry.name: entry.versions, entry.raw_id: [entry]}
        meanings |= {version.shielded_id: [version] for version in entry.versions}
    return meanings[match_name("env", name.removeprefix("safeshield:"), meanings)]


def find_env(name: str) -> Entry:
    """The env that a stored file means by a name: for a short one, version 0."""
    return find_envs(name)[-1]


def find_approach(name: Approach) -> Approach:
    """The wrapper's `approach` value for what a user typed: "2" gives 2, "Baseline" gives "baseline"."""
    approaches = {str(approach): approach for approach in APPROACH_TITLES}
    return approaches[match_name("approach", name, approaches)]


@dataclass(frozen=True)
class Scenario:
    """A shielded env with its env and wrapper options.

    So that every scenario can be typed on the command line and stored as JSON, the option `start` may be a
    mapping of a `Box`'s arguments, and `noise_bound` one of a `Gaussian`'s.

    >>> Scenario.named("quad", approach=1).env.shielded_id
    'ShieldedQuad-v1'
    """

    env: Entry
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def named(cls, env: str, /, **options: Any) -> Scenario:
        """What the commands mean by a short name (its newest version), an id or a module:function."""
        return cls(find_envs(env)[0], options)

    def with_options(self, **options: Any) -> Scenario:
        """The same scenario with these options added or replaced."""
        return Scenario(self.env, {**self.options, **options})

    def self_contained(self) -> Scenario:
        """The same, with the numbers of a Crazyflie's `bounds` file in place of its path.

        The file may change or be missing later, or on another machine.
        """
        if self.env.name != CRAZYFLIE.name or not isinstance(self.options.get("bounds"), str | Path):
            return self
        with closing(self.make()) as env:
            return self.with_options(bounds=env.get_wrapper_attr("system").disturbance_bound[:3].tolist())

    def make(self) -> gym.Env:
        """One shielded env."""
        if self.env.own:
            return own.Standard(own.call_maker(self.env.name, self.options), self.env.name)
        return self._build(gym.make)

    @cached_property
    def native(self) -> bool:
        """Whether `make_native` works."""
        if not self.env.own:
            return self.env.native
        with closing(own.call_maker(self.env.name, self.options)) as env:
            return Batch.accepts(env)

    def make_native(self, size: int, **batch_options: Any) -> Any:
        """The compiled batch of `size` shielded envs."""
        if self.env.own:
            with closing(own.call_maker(self.env.name, self.options)) as env:
                return Batch(env, size, stated_steps(env) or own.LONGEST_EPISODE, **batch_options)
        return self._build(gym.make_vec, num_envs=size, **batch_options)

    def usual_approach(self) -> Approach:
        """2, unless this is a user's env that takes the predictive approach only."""
        refusals = []
        for approach in (2, "predictive") if self.env.own else ():
            try:
                self.with_options(approach=approach).make().close()
                return approach
            except ValueError as error:
                refusals.append(error)
        if refusals:
            raise refusals[0]
        return 2

    def layout(self) -> Layout:
        """The model, geometry and episode length that these options give."""
        if self.env.own and "approach" not in self.options:
            return self.with_options(approach=self.usual_approach()).layout()
        with closing(self.make()) as env:
            if not (stated_steps(env) or 0) > 0:
                raise ValueError("episodes must end: set max_episode_steps to 1 or more.")
            return Layout.of(env, own.usual_steps(env), geometry=not self.env.own)

    def _build(self, make: Any, **extra: Any) -> Any:
        options = {**self.options, **extra}
        try:
            for name, kind in {"start": sets.Box, "noise_bound": Gaussian}.items():
                if isinstance(options.get(name), Mapping):
                    options[name] = kind(**options[name])
            return make(self.env.shielded_id, **options)
        except TypeError as error:
            cause = str(error).split(" was raised from the environment creator")[0]
            raise ValueError(
                f"{self.env.shielded_id} does not accept these options: {cause}. docs/envs.md lists them."
            ) from error
