"""A recorded flight as a C program."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from safeshield.export.flight import Episode, Step
from safeshield.export.library import Library, fill
from safeshield.export.translator import text


def source(library: Library, episodes: Sequence[Episode]) -> str:
    """The program that replays the episodes, and fails unless the answers are Python's."""
    settings: list[str] = []

    def among_settings(values: Mapping[Any, float]) -> str:
        """Where these values start in the list of all, and their count."""
        settings.extend(f"{{{library.parameters[s]}, {text.number(float(v))}}}" for s, v in values.items())
        return f"{len(settings) - len(values)}, {len(values)}"

    def period(step: Step) -> str:
        given = (
            _array(step.reading),
            among_settings(step.moved),
            _optional(step.applied),
            _array(step.desired),
        )
        allowed = _array([int(flag) for flag in step.allowed])
        answered = step.observed, allowed, _array(step.input), step.status, int(step.assured)
        return _braced([*given, *answered])

    def beginning(episode: Episode) -> str:
        start = episode.start
        box = _optional(start and start.center), _array(start.half_widths if start else [])
        return _braced([*box, among_settings(episode.parameters), len(episode.steps)])

    steps = [period(step) for episode in episodes for step in episode.steps]
    beginnings = [*map(beginning, episodes)]
    tables = {"steps": steps, "episodes": beginnings, "settings": settings or ["{0, 0.0}"]}
    rows = {key: ",\n".join(text.indented(lines)) for key, lines in tables.items()}
    return fill("selftest.c", library.name, choices=library.choices, **rows)


def _braced(parts: Iterable[object]) -> str:
    return "{" + ", ".join(map(str, parts)) + "}"


def _array(values: Any) -> str:
    return _braced([*map(text.number, values)] or [0])


def _optional(values: Any) -> str:
    """Whether there are any, and the numbers."""
    return "0, {0}" if values is None else f"1, {_array(values)}"
