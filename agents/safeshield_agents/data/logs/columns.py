"""Find the wanted columns in a log's header, whatever they are called and whichever units they have."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safeshield_agents.data.logs import clocks, quaternions, units
from safeshield_agents.data.logs.text import Header, first_rows, given_header, read_header, split_unit
from safeshield_agents.data.logs.units import TIME_UNITS, key
from safeshield_agents.evaluation.catalogue import match_name
from safeshield_envs.crazyflie.log import FLIGHT, TIME, VERSION

NO_CLOCK = "none"
_PX4_HEADINGS = {"thrust[0]", "jerk[0]", "z_deriv", "timestamp_sample"}
_PX4_FILE = re.compile(r"(vehicle_local_position(_setpoint)?|trajectory_setpoint)_\d+\.csv$")
_CFCLIENT_GROUPS = ("stateestimate", "ctrltarget", "stabilizer.")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gbk", "big5", "shift_jis", "euc_kr")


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
    """What `--column NAME=HEADING@FILE:UNIT` says of a column. A part that was left out is empty."""

    heading: str = ""
    file: str = ""
    unit: str = ""

    @property
    def source(self) -> str:
        return f"{self.heading}@{self.file}" if self.file else self.heading


class Place(NamedTuple):
    """Where a log keeps a column."""

    cells: tuple[int, ...]
    """One; or a stamp's seconds and nanoseconds; or a quaternion's w, x, y and z."""
    heading: str
    unit: str | None
    """The one that the user or the header states."""
    implied_unit: str | None = None
    """The one that goes with its heading, which serves if none is stated."""
    guessed: bool = False
    """Whether that is open to doubt, so that the user should be told."""


class Layout(NamedTuple):
    """A log's header, with every place that could be each wanted column."""

    header: Header
    places: dict[str, list[Place]]


_BOOKKEEPING = {TIME: Column(TIME_UNITS, ("t", "timestamp")), FLIGHT: Column({}), VERSION: Column({})}


class Columns:
    """The columns that a command wants, and the options that say where they are.

    Args:
        pairs: The values of `--column`.
        headers: The values of `--header`.
        flights: Further headings for the column that tells flights apart.
    """

    def __init__(
        self,
        wanted: Mapping[str, Column],
        pairs: Iterable[str],
        headers: Iterable[str] = (),
        flights: tuple[str, ...] = (),
    ) -> None:
        for name in _BOOKKEEPING.keys() & wanted.keys():
            raise ValueError(f'"{name}" is a column of every log, so it cannot name a symbol. Rename it.')
        self.wanted = dict(wanted)
        self._all = self.wanted | _BOOKKEEPING | {FLIGHT: Column({}, flights)}
        keys = [key(name) for name in self._all]
        self._case_matters = {name for name in self.wanted if keys.count(key(name)) > 1}
        self._headers = {file.strip(): names for names, _, file in (text.partition("@") for text in headers)}
        self._aliases: dict[str, dict[str, Alias]] = {}  # by name, then by file
        for pair in pairs:
            self._add_alias(pair)

    def _add_alias(self, pair: str) -> None:
        name, equals, target = (part.strip() for part in pair.partition("="))
        if not (equals and target):
            raise ValueError(f'--column takes NAME=HEADING[:UNIT], such as time=stamp:ms; got "{pair}".')
        source, unit = (part.strip() for part in (target.rsplit(":", 1) if ":" in target else (target, "")))
        if source.lower().endswith(".csv") and "@" not in source and unit:
            raise ValueError(f"The file comes after the heading, as in --column {name}={unit}@{source}")
        heading, _, file = (part.strip() for part in source.partition("@"))
        vectors = [column.vector[0] for column in self.wanted.values() if column.vector]
        name = name if name in self._all else match_name("column", name, [*self._all, *vectors])
        entries = {
            entry: heading and f"{heading}[{column.vector[1]}]"
            for entry, column in self.wanted.items()
            if column.vector and column.vector[0] == name
        }
        for entry, text in (entries or {name: heading}).items():
            self.factor(entry, unit)
            self._aliases.setdefault(entry, {})[file] = Alias(text, file, unit)

    def factor(self, name: str, unit: str | None) -> float:
        """What makes the column SI."""
        known = self._all[name].units
        if not unit or (unit in quaternions.ANGLES and "rad" in known):
            return 1.0
        if (size := units.factor(unit, known)) is None:
            source = self.source(name) if name in self._aliases else ""
            raise ValueError(
                f'"{unit}" is no unit of {name}. Its units are: {", ".join(known) or "none"}. For another, '
                f"give the factor that makes it SI; --column {name}={source}:1 takes the numbers as they are."
            )
        return size

    def is_unit(self, name: str, unit: str) -> bool:
        """Whether the column can have this unit."""
        return units.plain(unit) in self._all[name].units

    def source(self, name: str) -> str:
        """What the column is looked for as."""
        return next((a.source for a in self._aliases.get(name, {}).values() if a.heading), name)

    @property
    def renamed(self) -> list[str]:
        """The columns that the user has named a heading for, and so expects to be found."""
        named = [name for name, given in self._aliases.items() if any(a.heading for a in given.values())]
        return [name for name in named if name != TIME or not self.clockless]

    @property
    def clockless(self) -> bool:
        """Whether the user has said that each row is a period."""
        return self.source(TIME).casefold() == NO_CLOCK

    def find(self, path: Path) -> Layout:
        """Read the header of the log at `path`."""

        def recognised(cells: list[str]) -> int:
            return len(self._places(path, cells, vectors=True))

        header = read_header(path, recognised)
        own = _matching(path, self._headers)
        if own or ("" in self._headers and not (header and recognised(header.cells))):
            header = given_header(path, self._headers[own[0] if own else ""])
        if header is None:
            raise ValueError(f"{path}, line 1: there is no header. {self.header_advice()}")
        places = self._places(path, header.headings, vectors=bool(header.vector_sizes))
        if TIME not in places and self.source(TIME) == TIME:
            places |= self._other_clocks(header, places)
        if TIME in places:
            places[TIME] = [_with_plausible_unit(header, place) for place in places[TIME]]
        return Layout(header, places)

    def header_advice(self) -> str:
        """How to read a file that has no row of names."""
        names = ",".join([TIME, *self.wanted])
        return f"Name its columns in the file's order, as in --header {names} (with - for one to pass over)."

    def _aliases_in(self, path: Path, headings: Sequence[str]) -> dict[str, Alias | None]:
        """The alias of each column that has any. None stands for one that is in another file."""
        files = _matching(path, {file for given in self._aliases.values() for file in given})
        found: dict[str, Alias | None] = {}
        for name, given in self._aliases.items():
            whole = [Alias(a.source, "", a.unit) for a in given.values() if a.file and a.source in headings]
            alias = next(iter(whole + [given[file] for file in (*files, "") if file in given]), None)
            if alias or name in self.wanted:  # Every file has a clock of its own.
                found[name] = alias
        return found

    def _places(self, path: Path, headings: Sequence[str], vectors: bool) -> dict[str, list[Place]]:
        names = [split_unit(text)[0].strip() for text in headings]
        px4 = "timestamp" in names and bool(_PX4_HEADINGS & {*names} or _PX4_FILE.search(path.name))
        by_key: dict[str, list[int]] = {}
        for index, (text, bare) in enumerate(zip(headings, names, strict=True)):
            for spelling in {key(text), key(bare)} - {""}:
                by_key.setdefault(spelling, []).append(index)

        def matches(text: str) -> list[int]:
            found = by_key.get(key(text), [])
            if text in self._case_matters:
                return [i for i in found if names[i] == text]  # symbols such as v and V
            if not (found or text.isascii()):  # A legacy code page is read as Latin-1.
                misread = {text.encode(page, "replace").decode("latin-1") for page in _CODE_PAGES}
                return [i for i, name in enumerate(names) if name in misread]
            return found

        aliases = self._aliases_in(path, names)
        indices = {name: matches(a.heading) if a else [] for name, a in aliases.items() if not a or a.heading}
        exact = {i for text in self.wanted for i in matches(text)}
        for name, column in self._all.items():
            if (alias := aliases.get(name, Alias())) is None:
                continue
            heading = alias.heading or name
            if px4 and column.px4 and (heading == column.px4 or not matches(heading)):
                # A setpoint's x, y and z are targets, and must not pass for measurements.
                belongs = ("acceleration[0]" in names) == column.px4.startswith("acceleration")
                indices[name] = matches(column.px4) if belongs and heading in (name, column.px4) else []
            if name in indices:
                continue
            taken = {i for found in indices.values() for i in found}
            entry = [f"{column.vector[0]}[{column.vector[1]}]"] if column.vector and vectors else []
            taken |= exact if column.synonyms else set()
            others = [i for text in (*column.synonyms, *entry) for i in matches(text) if i not in taken]
            indices[name] = matches(name) or others

        places = {
            name: [self._place(name, aliases.get(name), headings, i, px4) for i in found]
            for name, found in indices.items()
        }
        for name, alias in aliases.items():
            if alias and alias.unit in quaternions.ANGLES:
                parts = [matches(part) for part in quaternions.parts_of(alias.heading)]
                cells = tuple(found[0] for found in parts if len(found) == 1)
                places[name] = [Place(cells, alias.heading, alias.unit)] if len(cells) == 4 else []
        return {name: found for name, found in places.items() if found}

    def _place(self, name: str, alias: Alias | None, headings: Sequence[str], cell: int, px4: bool) -> Place:
        heading, unit = (part.strip() for part in split_unit(headings[cell]))
        place = Place((cell,), heading, (alias and alias.unit) or unit or None)
        if name == TIME:
            if (nanoseconds := clocks.split_stamp(headings, cell)) is not None:
                return place._replace(cells=(cell, nanoseconds))
            if named := clocks.named_unit(heading):
                return place._replace(implied_unit=named)
            return place._replace(implied_unit=_logger_unit(heading, headings, px4))
        if key(heading) == key(name):  # A symbol such as `angle_deg` is in the unit that it says.
            return place
        certain = units.crazyflie_unit(heading)
        likely = units.CRAZYFLIE_SENSORS.get(heading) or units.suffix_unit(heading)
        if not certain and (
            not likely or likely == units.suffix_unit(name) or not self.is_unit(name, likely)
        ):
            return place
        return place._replace(implied_unit=certain or likely, guessed=not certain)

    def _other_clocks(self, header: Header, places: dict[str, list[Place]]) -> dict[str, list[Place]]:
        """Columns such as `time_s`, `stamp` and `TimeUS`, if they rise."""
        headings = header.headings
        taken = {cell for found in places.values() for place in found for cell in place.cells}
        alias = self._aliases_in(header.path, headings).get(TIME)
        found = [
            self._place(TIME, alias, headings, cell, px4=False)
            for cell, heading in enumerate(headings)
            if cell not in taken and clocks.is_clock_name(split_unit(heading)[0])
        ]
        rows = first_rows(header) if found else []
        stamps = [place for place in found if len(place.cells) > 1]
        found = stamps or [place for place in found if _is_clock(place, clocks.steps(rows, place.cells[0]))]
        return {TIME: found} if found else {}


def _is_clock(place: Place, steps: np.ndarray) -> bool:
    """Whether it rises, and is no mere count of rows: steps of 1 in no known unit."""
    return len(steps) > 0 and bool(place.unit or place.implied_unit or (steps != 1).any())


def _with_plausible_unit(header: Header, clock: Place) -> Place:
    """Loggers count whole ticks. A clock of theirs that steps by less has since been turned into seconds."""
    if not clock.implied_unit or clocks.named_unit(clock.heading):
        return clock
    steps = clocks.steps(first_rows(header), clock.cells[0])
    return clock._replace(implied_unit=None) if len(steps) and np.median(steps) < 0.999 else clock


def _logger_unit(clock: str, headings: Sequence[str], px4: bool) -> str | None:
    """The unit of the clock that PX4, cfclient or `rostopic echo -p` writes under this heading."""
    if px4 and clock in ("timestamp", "timestamp_sample"):
        return "us"
    dotted = all("." in text for text in headings if text and text != clock)
    firmware = any(text.casefold().startswith(_CFCLIENT_GROUPS) for text in headings)
    if (clock == "Timestamp" and dotted) or (key(clock) == "timestamp" and firmware):
        return "ms"
    rostopic = clock in ("time", "field.header.stamp") and any(text.startswith("field.") for text in headings)
    return "ns" if rostopic else None


def _matching(path: Path, files: Iterable[str]) -> list[str]:
    """Those values of @FILE that are part of this file's name. "vel" gives way to "cmd_vel"."""

    def matches(file: str) -> bool:
        tail = "/".join(path.absolute().parts[-len(Path(file).parts) :])
        return Path(file).as_posix() in tail or fnmatch.fnmatch(tail, file) or Path(file) == path

    found = [file for file in sorted(files) if file and matches(file)]
    stems = [file.removesuffix(".csv") for file in found]
    return [f for f, own in zip(found, stems, strict=True) if not any(own in s and own != s for s in stems)]
