"""Write results so that none is lost or half written."""

from __future__ import annotations

import csv
import io
import itertools
import json
import math
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

_FORMULA_STARTS = ("=", "+", "-", "@")


def output_folder(out: Path | None, name: str, files: Iterable[str], overwrite: bool = False) -> Path:
    """Make the folder for a command's `files` (names or glob patterns), before any work is done.

    With no `out` it is the first of out/NAME, out/NAME-2, ... that is new or empty. A given folder that
    already holds one of the files is refused unless `overwrite` is set.
    """
    if out is None:
        candidates = (Path("out", name if n == 1 else f"{name}-{n}") for n in itertools.count(1))
        out = next(path for path in candidates if not path.is_file() and not any(path.glob("*")))
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file. Give --out a folder.")
    taken = [path.name for pattern in files for path in out.glob(pattern)]
    if taken and not overwrite:
        raise ValueError(f"{out} already holds {', '.join(taken)}. Choose another --out, or add --overwrite.")
    out.mkdir(parents=True, exist_ok=True)
    if not os.access(out, os.W_OK):
        raise ValueError(f"{out} is not writable. Choose another --out.")
    return out


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace `path` in one step: a reader, or a run after a crash, sees the old file or the new one."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, content: Mapping[str, Any], format_version: int) -> None:
    """Write strict JSON. Named tuples become objects, arrays lists, and NaN or infinity null."""
    document = _plain({"format_version": format_version, **content})
    write_atomically(path, json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows under their keys. Text that a spreadsheet would run gets a leading apostrophe."""
    header = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_inert, header))
    writer.writerows([_inert(_plain(row.get(key))) for key in header] for row in rows)
    write_atomically(path, text.getvalue())


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS) else cell
