"""What the tests of each release share."""

import json
from pathlib import Path

import pytest

from safeshield_agents.cli import main


def run(line):
    assert main(line.split()) == 0


def read(path):
    return json.loads(Path(path).read_text())


def files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("[!.]*.*")}


def holds(new, old):
    """Whether `new` has all that `old` has. It may have more keys."""
    if isinstance(old, dict):
        return all(holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return all(holds(*pair) for pair in zip(new, old, strict=True))
    return new == pytest.approx(old)
