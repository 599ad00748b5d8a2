"""A MkDocs hook: the README is the site's first page."""

import re
from pathlib import Path

from mkdocs.structure.files import File


def on_files(files, config):
    readme = (Path(config.docs_dir).parent / "README.md").read_text(encoding="utf-8")
    unlinked = re.sub(r"\[([^]]+)\]\((?!docs/|https?:|#)[^)]+\)", r"\1", readme)  # files outside the site
    files.append(File.generated(config, "index.md", content=unlinked.replace("](docs/", "](")))
    return files
