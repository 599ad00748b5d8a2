"""Progress bars, tables and messages. Users' text is never read as Rich markup."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

_WIDTH = 100  # columns
_WIDEST_NAME = 30
_GAP = 2


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Show a bar on standard error, and yield the function that advances it by a count."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
    )
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task(description, total=total)
        yield lambda count: bar.advance(task, count)


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]], labels: int = 1) -> None:
    """Print formatted cells within 100 columns, never cut short. The first `labels` columns are names.

    Headings and long names wrap. Figures that still do not fit go on in a second table.
    """
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [
        max([*map(cell_len, name.split()), *(cell_len(row[index]) for row in cells), 1])
        for index, name in enumerate(header)
    ]
    widths[:labels] = [min(width, _WIDEST_NAME) for width in widths[:labels]]
    parts: list[list[int]] = [list(range(labels))]
    for index in range(labels, len(header)):
        if sum(widths[i] + _GAP for i in parts[-1]) + widths[index] > _WIDTH and len(parts[-1]) > labels:
            parts.append(list(range(labels)))
        parts[-1].append(index)
    for part in parts:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        spare = _WIDTH + _GAP - sum(widths[index] + _GAP for index in part)
        for index in part:
            unwrapped = max(cell_len(header[index]) - widths[index], 0)
            extra = unwrapped if unwrapped <= spare else 0
            spare -= extra
            justify: Any = "left" if index < labels else "right"
            table.add_column(
                Text(header[index]), justify=justify, width=widths[index] + extra, overflow="fold"
            )
        for row in cells:
            table.add_row(*(Text(row[index]) for index in part))
        Console(width=_WIDTH).print(table)


def print_text(text: str) -> None:
    """Print paragraphs, a line each, wrapped to the same width."""
    for line in text.splitlines():
        indent = "  " if line.startswith("- ") else ""
        print(textwrap.fill(line, _WIDTH, subsequent_indent=indent, break_on_hyphens=False))


def print_note(message: str) -> None:
    """Print on standard error something that the user should know, but that stops nothing."""
    Console(stderr=True).print(Text.assemble(("Note: ", "bold"), message), soft_wrap=True)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each distinct warning once, without its source line. A command makes its env many times over."""
    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            text = Text.assemble(("Warning: ", "bold yellow"), str(message))
            Console(stderr=True).print(text, soft_wrap=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def print_error(message: str) -> None:
    """Print one message on standard error."""
    Console(stderr=True).print(Text.assemble(("Error: ", "bold red"), message), soft_wrap=True)
