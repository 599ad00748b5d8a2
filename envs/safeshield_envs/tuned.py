"""What the built-in vehicles share: barriers tuned for the default options, and what that serves."""

import hashlib
import inspect
import json
import sys
import warnings
from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safeshield import Barrier, Shield
from safeshield.native import cache
from safeshield.observers import Observer
from safeshield_envs.base import SafeObsEnv
from safeshield_envs.design import Design, family
from safeshield_envs.room import Room


class Served(NamedTuple):
    """A quantity, the value at which the barriers were tuned, and the ends of the range that they serve."""

    name: str
    value: float
    tuned: float
    least: float = -np.inf
    most: float = np.inf

    @property
    def strain(self) -> float:
        """0 where it was tuned, and 1 at either end."""
        return (self.value - self.tuned) / (
            (self.most if self.value > self.tuned else self.least) - self.tuned
        )

    def __str__(self) -> str:
        side, end = ("up", self.most) if self.value > self.tuned else ("down", self.least)
        return (
            f"{self.name} is {self.value:.3g} (tuned at {self.tuned:.3g}, served alone {side} to {end:.3g})"
        )


class TunedEnv(SafeObsEnv):
    """An env with a `room`, and the option `tuning`."""

    room: Room
    _design: Design
    _takes_predictive = True  # whether that approach finds a design at the default options

    def tuning_for(self, observer: str | Observer) -> dict[str, float]:
        """The barriers' free numbers behind an observer. Pass them as `tuning=` to keep them."""
        return dict(self._tuning(observer)._asdict())

    def barriers_for(self, observer: str | Observer) -> list[Barrier]:
        """Barriers that keep the constraints, as they are tuned for an observer."""
        return self._tuning(observer).barriers(self.system, self.room)

    def check_shield(self, shield: Shield) -> None:
        """Warn if the options are beyond what the built-in tuning is known to serve."""
        if shield.approach in (1, 2, "1-simple") and shield.observer.guaranteed and self._design.built_in:
            _warn_if_beyond(self._served(), self._served_room(), self._other_ways(shield.observer))
        fastest = 1 / self.system.dt
        for name, value in self._design.changes.items():
            if "alpha" in name and value > fastest and shield.approach != "predictive":
                warnings.warn(
                    f"tuning has {name}={value:g}, but a barrier's rate can be at most 1/dt, so the shield "
                    f"uses {fastest:g}. Pass that, or shorten dt.",
                    stacklevel=3,
                )

    def _other_ways(self, observer: str | Observer) -> str:
        """What may help where no tuning does."""
        ways = [] if family(observer) == "membership" else ['observer="membership"']
        ways += ['approach="predictive"'] if self._takes_predictive else []
        return f"Other ways are {', '.join([*ways, 'higher limits'])} or lower bounds."

    @abstractmethod
    def _served(self) -> list[Served]:
        """The plant's quantities. Each makes the others harder, so their strains must add up to at most 1."""

    def _served_room(self) -> list[Served]:
        """The room's, each of which must lie in its own range."""
        return []

    @abstractmethod
    def _trial(
        self, observer: str, values: Mapping[str, float], count: int, **signals: Any
    ) -> gym.vector.VectorEnv:
        """A shielded batch on which a search judges a tuning."""

    def _search_options(self) -> dict[str, Any]:
        return {}

    def _tuning(self, observer: str | Observer) -> Any:
        tuning = self._design.tuning(observer)
        return (
            tuning._replace(**self._retuned(family(observer), tuning)) if self._design.automatic else tuning
        )

    def _retuned(self, observer: str, start: Any) -> dict[str, float]:
        """The search's result, from the cache if it is there."""
        system, room = self.system, self.room
        numbers = [*system.constants.values(), *system.input_limits, system.dt, system.delay]
        numbers += [system.start.center, system.start.half_widths, room.low, room.high, room.obstacles]
        source = cache.source_digest(inspect.getfile(type(start)))
        content = observer, source, start, [np.asarray(part, float).tolist() for part in numbers]
        key = hashlib.sha256(repr(content).encode()).hexdigest()[:40]

        def search() -> bytes:
            from safeshield_envs.tuning import retune  # It imports the envs.

            print(
                "safeshield: tuning for these options, which takes minutes on first use only", file=sys.stderr
            )
            rates = {name: 1 / system.dt for name in start._fields if "alpha" in name}
            found = retune(partial(self._trial, observer), start._asdict(), rates, **self._search_options())
            failure = (
                f"{found.violations} of {found.episodes} hostile episodes left the safe set, and "
                f"{found.uncertified_rate:.2%} of their steps were uncertified"
            )
            return json.dumps({"values": found.values, "failure": failure * found.failed}).encode()

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "tune has failed")
            result = json.loads(cache.fetch(f"tuning_1_{key}", search))
        if result["failure"]:
            warnings.warn(
                f'tuning="auto" found no sound barriers for these options: with its best, '
                f"{result['failure']}. Certified steps are still safe. {self._other_ways(observer)}",
                stacklevel=1,
            )
        return result["values"]


def _warn_if_beyond(plant: list[Served], room: list[Served], other_ways: str) -> None:
    beyond = [each for each in room if each.strain > 1 + 1e-9]
    if sum(each.strain for each in plant) > 1 + 1e-9:
        beyond += [each for each in plant if each.strain > 1e-9]
    if beyond:
        warnings.warn(
            "These options are beyond what the barriers' tuning is known to serve: "
            f"{'; '.join(map(str, beyond))}. Certified steps are still safe, but many may be infeasible, and "
            'the vehicle may then crash. Pass tuning="auto" to tune for them once, and measure the shield '
            f"with `safeshield check`. {other_ways}",
            stacklevel=4,
        )
