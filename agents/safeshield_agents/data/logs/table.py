"""Read the numbers of one log, and cut them into flights."""

from __future__ import annotations

import itertools
import math
import shlex
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safeshield_agents.data.evidence import listed
from safeshield_agents.data.logs import clocks, quaternions
from safeshield_agents.data.logs.columns import Columns, Layout, Place
from safeshield_agents.data.logs.text import read_rows
from safeshield_envs.crazyflie.log import FLIGHT, FORMAT_VERSION, TIME, VERSION
from safeshield_envs.stored import refuse_newer

MOST_ROWS = 5_000_000
GAP = 1.75  # An interval this many times the usual one has lost a row.
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"}
_MOST_STRAYS = 0.01  # of the rows, for lines with too many cells


class Table(NamedTuple):
    """One flight's rows from one file, in SI units. A missing number is NaN."""

    path: Path
    lines: np.ndarray
    columns: dict[str, np.ndarray]
    places: dict[str, Place]

    def stream(self, names: Sequence[str]) -> Stream:
        """The rows that have a time and all of `names`."""
        values = np.column_stack([self.columns[name] for name in (TIME, *names)])
        empty = np.isnan(values)
        fresh = np.append(True, (values[1:] != values[:-1]).any(axis=1))  # not a repeated row
        rows = np.flatnonzero(fresh & ~empty.any(axis=1))
        intervals = np.diff(values[rows, 0])
        if (intervals <= 0).any():
            raise ValueError(
                f"{self.path}, line {self.lines[rows[1:][intervals <= 0][0]]}: time does not increase. Sort "
                'the rows by time, write it with more digits, or tell flights apart by a "flight" column.'
            )
        usual = float(np.median(intervals)) if len(intervals) else math.nan
        gaps = [
            f"line {self.lines[row]}: "
            + (
                f"{(TIME, *names)[empty[row].argmax()]} is missing"
                if empty[row].any()
                else f"{intervals[i]:.3g} s pass with no row"
            )
            for i in np.flatnonzero(intervals > GAP * usual)
            for row in [rows[i] + 1]
        ]
        return Stream(self.path, self.lines[rows], values[rows, 0], values[rows, 1:], usual, gaps)


class Stream(NamedTuple):
    """Complete rows of some columns, in order of time."""

    path: Path
    lines: np.ndarray
    time: np.ndarray
    values: np.ndarray
    interval: float
    """The median time between rows, or NaN if there are not two."""
    gaps: list[str]
    """The line and the cause of each place where rows are lost."""

    @property
    def longest_interval(self) -> float:
        """The time between rows beyond which some were lost. It is longer on a clock with no even rate."""
        ticks = np.diff(self.time) / self.interval
        if len(ticks) < 2 or np.mean(np.abs(ticks - np.maximum(np.round(ticks), 1)) < 0.25) > 0.9:
            return GAP * self.interval
        return GAP * self.interval * float(np.quantile(ticks, 0.9))


def read_tables(layout: Layout, names: Sequence[str], columns: Columns, notes: list[str]) -> list[Table]:
    """A table of `names` for each flight in a log. Lines that are skipped are told in `notes`."""
    path = layout.header.path
    try:
        places = _only_places(layout, [n for n in (TIME, *names, VERSION) if n in layout.places], columns)
        source = read_rows(layout.header)
        first = list(itertools.islice(source, 1))
        if first and (with_units := _row_of_units(first[0][1], places, columns)):
            places, first = with_units, []
        try:
            factors = {name: columns.factor(name, p.unit or p.implied_unit) for name, p in places.items()}
        except ValueError as error:
            raise ValueError(f"line {layout.header.line}: {error}") from None
        rows = _Rows(layout, places)
        for line, cells in itertools.chain(first, source):
            rows.add(line, cells)
        rows.finish()
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None
    if rows.strays:
        notes.append(f"{path} has stray lines, which were skipped: {listed(rows.strays)}.")
    notes += [note for note in _doubts(layout, places, columns) if note not in notes]
    if rows.dated:
        factors[TIME] = 1.0
    lines = np.array(rows.lines)
    widths = [len(place.cells) for place in places.values()]
    values = np.array(rows.values).reshape(len(lines), sum(widths))
    tables = []
    for a, b in itertools.pairwise([*rows.flight_starts, len(lines)]):
        split = dict(zip(places, np.hsplit(values[a:b], np.cumsum(widths)[:-1]), strict=True))
        numbers = {name: factors[name] * _combined(place, split[name]) for name, place in places.items()}
        if rows.dated:
            numbers[TIME] = clocks.past_midnight(numbers[TIME])
        tables.append(Table(path, lines[a:b], numbers, places))
    return tables


def _combined(place: Place, cells: np.ndarray) -> np.ndarray:
    """One number a row, from the cells of a place."""
    if place.unit in quaternions.ANGLES:
        return quaternions.angle(place.unit, cells)
    return cells[:, 0] if len(place.cells) == 1 else cells[:, 0] + 1e-9 * cells[:, 1]


def _doubts(layout: Layout, places: dict[str, Place], columns: Columns) -> Iterator[str]:
    """What was read in a way that the user may not have meant."""
    headings = {place.heading for place in places.values()}
    in_quaternion = {
        part: whole
        for whole, parts in quaternions.named(layout.header.headings).items()
        for part in parts
        if not headings >= {*parts} and "," not in whole
    }
    for name, place in places.items():
        if place.guessed and not place.unit:
            yield (
                f'"{place.heading}" was taken to be in {place.implied_unit}, and made SI. '
                f"--column {name}={columns.source(name)}:1 takes its numbers as they are."
            )
        if name in columns.renamed and (whole := in_quaternion.get(place.heading)) and not place.unit:
            source = columns.source(name).replace(place.heading, whole)
            yield (
                f'"{place.heading}" seems to be part of a quaternion, which is no angle. For the angle, give '
                f"--column {name}={source}:yaw (or :pitch, or :roll)."
            )


def _only_places(layout: Layout, names: Sequence[str], columns: Columns) -> dict[str, Place]:
    where = f"line {layout.header.line}"
    for name in names:
        if len(found := layout.places[name]) > 1:
            raise ValueError(
                f'{where}: {len(found)} columns could be "{name}": {listed([p.heading for p in found])}. '
                f"Choose one, as in --column {shlex.quote(name + '=' + found[0].heading)}"
                ", or rename the others."
            )
    places = {name: layout.places[name][0] for name in names}
    shared = {name for name, column in columns.wanted.items() if column.may_share}
    owners: dict[tuple[object, ...], str] = {}
    for name, place in places.items():
        angle = place.unit if place.unit in quaternions.ANGLES else None
        if name not in shared and (other := owners.setdefault((place.cells, angle), name)) != name:
            raise ValueError(
                f'{where}: "{place.heading}" would serve under two names, {other} and {name}. Check each '
                f"--column. If files share headings, name the file: --column {name}={place.heading}@FILE"
            )
    return places


def _row_of_units(cells: list[str], places: dict[str, Place], columns: Columns) -> dict[str, Place] | None:
    """The places with the units that this row gives, if it has no numbers and names a unit of some column."""
    texts = {name: "".join(cells[p.cells[0] :][:1]).strip("[]()- ") for name, p in places.items()}
    if any(map(_is_numeric, texts.values())) or not any(columns.is_unit(*pair) for pair in texts.items()):
        return None
    return {name: place._replace(unit=place.unit or texts[name] or None) for name, place in places.items()}


class _Rows:
    """Collects rows as numbers."""

    def __init__(self, layout: Layout, places: dict[str, Place]) -> None:
        self.values, self.lines = array("d"), array("q")
        self.flight_starts: list[int] = []
        self.strays: list[int] = []
        self.dated = False
        """Whether the clock is written as dates or times of day."""
        self._names = [name for name, place in places.items() for _ in place.cells]
        self._indices = [cell for place in places.values() for cell in place.cells]
        self._last_index = max(max(place.cells) for name, place in places.items() if name != VERSION)
        self._versioned = VERSION in places
        self._width = len(layout.header.headings)
        self._flight_index = layout.places[FLIGHT][0].cells[0] if FLIGHT in layout.places else None
        self._flight: str | None = None
        self._overfull: list[tuple[int, int]] = []
        self._last_sizes = (0, 0)  # of the latest two rows
        self._first_line_with: dict[str, int] = {}  # by decimal mark

    def add(self, line: int, cells: list[str]) -> None:
        if not cells:
            self._flight = None
            return
        if len(self.lines) + len(self.strays) >= MOST_ROWS:
            raise ValueError(f"line {line}: a log may have {MOST_ROWS:,} rows. Split it into several files.")
        size = len(cells)
        if size > self._width and "".join(cells[self._width :]).strip():
            self._overfull.append((line, size))
            self.strays.append(line)
            return
        if size <= self._last_index < 2 * size and _is_numeric(cells[0]):
            size = self._width  # Some writers leave out trailing empty cells.
        cells += [""] * (self._width - len(cells))
        if size <= self._last_index or not self._add_numbers(line, [cells[i] for i in self._indices]):
            self.strays.append(line)
            return
        if self._versioned:
            refuse_newer(f"line {line}", self.values[-1], "flight log", FORMAT_VERSION)
        label = "" if self._flight_index is None else cells[self._flight_index].strip()
        flight = label or self._flight or ""
        if flight != self._flight:
            self.flight_starts.append(len(self.lines))
        self._flight = flight
        self.lines.append(line)
        self._last_sizes = (self._last_sizes[1], size)

    def _add_numbers(self, line: int, cells: list[str]) -> bool:
        """Add the cells' numbers to `values`, unless none of them is one."""
        if self._first_line_with.keys() == {"."} and not self.dated:  # The usual row, in a third of the time
            try:
                numbers = list(map(float, cells))
            except ValueError:
                numbers = [math.nan]
            if math.isfinite(sum(numbers)):
                self.values.extend(numbers)
                return True
        if not any(map(_is_numeric, cells)):
            return False
        self.values.extend(self._number(line, *pair) for pair in zip(self._names, cells, strict=True))
        return True

    def finish(self) -> None:
        if len(self._overfull) > (max(1, _MOST_STRAYS * len(self.lines)) if self.lines else 0):
            line, size = self._overfull[0]
            raise ValueError(
                f"line {line}: {size} cells under a header of {self._width}. With decimal commas, "
                "separate the cells by semicolons."
            )
        if self._last_sizes[1] < self._last_sizes[0]:  # The logger stopped within the last line.
            self.values[-len(self._indices) :] = array("d", [math.nan] * len(self._indices))
            self.strays.append(self.lines[-1])

    def _number(self, line: int, name: str, cell: str) -> float:
        if name == TIME and ":" in cell and (seconds := clocks.dated_seconds(cell)) is not None:
            self.dated = True
            return seconds
        for mark in ".,":
            if mark in cell:
                self._first_line_with.setdefault(mark, line)
        try:
            value = float(cell.replace(",", ".").replace("−", "-"))
        except ValueError:
            if cell.strip().casefold() in _MISSING:
                return math.nan
            value = math.inf
        if math.isinf(value):
            form = "without units or thousands separators"
            if name == TIME:
                form = "as seconds, or as a date and time such as 2030-01-31 09:00:00.25"
            raise ValueError(
                f'line {line}: {name} is "{cell.strip()[:40]}", which is no plain finite number. Write it '
                f"{form}, or leave the cell empty."
            )
        if len(self._first_line_with) > 1:
            raise ValueError(
                f"line {line}: numbers have both points (from line {self._first_line_with['.']}) and commas "
                f"(from line {self._first_line_with[',']}). Use one decimal mark and no thousands separator."
            )
        return value


def _is_numeric(cell: str) -> bool:
    """Whether the cell begins as a number does, or says that one is missing."""
    text = cell.strip().lstrip("+-−.,").casefold()
    return text[:1].isdigit() or text == "nan"
