"""Run `safeshield measure` on files that a test writes."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from safeshield_agents.cli import main


@pytest.fixture
def measure(tmp_path, capsys, monkeypatch):
    """Files are text, bytes or (header, rows), by name. Gives `status`, `output` and what was saved."""
    monkeypatch.chdir(tmp_path)

    def run(files, *arguments, model="data.carts:system"):
        for name, content in files.items():
            if isinstance(content, tuple):
                lines = [",".join(map(str, row)) for row in np.array(content[1], object).tolist()]
                content = "\n".join([content[0], *lines]).lstrip("\n")
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        status = main(["measure", model, *files, "--out", "out", "--overwrite", *arguments])
        saved = {} if status else json.loads((tmp_path / "out" / "measured.json").read_bytes())
        return SimpleNamespace(status=status, output=" ".join("".join(capsys.readouterr()).split()), **saved)

    return run
