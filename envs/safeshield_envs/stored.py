"""Read stored files, with their format version checked."""

import json
from pathlib import Path
from typing import Any


def read_json(path: Path, kind: str, format_version: int) -> dict[str, Any]:
    """The file's object. `kind` names it in messages. A version above `format_version` is refused."""
    try:
        document = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not a {kind}: it is not valid JSON ({error}).") from error
    found: Any = document.get("format_version") if isinstance(document, dict) else None
    if type(found) not in (int, float) or not found >= 1 or found % 1:
        raise ValueError(f'{path} is not a {kind}: its "format_version" must be a whole number, such as 1.')
    refuse_newer(str(path), found, kind, format_version)
    return document


def refuse_newer(where: str, found: float, kind: str, format_version: int) -> None:
    """Raise a ValueError if the version `found` is one that a later release wrote."""
    if found > format_version:
        raise ValueError(
            f"{where} has format_version {found:g}, and this SafeShield reads a {kind} up to version "
            f"{format_version}. Upgrade SafeShield."
        )
