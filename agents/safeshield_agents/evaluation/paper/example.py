"""What each example hands back."""

from __future__ import annotations

from typing import Any, NamedTuple

from safeshield_agents.report import Picture, Table


class Example(NamedTuple):
    """An example's text, tables and picture for the report, and its figures for summary.json."""

    title: str
    text: str
    tables: list[Table]
    picture: Picture
    figures: dict[str, Any]
