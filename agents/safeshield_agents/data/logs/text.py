"""From a log's bytes to rows of cells."""

from __future__ import annotations

import codecs
import contextlib
import csv
import itertools
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TextIO

from safeshield_agents.data.logs.clocks import dated_seconds

_DELIMITERS = ",;\t| "
_HEADER_SEARCH = 100  # lines
_FIRST_ROWS = 200
_SAMPLE = 2**16  # bytes
_LONGEST_LINE = 2**20  # characters
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A or #DIV/0!
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_NUMBER = re.compile(r"\s*[-+−]?[.,]?\d[\d.,eE+-]*\s*$")
_VECTOR = re.compile(r"(?:array|tensor)?[\[({]+([^\[\](){}]*)[\])}]+(?:,\s*dtype=[\w.]+\))?")
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
_SD_CARD = "a Crazyflie SD-card log. Decode it with the firmware's tools/usdlog, and save it as CSV"
_BINARY = {
    b"ULog\x01": "a PX4 ULog. Convert it with `ulog2csv FILE`, from pyulog",
    b"\xbc\x01\x00": _SD_CARD,
    b"\xbc\x02\x00": _SD_CARD,
    b"\xa3\x95": "an ArduPilot log. Convert each type of message with pymavlink, as in "
    "`mavlogdump.py --format csv --types ATT FILE > ATT.csv`",
    b"#ROSBAG": "a ROS bag. Convert each topic with `rostopic echo -b FILE -p TOPIC > topic.csv`",
    b"\x89MCAP": "an MCAP recording. Export its topics as CSV",
    b"SQLite format": "a database, such as a ROS 2 bag. Export its topics as CSV",
    b"PK\x03\x04": "a spreadsheet or a zip archive. Save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"\x93NUMPY": "a NumPy array. Save it with `numpy.savetxt(FILE, array, header='time x ...')`",
    b"MATLAB 5": "a MAT-file. Save it with writetable",
}


class Header(NamedTuple):
    """A log's row of column names, and how to read the rows below it."""

    path: Path
    encoding: str
    line: int
    delimiter: str
    cells: list[str]
    vector_sizes: dict[int, int]
    """The length of each cell that holds a vector, by its place."""

    @property
    def headings(self) -> list[str]:
        """A name for each number of a row: a vector `a` has a[0], a[1] and so on, before its unit."""
        names = []
        for place, cell in enumerate(self.cells):
            if place in self.vector_sizes:
                name, unit = split_unit(cell)
                suffix = f" [{unit}]" if unit else ""
                names += [f"{name.strip()}[{i}]{suffix}" for i in range(self.vector_sizes[place])]
            else:
                names.append(cell)
        return names


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the unit of a heading such as "x [mm]". An index, as in "a[0]", is part of the name."""
    match = re.search(r"[(\[](?!\d+[)\]])([^()\[\]]*)[)\]]\s*$", heading)
    return (heading[: match.start()], match[1]) if match else (heading, "")


def read_header(path: Path, recognised: Callable[[list[str]], int]) -> Header | None:
    """The line with the most cells that are `recognised` as column names; failing that, with most words."""
    encoding, lines = _first_lines(path)
    candidates = []
    for (number, text), delimiter in itertools.product(enumerate(lines, start=1), _DELIMITERS):
        if delimiter != "," and delimiter not in text:
            continue
        cells = _cells(text.strip("#% \n"), delimiter)
        if any(cell not in ("", "nan", "inf") and not _is_value(cell) for cell in cells):
            candidates.append(Header(path, encoding, number, delimiter, cells, {}))
    if not candidates:
        return None

    def merit(header: Header) -> tuple[int, int]:
        words = sum(cell[:1].isalpha() for cell in header.cells) if header.delimiter != " " else 0
        return recognised(header.cells), words

    header = max(candidates, key=merit)
    if merit(header) == (0, 0) and _delimiter_of_values(lines[header.line - 1]):
        return None  # It is a row of numbers, cut at the wrong delimiter.
    return header._replace(vector_sizes=_vector_sizes(header, lines[header.line :]))


def given_header(path: Path, names: str) -> Header:
    """The header that `--header` gives a file. It stands just above the first row of numbers."""
    encoding, lines = _first_lines(path)
    cells = [name.strip() for name in names.split(",")]
    for number, text in enumerate(lines):
        if not (delimiter := _delimiter_of_values(text)):
            continue
        row = _cells(_pack_vectors(text).strip(), delimiter)
        if len(row) > 2 and [cell for cell in row if cell] == [
            str(i) for i in range(len(row) - (not row[0]))
        ]:
            continue  # pandas numbers the columns that have no names
        if len(row) < len(cells) or any(row[len(cells) :]):
            raise ValueError(
                f"{path}, line {number + 1} has {len(row)} cells, and --header has {len(cells)} names. Give "
                "one for each cell, with - for one to pass over. NAMES@FILE is for some files alone."
            )
        header = Header(path, encoding, number, delimiter, cells, {})
        return header._replace(vector_sizes=_vector_sizes(header, lines[number:]))
    raise ValueError(f"{path} has no row of numbers in its first {_HEADER_SEARCH} lines.")


def first_rows(header: Header) -> list[list[str]]:
    """The cells of a log's first rows, as far as they can be read."""
    rows = []
    with contextlib.suppress(ValueError):  # The full reading reports it.
        for _, cells in itertools.islice(read_rows(header), _FIRST_ROWS):
            rows.append(cells)
    return rows


def _first_lines(path: Path) -> tuple[str, list[str]]:
    encoding = _encoding(path)
    with path.open(encoding=encoding, errors="replace") as file:
        return encoding, list(itertools.islice(_lines(file), _HEADER_SEARCH))


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return []


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.match(_entries(cell)[0])) or dated_seconds(cell) is not None


def _delimiter_of_values(line: str) -> str | None:
    """The delimiter that cuts a line into cells of which most are numbers, if one does."""
    for delimiter in ";\t|, " if not _COMMENT.match(line) else "":  # A comma may be a decimal mark.
        cells = [cell for cell in _cells(_pack_vectors(line).strip(), delimiter) if cell]
        if len(cells) > 1 and sum(_is_value(cell) or cell == "nan" for cell in cells) > len(cells) / 2:
            return delimiter
    return None


def read_rows(header: Header) -> Iterator[tuple[int, list[str]]]:
    """Each row's line and cells, with vectors spread out. Blank rows and comments are left out.

    A repeated header, where logs were joined end to end, is a row of no cells.
    """
    with header.path.open(encoding=header.encoding, errors="replace") as file:
        lines: Iterator[str] = itertools.islice(_lines(file), header.line, None)
        if header.vector_sizes:
            lines = map(_pack_vectors, lines)
        reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
        line = header.line + 1
        try:
            for cells in reader:
                if cells and cells[-1].strip() == header.cells[-1] and _repeats(cells, header):
                    yield line, []
                elif "".join(cells).strip() and not _COMMENT.match(cells[0]):
                    yield line, _spread(line, cells, header) if header.vector_sizes else cells
                line = header.line + reader.line_num + 1
        except csv.Error as error:
            raise ValueError(f"line {line}: this is not CSV ({error}). Look for a stray quote.") from None


def _repeats(cells: list[str], header: Header) -> bool:
    return [cell.strip("#% \ufeff") for cell in cells] == header.cells


def _lines(file: TextIO) -> Iterator[str]:
    return iter(lambda: file.readline(_LONGEST_LINE), "")


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        sample = file.read(_SAMPLE)
    encoding: str = json.detect_encoding(sample)  # UTF-8, -16 or -32, with or without a mark
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(sample)
    except UnicodeDecodeError:
        encoding, text = "latin-1", sample.decode("latin-1")  # Numbers read alike in every code page.
    # A title may begin as some binary format does, but it has no control characters.
    controls = _CONTROL.search(sample.decode("latin-1"))
    kinds = [kind for magic, kind in _BINARY.items() if controls and sample.startswith(magic)]
    text = text.rstrip("\0")  # what a power cut leaves on a memory card
    if kinds or len(_CONTROL.findall(text)) > len(text) / 100:
        kind = kinds[0] if kinds else "of an unknown kind. Export it as CSV with the tool that wrote it"
        raise ValueError(f"{path} is a binary file, and a log must be CSV text. It is {kind}.")
    return encoding


def _pack_vectors(line: str) -> str:
    """Write each vector as "[1:2:3]", which no delimiter splits, whether or not it was quoted."""

    def pack(match: re.Match[str]) -> str:
        parts = re.split(r"\s*;\s*" if ";" in match[1] else r"\s*,\s*|\s+", match[1].strip())
        return f"[{':'.join(parts).replace(',', '.')}]" if len(parts) > 1 else match[0]

    return _VECTOR.sub(pack, _NUMPY_SCALAR.sub(r"\1", line))


def _entries(cell: str) -> list[str]:
    cell = cell.strip()
    return cell[1:-1].split(":") if cell.startswith("[") and cell.endswith("]") else [cell]


def _vector_sizes(header: Header, lines: list[str]) -> dict[int, int]:
    sizes: dict[int, int] = {}
    for line in lines:
        cells = _cells(_pack_vectors(line), header.delimiter)
        for place, entries in enumerate(map(_entries, cells[: len(header.cells)])):
            if len(entries) > 1 and all(map(_NUMBER.match, entries)):
                sizes.setdefault(place, len(entries))
    return sizes


def _spread(line: int, cells: list[str], header: Header) -> list[str]:
    spread = []
    for place, cell in enumerate(cells):
        size = header.vector_sizes.get(place, 1)
        entries = _entries(cell) if size > 1 else [cell]
        if len(entries) != size and (len(entries) > 1 or _NUMBER.match(cell)):
            raise ValueError(
                f'line {line}: "{header.cells[place]}" has {len(entries)} entries here, and {size} above.'
            )
        spread += entries if len(entries) == size else entries * size  # empty, or "nan"
    return spread
