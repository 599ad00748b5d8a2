"""What the commands that read logs have in common."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

Logs = Annotated[list[Path], typer.Argument(metavar="LOG.csv...", help="CSV files, or folders of them.")]
ColumnPairs = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=HEADING[:UNIT]",
        help="The log's own name and unit for a column, such as `time=stamp:ms`. Repeatable.",
    ),
]
Start = Annotated[float, typer.Option(help="Leave out this many seconds at the start of each flight.")]
End = Annotated[
    float | None,
    typer.Option(
        help="Stop this many seconds into each flight. If negative, so long before its last row.",
        show_default="the last row",
    ),
]
Model = Annotated[
    str, typer.Argument(metavar="MODULE:FUNCTION", help="A function that returns a System or a Shield.")
]
Constants = Annotated[
    list[str] | None,
    typer.Option(metavar="INPUT=VALUE", help="The value of an input that was not logged. Repeatable."),
]
Margin = Annotated[float, typer.Option(help="Multiply each measured bound by this.")]


def print_warnings(warnings: Iterable[str]) -> None:
    """Print each on standard error."""
    for warning in warnings:
        typer.echo(f"Warning: {warning}", err=True)
