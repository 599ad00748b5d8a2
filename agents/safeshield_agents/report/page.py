"""One HTML file that needs no network and runs no script. Every string in it is escaped."""

from __future__ import annotations

import base64
from collections.abc import Collection, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

from safeshield_agents.report.figures import to_png
from safeshield_agents.storage.files import write_atomically


class Table(NamedTuple):
    """Rows of formatted cells. The first `labels` columns are names; `alerts` numbers the rows to mark."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    labels: int = 1
    alerts: Collection[int] = ()


class Picture(NamedTuple):
    """A figure with a caption, which is also its alternative text."""

    figure: Figure
    caption: str


Block = str | Table | Picture


class Section(NamedTuple):
    """A heading over paragraphs (strings), tables and pictures."""

    heading: str
    blocks: Sequence[Block]


def write_report(path: Path, title: str, facts: Mapping[str, object], sections: Sequence[Section]) -> None:
    """Write the page. `facts` are the settings behind the results, listed under the title."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("safeshield_agents.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["base64_png"] = lambda figure: base64.b64encode(to_png(figure)).decode()
    templates.tests["table"] = lambda block: isinstance(block, Table)
    page = templates.get_template("page.html").render(
        title=title, facts=facts, sections=sections, version=version("safeshield-rl")
    )
    write_atomically(path, page)
