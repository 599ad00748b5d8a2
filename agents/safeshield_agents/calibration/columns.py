"""Find a flight log's columns in its header, whatever they are called and whichever units they have."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from safeshield_agents.evaluation.catalogue import match_name
from safeshield_envs.crazyflie.log import ACCELERATIONS, COLUMNS, COMMANDS, FLIGHT, POSITIONS, TIME, VERSION

_STANDARD_GRAVITY = 9.80665  # m/s²
_TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_LENGTH_UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_ACCELERATION_UNITS = {
    **{f"{name}/s2": size for name, size in _LENGTH_UNITS.items()},
    "g": _STANDARD_GRAVITY,
    "mg": _STANDARD_GRAVITY / 1000,
}
_UNITS = {
    FLIGHT: {},
    VERSION: {},
    TIME: _TIME_UNITS,
    **dict.fromkeys(POSITIONS, _LENGTH_UNITS),
    **dict.fromkeys(COMMANDS + ACCELERATIONS, _ACCELERATION_UNITS),
}
_BRACKETED_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")


class Alias(NamedTuple):
    """What a log calls one of our columns, and its unit if the user named one."""

    heading: str
    unit: str | None = None


class Layout(NamedTuple):
    """Where a log keeps time, commands and the measured triple, and the factors that make them SI."""

    names: tuple[str, ...]
    indices: tuple[int, ...]
    factors: tuple[float, ...]
    flight_index: int | None
    version_index: int | None
    width: int


def parse_aliases(pairs: Iterable[str]) -> dict[str, Alias]:
    """Read `--column` values: NAME=HEADING, NAME=HEADING:UNIT or NAME=:UNIT."""
    aliases = {}
    for pair in pairs:
        name, equals, target = (part.strip() for part in pair.partition("="))
        if not (equals and target):
            raise ValueError(f'--column takes NAME=HEADING[:UNIT], such as time=stamp:ms; got "{pair}".')
        name = match_name("column", name, COLUMNS)
        heading, unit = target.rsplit(":", 1) if ":" in target else (target, "")
        if unit:
            _factor(name, unit)
        aliases[name] = Alias(heading.strip() or name, unit or None)
    return aliases


def find_columns(cells: Sequence[str], aliases: Mapping[str, Alias]) -> dict[str, list[int]]:
    """Each of our columns that the row `cells` names, with every place where it does."""
    places = {}
    for name in COLUMNS:
        wanted = _key(aliases[name].heading if name in aliases else name)
        found = [i for i, cell in enumerate(cells) if wanted in (_key(cell), _key(_split_unit(cell)[0]))]
        if found:
            places[name] = found
    return places


def read_header(cells: Sequence[str], aliases: Mapping[str, Alias], positions: bool) -> Layout:
    """The layout under the header `cells`. It has accelerations if it can, unless `positions` is set."""
    places = find_columns(cells, aliases)
    has_accelerations = not positions and any(name in places for name in ACCELERATIONS)
    names = (TIME, *COMMANDS, *(ACCELERATIONS if has_accelerations else POSITIONS))
    for name in (*aliases, *names):
        if name not in places:
            heading = aliases[name].heading if name in aliases else name
            raise ValueError(
                f'the header has no column "{heading}", only {", ".join(filter(None, cells))}. A log needs '
                f"time, commands, and accelerations or positions. Map it with --column {name}=HEADING[:UNIT]."
            )
        if len(places[name]) > 1:
            raise ValueError(f'{len(places[name])} columns could be "{name}". Rename all but one.')
    indices = tuple(places[name][0] for name in names)
    if len(set(indices)) < len(indices):
        raise ValueError("one column would serve under two names. Check each --column.")
    factors = []
    for name, index in zip(names, indices, strict=True):
        unit = (aliases[name].unit if name in aliases else None) or _split_unit(cells[index])[1]
        factors.append(_factor(name, unit) if unit else 1.0)
    flight, version = (places.get(name, [None])[0] for name in (FLIGHT, VERSION))
    return Layout(names, indices, tuple(factors), flight, version, len(cells))


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


def _split_unit(heading: str) -> tuple[str, str]:
    match = _BRACKETED_UNIT.search(heading)
    return (heading[: match.start()], match[1]) if match else (heading, "")


def _factor(name: str, unit: str) -> float:
    plain = re.sub(r"[\s^*]", "", unicodedata.normalize("NFKC", unit).casefold()).replace("μ", "u")
    if plain not in _UNITS[name]:
        known = ", ".join(_UNITS[name]) or "none"
        raise ValueError(f'"{unit}" is no unit of {name}. Its units, for --column, are: {known}.')
    return _UNITS[name][plain]
