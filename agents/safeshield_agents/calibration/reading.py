"""Read a flight log as loggers and spreadsheets save it, into stretches of unbroken flight."""

from __future__ import annotations

import csv
import io
import itertools
import json
import math
import re
from array import array
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safeshield_agents.calibration.columns import Alias, Layout, find_columns, read_header
from safeshield_envs.crazyflie.log import FORMAT_VERSION, POSITIONS, VERSION
from safeshield_envs.stored import refuse_newer

_DELIMITERS = ",;\t| "
_HEADER_SEARCH = 100  # lines
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A or #DIV/0!
_GAP = 1.75  # An interval this many times the usual one has lost a row.
_LONGEST_INTERVAL = 0.1  # s


class Stretch(NamedTuple):
    """Consecutive rows of one flight, in SI units."""

    lines: np.ndarray
    time: np.ndarray
    commands: np.ndarray
    measured: np.ndarray


class Log(NamedTuple):
    path: Path
    stretches: list[Stretch]
    has_positions: bool
    """Whether `measured` holds positions, as opposed to accelerations."""
    gaps: list[str]
    """The line and the cause of each place where data are missing."""


def read_log(path: Path, aliases: Mapping[str, Alias], positions: bool = False) -> Log:
    """Read the log at `path`. A fault in it raises a `ValueError` that names the line and the cause."""
    lines = io.StringIO(_decode(path.read_bytes()), newline=None).readlines()
    try:
        header_line, delimiter, header = _find_header(lines, aliases)
        try:
            layout = read_header(header, aliases, positions)
        except ValueError as error:
            raise ValueError(f"line {header_line}: {error}") from None
        table = _Table(layout, header)
        for line, cells in _rows(lines, header_line, delimiter):
            table.add(line, cells)
        stretches, gaps = table.split()
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None
    return Log(path, stretches, layout.names[-3:] == POSITIONS, gaps)


def _decode(data: bytes) -> str:
    try:
        return data.decode(json.detect_encoding(data))  # UTF-8, -16 or -32, with or without a mark
    except UnicodeDecodeError:
        return data.decode("latin-1")  # Numbers read the same in every legacy code page.


def _find_header(lines: list[str], aliases: Mapping[str, Alias]) -> tuple[int, str, list[str]]:
    """The line, delimiter and cells that name the most of our columns; failing that, the most cells."""
    candidates = []
    for number, text in enumerate(lines[:_HEADER_SEARCH], start=1):
        for delimiter in _DELIMITERS:
            try:
                cells = next(csv.reader([text.strip("# \n")], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                continue
            candidates.append((number, delimiter, [cell.strip() for cell in cells]))
    if not any(any(cells) for _, _, cells in candidates):
        raise ValueError("line 1: there is no header. A log is a CSV file with a row of column names.")

    def merit(candidate: tuple[int, str, list[str]]) -> tuple[int, int]:
        _, delimiter, cells = candidate
        names = sum(cell[:1].isalpha() for cell in cells) if delimiter != " " else 0
        return len(find_columns(cells, aliases)), names

    return max(candidates, key=merit)


def _rows(lines: list[str], header_line: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows below the header with their line numbers, less blank rows and comments."""
    reader = csv.reader(lines[header_line:], delimiter=delimiter, skipinitialspace=True)
    line = header_line + 1
    try:
        for cells in reader:
            if "".join(cells).strip() and not _COMMENT.match(cells[0]):
                yield line, cells
            line = header_line + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: this is not CSV ({error}). Look for a stray quote.") from None


class _Table:
    """Collects rows as numbers, and cuts them where a flight ends or data are missing."""

    def __init__(self, layout: Layout, header: list[str]) -> None:
        self._layout, self._header = layout, header
        self._values = array("d")
        self._lines: list[int] = []
        self._flight_starts: list[bool] = []
        self._flight: str | None = None
        self._first_line_with: dict[str, int] = {}  # by decimal mark

    def add(self, line: int, cells: list[str]) -> None:
        layout = self._layout
        if cells[-1].strip() == self._header[-1] and [cell.strip() for cell in cells] == self._header:
            self._flight = None  # Logs joined end to end.
            return
        if "".join(cells[layout.width :]).strip():
            raise ValueError(
                f"line {line}: {len(cells)} cells under a header of {layout.width}. With decimal commas, "
                "separate the cells by semicolons."
            )
        cells = cells + [""] * (layout.width - len(cells))
        if layout.version_index is not None:
            version = self._number(line, VERSION, cells[layout.version_index])
            refuse_newer(f"line {line}", version, "flight log", FORMAT_VERSION)
        for name, index in zip(layout.names, layout.indices, strict=True):
            self._values.append(self._number(line, name, cells[index]))
        label = "" if layout.flight_index is None else cells[layout.flight_index].strip()
        flight = label or self._flight or ""
        self._flight_starts.append(flight != self._flight)
        self._flight = flight
        self._lines.append(line)

    def _number(self, line: int, name: str, cell: str) -> float:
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
            raise ValueError(
                f'line {line}: {name} is "{cell.strip()[:40]}", which is no plain finite number. Write it '
                "without units or thousands separators, or leave the cell empty."
            )
        if len(self._first_line_with) > 1:
            raise ValueError(
                f"line {line}: numbers have both points (from line {self._first_line_with['.']}) and commas "
                f"(from line {self._first_line_with[',']}). Use one decimal mark and no thousands separator."
            )
        return value

    def split(self) -> tuple[list[Stretch], list[str]]:
        """The stretches of unbroken flight, and a description of each gap between them."""
        if not self._lines:
            raise ValueError("below the header: there are no rows.")
        values = np.array(self._values).reshape(len(self._lines), -1) * self._layout.factors
        lines, starts = np.array(self._lines), np.array(self._flight_starts)
        fresh = np.append(True, (values[1:] != values[:-1]).any(axis=1)) | starts  # not a repeated row
        values, lines, starts = values[fresh], lines[fresh], starts[fresh]

        intervals = np.where(starts, np.nan, np.diff(values[:, 0], prepend=np.nan))
        late = intervals > _GAP * _usual_interval(intervals, lines)
        empty = np.isnan(values).any(axis=1)
        gaps = {i: f"{intervals[i]:.3g} s pass with no row" for i in np.flatnonzero(late)}
        for i in np.flatnonzero(empty):
            gaps[i] = f"{self._layout.names[np.isnan(values[i]).argmax()]} is missing"

        cuts = np.flatnonzero(starts | late | empty | np.roll(empty, 1))
        stretches = [
            Stretch(lines[a:b], values[a:b, 0], values[a:b, 1:4], values[a:b, 4:])
            for a, b in itertools.pairwise([*cuts, len(lines)])
            if not empty[a]
        ]
        return stretches, [f"line {lines[i]}: {gaps[i]}" for i in sorted(gaps)]


def _usual_interval(intervals: np.ndarray, lines: np.ndarray) -> float:
    """The median time between rows, once it is clear that time runs forward, in seconds."""
    if (intervals <= 0).any():
        raise ValueError(
            f"line {lines[(intervals <= 0).argmax()]}: time does not increase. Sort the rows by time, write "
            'it with more digits, or tell flights apart by a "flight" column.'
        )
    if np.isnan(intervals).all():
        raise ValueError(f"line {lines[0]}: no flight has two rows with a time.")
    usual = float(np.nanmedian(intervals))
    if usual > _LONGEST_INTERVAL:
        raise ValueError(
            f"line {lines[1]}: rows are {usual:.4g} s apart, and at most {_LONGEST_INTERVAL} s will do. If "
            "time is not in seconds, give its unit, as in --column time=HEADING:ms."
        )
    return usual
