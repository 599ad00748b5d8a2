"""Gather files into flights. Files that hold different columns of one flight are joined by time."""

from __future__ import annotations

import math
import shlex
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safeshield_agents.data.evidence import LEAST_SHARE, listed
from safeshield_agents.data.logs import clocks, quaternions
from safeshield_agents.data.logs.columns import Columns, Layout
from safeshield_agents.data.logs.table import Stream, Table, read_tables
from safeshield_agents.data.logs.text import first_rows, split_unit
from safeshield_agents.data.logs.units import TIME_UNITS
from safeshield_envs.crazyflie.log import TIME

_PX4_TOPICS = ("_vehicle_local_position_0.csv", "_vehicle_local_position_setpoint_0.csv")


@dataclass(frozen=True)
class TimeRange:
    """Seconds after a flight's first row. A negative end counts back from its last."""

    start: float = 0.0
    end: float | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.start < math.inf:
            raise ValueError(f"--start is in seconds after a flight's first row; got {self.start:g}.")
        if self.end is not None and not (self.end > self.start or self.end < 0):
            raise ValueError(
                f"--end must come after --start, or be negative to count from the last row; got {self.end:g}."
            )

    def within(self, duration: float) -> tuple[float, float]:
        """The range in a flight of this length."""
        end = duration if self.end is None else duration + self.end if self.end < 0 else self.end
        return self.start, min(end, duration)


class Flight(NamedTuple):
    """The tables of one flight, on a clock that reads 0 at its first row."""

    name: str
    tables: list[Table]
    duration: float

    def has(self, name: str) -> bool:
        return any(name in table.columns for table in self.tables)

    def table_of(self, names: Sequence[str]) -> Table:
        for table in self.tables:
            if all(name in table.columns for name in names):
                return table
        raise ValueError(f"{self.name}: {', '.join(names)} must be in one file.")


class Request(NamedTuple):
    """What a command asks of the logs."""

    columns: Columns
    choose: Callable[[Collection[str]], Sequence[str]]
    """From the columns on offer, those that it must have."""
    advice: Callable[[str], str]
    """What to do about a column that is missing."""
    period: float | None = None
    """The seconds that a row stands for in a log with no clock, if the command takes such logs."""


def log_files(paths: Sequence[Path]) -> list[Path]:
    """The paths, with each folder replaced by its CSV files. Of PX4's topics, those of the position loop."""
    files = []
    for path in paths:
        found = [path]
        if path.is_dir():
            found = sorted(p for p in path.iterdir() if p.suffix.lower() == ".csv" and p.name[0] != ".")
            found = [p for p in found if p.name.endswith(_PX4_TOPICS)] or found
        if not found:
            raise ValueError(f"{path} holds no CSV file.")
        files += found
    return files


def read_flights(files: Sequence[Path], request: Request, notes: list[str]) -> Iterator[list[Flight]]:
    """The flights of each log in turn, where a log is one file or several that are joined."""
    found_rows = False
    for group in _groups([request.columns.find(path) for path in files], request):
        names = request.choose(_offered(group))
        by_file = [
            read_tables(layout, [name for name in names if name in layout.places], request.columns, notes)
            for layout in group
        ]
        if request.period and TIME not in names and not request.columns.clockless:
            notes += _unused_clocks(group[0], request.period)
        title = " + ".join(str(layout.header.path) for layout in group)
        if not any(by_file):
            notes.append(f"{title} has no rows, and was left out.")
            continue
        if len({len(tables) for tables in by_file}) > 1:
            counts = " and ".join(str(len(tables)) for tables in by_file)
            raise ValueError(f"{title} cannot be joined, because they hold {counts} flights.")
        found_rows = True
        yield [_join(title, list(tables)) for tables in zip(*by_file, strict=True)]
    if not found_rows:
        raise ValueError(f"{listed(files)}, below the header: there are no rows.")


def require_rate(stream: Stream, longest: float, reason: str, alternative: str = "") -> None:
    """Refuse rows that are over `longest` seconds apart, and say which units of time would explain that."""
    if not stream.interval > longest:
        return
    rates = {unit: 1 / (stream.interval * size) for unit, size in TIME_UNITS.items()}
    likely = {unit: rate for unit, rate in rates.items() if 1 / longest <= rate <= 20_000}
    hint = " or ".join(f"--column time=:{unit} ({rate:.4g} Hz)" for unit, rate in likely.items())
    advice = f"If time is not in seconds, give its unit, as in {hint}. Otherwise log" if hint else "Log"
    raise ValueError(
        f"{stream.path}, line {stream.lines[1]}: rows are {stream.interval:.6g} s apart, and {reason}. "
        f"{advice} more often.{alternative}"
    )


def _likely_clocks(layout: Layout) -> dict[str, np.ndarray]:
    """The unused columns that rise or are named as a clock is, with their steps."""
    rows = first_rows(layout.header)
    taken = {cell for found in layout.places.values() for place in found for cell in place.cells}
    found = {
        split_unit(heading)[0].strip(): clocks.steps(rows, cell)
        for cell, heading in enumerate(layout.header.headings)
        if cell not in taken
    }
    return {name: steps for name, steps in found.items() if len(steps) > 1 or clocks.is_clock_name(name)}


def _unused_clocks(layout: Layout, period: float) -> list[str]:
    """A warning, if a log that is read without a clock seems to have one."""
    found = _likely_clocks(layout)
    likely = [name for name, steps in found.items() if not clocks.counts_periods(name, steps, period)]
    if not likely:
        return []
    best = min(likely, key=lambda name: np.std(found[name]) / np.mean(found[name]) if len(found[name]) else 1)
    choice = f"--column {shlex.quote('time=' + best)}" if best not in ("", "-") else 'it the heading "time"'
    return [
        f"{layout.header.path} has no time column, so each row was taken for a period of {period:g} s. But "
        f"{listed([repr(name) for name in likely])} may be a clock, and then the result is wrong. If so, "
        f"give {choice}. If not, --column time=none says so."
    ]


def _offered(layouts: Sequence[Layout]) -> set[str]:
    return {name for layout in layouts for name in layout.places}


def _missing(layouts: Sequence[Layout], request: Request) -> list[str]:
    offered = _offered(layouts)
    return [name for name in (*request.columns.renamed, *request.choose(offered)) if name not in offered]


def _groups(layouts: list[Layout], request: Request) -> list[list[Layout]]:
    """A file with every column stands alone. The others are joined: the first of each kind, and so on."""
    whole = [[layout] for layout in layouts if not _missing([layout], request)]
    parts = [layout for layout in layouts if _missing([layout], request)]
    if not parts:
        return whole
    borrowed = bool(_missing(parts, request))
    if borrowed:  # They may add to files that would do alone, as the truth does in a replay.
        whole, parts = [], layouts
    names = [name for name in request.choose(_offered(parts)) if name != TIME]
    kinds: dict[frozenset[str], list[Layout]] = {}
    for layout in parts:
        kinds.setdefault(frozenset(layout.places.keys() & names), []).append(layout)
    if missing := _missing(parts, request):
        raise _lacks(parts[0], missing[0], request, parts)
    shared = [name for name in names if sum(name in kind for kind in kinds) > 1]
    for layout in parts:
        lacking = _missing([layout], request)
        if lacking and (not layout.places.keys() & names or (shared and borrowed)):
            raise _lacks(layout, lacking[0], request)
        if TIME not in layout.places:
            raise _lacks(layout, TIME, request)
    firsts = " and ".join(str(kind[0].header.path) for kind in kinds.values())
    if shared:
        raise ValueError(
            f'{firsts} are parts of one log, but more than one has a column "{shared[0]}". Name the file '
            f"that is meant, as in --column {shlex.quote(_in_file(parts, shared[0]))}"
        )
    if len({len(kind) for kind in kinds.values()}) > 1:
        counts = " and ".join(str(len(kind)) for kind in kinds.values())
        raise ValueError(
            f"There are {counts} files with the columns of {firsts}. Give one of each for every flight, "
            "with the flights in the same order."
        )
    return whole + [list(group) for group in zip(*kinds.values(), strict=True)]


def _in_file(layouts: Sequence[Layout], name: str) -> str:
    """The value of `--column` that takes `name` from the first file that has it."""
    layout = next(layout for layout in layouts if name in layout.places)
    return f"{name}={layout.places[name][0].heading}@{layout.header.path.name}"


def _lacks(layout: Layout, name: str, request: Request, others: Sequence[Layout] = ()) -> ValueError:
    header, columns = layout.header, request.columns
    advice = [f"Map it with --column {name}=HEADING[:UNIT], or add the file that has it."]
    if name == TIME and (likely := [heading for heading in _likely_clocks(layout) if heading]):
        advice.append(f"The clock may be --column {shlex.quote('time=' + likely[0])}")
    rotations = [whole for part in (layout, *others) for whole in quaternions.named(part.header.headings)]
    if rotations and name in columns.wanted and columns.is_unit(name, "rad"):
        order = ", with w first" * ("," in rotations[0])
        pair = shlex.quote(f"{name}={rotations[0]}:yaw")
        advice.append(f"For an angle of a quaternion, give --column {pair} (or :pitch, or :roll){order}.")
    if not layout.places:
        advice.append(f"Has the file no row of names? {columns.header_advice()}")
    return ValueError(
        f'{header.path}, line {header.line}: the header has no column "{columns.source(name)}", '
        f"only {', '.join(filter(None, header.headings))}. {' '.join(advice)} {request.advice(name)}".strip()
    )


def _join(name: str, tables: list[Table]) -> Flight:
    if TIME not in tables[0].columns:
        return Flight(name, tables, math.nan)
    times = [table.columns[TIME][~np.isnan(table.columns[TIME])] for table in tables]
    for table, clock in zip(tables, times, strict=True):
        if not len(clock):
            raise ValueError(f"{table.path}, line {table.lines[0]}: no row of this flight has a time.")
    firsts = [clock.min() for clock in times]
    lasts = [clock.max() for clock in times]
    if len(tables) > 1 and min(lasts) - max(firsts) < LEAST_SHARE * (max(lasts) - min(firsts)):
        spans = " and ".join(f"{a:.13g} to {b:.13g} s" for a, b in zip(firsts, lasts, strict=True))
        raise ValueError(
            f"{name} are joined by time, but their clocks run from {spans}. They must be of one flight, and "
            "share a clock. Check the order of the files, and the unit of each time."
        )
    origin = min(firsts)
    shifted = [t._replace(columns=t.columns | {TIME: t.columns[TIME] - origin}) for t in tables]
    return Flight(name, shifted, float(max(lasts) - origin))
