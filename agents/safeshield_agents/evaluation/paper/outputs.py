"""What `safeshield reproduce` leaves in its folder."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from safeshield_agents.evaluation.paper.example import Example
from safeshield_agents.report import Section, save_figure, write_report
from safeshield_agents.storage.files import write_json

_FORMAT_VERSION = 1


def write_examples(folder: Path, examples: Mapping[str, Example], seed: int) -> None:
    """Write a picture for each example, their figures, and one report."""
    for name, example in examples.items():
        save_figure(folder / f"{name}.png", example.picture.figure)
    figures = {name: example.figures for name, example in examples.items()}
    write_json(folder / "summary.json", {"seed": seed, "examples": figures}, _FORMAT_VERSION)
    facts = {
        "Paper": "Agrawal and Panagou, Safe and Robust Observer-Controller Synthesis using "
        "Control Barrier Functions",
        "Parameters": "The paper omits many. docs/paper.md says which are ours.",
        "First seed": seed,
    }
    sections = [Section(each.title, [each.text, each.picture, *each.tables]) for each in examples.values()]
    write_report(folder / "report.html", "The paper's examples", facts, sections)
