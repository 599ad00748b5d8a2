"""Find the wanted columns in a log's header, whatever they are called and whichever units they have."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from safeshield_agents.data.logs.text import Header, read_header, split_unit
from safeshield_agents.evaluation.catalogue import match_name
from safeshield_envs.crazyflie.log import FLIGHT, TIME, VERSION

STANDARD_GRAVITY = 9.80665  # m/s²
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
LENGTH_UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
ACCELERATION_UNITS = {
    **{f"{name}/s2": size for name, size in LENGTH_UNITS.items()},
    "g": STANDARD_GRAVITY,
    "mg": STANDARD_GRAVITY / 1000,
}
ANY_UNITS = {
    **TIME_UNITS,
    **LENGTH_UNITS,
    **{f"{name}/s": size for name, size in LENGTH_UNITS.items()},
    **ACCELERATION_UNITS,
    **{f"rad{per}": 1.0 for per in ("", "/s", "/s2")},
    **{f"{degree}{per}": math.pi / 180 for degree in ("deg", "°") for per in ("", "/s", "/s2")},
    **dict.fromkeys(("n", "nm", "kg", "v", "a", "1"), 1.0),
}
_PX4_HEADINGS = {"thrust[0]", "jerk[0]", "z_deriv"}
_PX4_FILE = re.compile(r"(vehicle_local_position(_setpoint)?|trajectory_setpoint)_\d+\.csv$")
_CFCLIENT_UNITS = {f"stateEstimate.a{axis}": "g" for axis in "xyz"} | {f"acc.{axis}": "g" for axis in "xyz"}


class Column(NamedTuple):
    """A column that a command wants."""

    units: Mapping[str, float]
    """The factor that makes each of its units SI."""
    synonyms: tuple[str, ...] = ()
    """Headings that serve if the log lacks the column's own name."""
    px4: str | None = None
    """Its heading in PX4's logs, whose other headings must not be taken for it."""
    vector: tuple[str, int] | None = None
    """The name of the vector that it is an entry of, and its index."""
    may_share: bool = False
    """Whether it may be the same column as another."""


class Alias(NamedTuple):
    """What a log calls a column, and its unit if the user named one."""

    heading: str | None
    unit: str | None = None


class Place(NamedTuple):
    """Where a log keeps a column."""

    cell: int
    heading: str
    unit: str | None


class Layout(NamedTuple):
    """A log's header, with every place that could be each wanted column."""

    header: Header
    places: dict[str, list[Place]]


_BOOKKEEPING = {TIME: Column(TIME_UNITS, ("t", "timestamp")), FLIGHT: Column({}), VERSION: Column({})}


class Columns:
    """The columns that a command wants, and the `--column NAME=HEADING[:UNIT]` pairs that rename them.

    `flights` are further headings for the column that tells flights apart.
    """

    def __init__(
        self, wanted: Mapping[str, Column], pairs: Iterable[str], flights: tuple[str, ...] = ()
    ) -> None:
        for name in _BOOKKEEPING.keys() & wanted.keys():
            raise ValueError(f'"{name}" is a column of every log, so it cannot name a symbol. Rename it.')
        self.wanted = dict(wanted)
        self.aliases: dict[str, Alias] = {}
        self._all = self.wanted | _BOOKKEEPING | {FLIGHT: Column({}, flights)}
        keys = [_key(name) for name in self._all]
        self._case_matters = {name for name in self.wanted if keys.count(_key(name)) > 1}
        for pair in pairs:
            self._add_alias(pair)

    def _add_alias(self, pair: str) -> None:
        name, equals, target = (part.strip() for part in pair.partition("="))
        if not (equals and target):
            raise ValueError(f'--column takes NAME=HEADING[:UNIT], such as time=stamp:ms; got "{pair}".')
        heading, unit = (part.strip() for part in (target.rsplit(":", 1) if ":" in target else (target, "")))
        vectors = [column.vector[0] for column in self.wanted.values() if column.vector]
        name = name if name in self._all else match_name("column", name, [*self._all, *vectors])
        entries = {
            entry: heading and f"{heading}[{column.vector[1]}]"
            for entry, column in self.wanted.items()
            if column.vector and column.vector[0] == name
        }
        for entry, text in (entries or {name: heading}).items():
            self.factor(entry, unit)
            self.aliases[entry] = Alias(text or None, unit or None)

    def factor(self, name: str, unit: str | None) -> float:
        """What makes the column SI."""
        if not unit:
            return 1.0
        units = self._all[name].units
        if not self.is_unit(name, unit):
            known = ", ".join(units) or "none"
            raise ValueError(f'"{unit}" is no unit of {name}. Its units, for --column, are: {known}.')
        return units[_plain(unit)]

    def is_unit(self, name: str, unit: str) -> bool:
        """Whether the column can have this unit."""
        return _plain(unit) in self._all[name].units

    def heading(self, name: str) -> str:
        """What the column is looked for as."""
        return self.aliases.get(name, Alias(None)).heading or name

    def find(self, path: Path) -> Layout:
        """Read the header of the log at `path`."""
        header = read_header(path, lambda cells: len(self._places(path, cells, vectors=True)))
        return Layout(header, self._places(path, header.headings, vectors=bool(header.vector_sizes)))

    def _places(self, path: Path, headings: Sequence[str], vectors: bool) -> dict[str, list[Place]]:
        px4 = headings[0] == "timestamp" and bool(_PX4_HEADINGS & {*headings} or _PX4_FILE.search(path.name))
        cfclient = headings[0] == "Timestamp" and all("." in text for text in headings[1:] if text)
        known_units = {"timestamp": "us"} if px4 else {}
        known_units |= {"Timestamp": "ms", **_CFCLIENT_UNITS} if cfclient else {}
        names = [split_unit(text)[0].strip() for text in headings]
        by_key: dict[str, list[int]] = {}
        for index, (text, bare) in enumerate(zip(headings, names, strict=True)):
            for key in {_key(text), _key(bare)}:
                by_key.setdefault(key, []).append(index)

        def matches(text: str) -> list[int]:
            found = by_key.get(_key(text), [])
            if text in self._case_matters:
                return [i for i in found if names[i] == text]  # symbols such as v and V
            return found

        indices = {name: matches(alias.heading) for name, alias in self.aliases.items() if alias.heading}
        exact = {i for text in self.wanted for i in matches(text)}
        for name, column in self._all.items():
            if px4 and column.px4 and (self.heading(name) == column.px4 or not matches(self.heading(name))):
                # A setpoint's x, y and z are targets, and must not pass for measurements.
                belongs = ("acceleration[0]" in headings) == column.px4.startswith("acceleration")
                indices[name] = (
                    matches(column.px4) if belongs and self.heading(name) in (name, column.px4) else []
                )
            if name in indices:
                continue
            taken = {i for found in indices.values() for i in found}
            entry = [f"{column.vector[0]}[{column.vector[1]}]"] if column.vector and vectors else []
            taken |= exact if column.synonyms else set()
            others = [i for text in (*column.synonyms, *entry) for i in matches(text) if i not in taken]
            indices[name] = matches(name) or others

        def place(name: str, index: int) -> Place:
            given = self.aliases.get(name, Alias(None)).unit
            unit = given or split_unit(headings[index])[1] or known_units.get(headings[index])
            return Place(index, names[index], unit)

        return {name: [place(name, i) for i in found] for name, found in indices.items() if found}


def _plain(unit: str) -> str:
    return re.sub(r"[\s^*·]", "", unicodedata.normalize("NFKC", unit).casefold()).replace("μ", "u")


@functools.lru_cache(maxsize=4096)
def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())
