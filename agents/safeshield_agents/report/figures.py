"""Matplotlib figures in one style, made without pyplot and its global state."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from safeshield_agents.storage.files import write_atomically

COLORS = ("#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#555555", "#882255")
"""Colours that stay distinct under the common kinds of colour blindness."""


def new_figure(
    rows: int = 1, columns: int = 1, panel: tuple[float, float] = (4.5, 3.2), **subplot_options: Any
) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) array of axes. `panel` is the size of each, in inches."""
    figure = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **subplot_options)
    for axes in grid.flat:
        axes.set_prop_cycle(color=COLORS)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def plain_text(text: str, longest: int = 40) -> str:
    """A user's text as a label: Matplotlib would read $...$ as a formula and hide a leading underscore.

    A text of more than `longest` characters loses its middle, since paths and names differ at either end.
    """
    if len(text) > longest:
        head = longest // 3
        text = text[:head] + "…" + text[head + 1 - longest :]
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def to_png(figure: Figure) -> bytes:
    """The figure as a PNG file's bytes."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120, metadata={"Software": None})
    return image.getvalue()


def save_figure(path: Path, figure: Figure) -> None:
    """Write the figure as a PNG file."""
    write_atomically(path, to_png(figure))
