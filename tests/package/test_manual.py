"""Every Python and shell block of the README and the manual runs, and every link leads somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)

# `make test` is what runs this file. `make demo` runs small, in the environment that is already there.
MAKE = f"""
make() {{
    [ "$1" = test ] || command make -f "{ROOT}/Makefile" -o "{sys.prefix}/.has-train" \
        VENV="{sys.prefix}" EPISODES=1 STEPS=4096 "$@"
}}
"""


def program(page):
    """One Python program for a page, so that its blocks share their names."""
    lines = ["import subprocess as _subprocess"]
    for language, code in BLOCK.findall(page.read_text()):
        assert language in ("python", "bash", "text", "toml", "json", "csv"), f"unknown block in {page.name}"
        if language == "python":
            lines.append(code)
        elif language == "bash":
            lines.append(f"_subprocess.run(['bash', '-euc', {MAKE + code!r}], check=True)")
    return lines


@pytest.mark.parametrize("page", [page for page in PAGES if program(page)[1:]], ids=lambda page: page.name)
def test_every_code_block_runs(page, tmp_path):
    for folder in ("examples", "studies"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [sys.executable, "-c", "\n".join(program(page))]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_within_the_project_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
