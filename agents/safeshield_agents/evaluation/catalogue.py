"""The envs that the commands know, and a picklable description of one with its options."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np

from safeshield import System, sets

if TYPE_CHECKING:
    from safeshield_envs.room import Room


Approach = int | str


class Entry(NamedTuple):
    """One built-in env. `native` says whether `gym.make_vec` gives a compiled batch of it."""

    name: str
    title: str
    raw_id: str
    shielded_id: str
    native: bool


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


def find_env(name: str) -> Entry:
    """The entry for a short name, a raw id or a shielded id."""
    entries = {key: entry for entry in ENTRIES for key in (entry.name, entry.raw_id, entry.shielded_id)}
    return entries[match_name("env", name.removeprefix("safeshield:"), entries)]


def find_approach(name: Approach) -> Approach:
    """The wrapper's `approach` value for what a user typed: "2" gives 2, "Baseline" gives "baseline"."""
    approaches = {str(approach): approach for approach in APPROACH_TITLES}
    return approaches[match_name("approach", name, approaches)]


class Layout(NamedTuple):
    """What an env declares before any episode. The leading `dimensions` states are the position."""

    system: System
    room: Room
    goal: np.ndarray | None
    neutral_input: np.ndarray
    horizon: int

    @property
    def dimensions(self) -> int:
        """1 on a line, 2 in a plane, 3 in a volume."""
        return len(self.room.low)

    @property
    def dt(self) -> float:
        """Seconds a step."""
        return self.system.dt


@dataclass(frozen=True)
class Scenario:
    """A shielded env with its env and wrapper options.

    The option `start` may be a mapping with `center` and `half_widths`, so that every scenario can be
    typed on the command line and stored as JSON.
    """

    env: Entry
    options: Mapping[str, Any] = field(default_factory=dict)

    def with_options(self, **options: Any) -> Scenario:
        """The same scenario with these options added or replaced."""
        return Scenario(self.env, {**self.options, **options})

    def make(self) -> gym.Env:
        """One shielded env."""
        return self._build(gym.make)

    def make_native(self, size: int, **batch_options: Any) -> Any:
        """The compiled batch of `size` shielded envs."""
        return self._build(gym.make_vec, num_envs=size, **batch_options)

    def layout(self) -> Layout:
        """The model, geometry and episode length that these options give."""
        env: Any = self.make()
        env.close()
        raw, horizon = env.unwrapped, env.spec and env.spec.max_episode_steps
        if not horizon:
            raise ValueError("episodes must end: set max_episode_steps to 1 or more.")
        return Layout(raw.system, raw.room, getattr(raw, "goal", None), raw.neutral_input, horizon)

    def _build(self, make: Any, **extra: Any) -> Any:
        options = {**self.options, **extra}
        try:
            if isinstance(options.get("start"), Mapping):
                options["start"] = sets.Box(**options["start"])
            return make(self.env.shielded_id, **options)
        except TypeError as error:
            cause = str(error).split(" was raised from the environment creator")[0]
            raise ValueError(
                f"{self.env.shielded_id} does not accept these options: {cause}. docs/envs.md lists them."
            ) from error
