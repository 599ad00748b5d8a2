"""Which barriers a built-in vehicle gets behind which observer. This is the one place that decides it."""

from collections.abc import Mapping
from typing import Any

from safeshield.declaration import checks
from safeshield.observers import Observer


def family(observer: str | Observer) -> str:
    """Whose tuning an observer gets. Only the membership observer's sets are narrow enough for its own."""
    name = observer if isinstance(observer, str) else type(observer).__name__.lower()
    return "membership" if name == "membership" else "zonotope"


class Design:
    """A vehicle's tunings, with the user's changes.

    Args:
        tunings: For each `family`, a named tuple of free numbers with a method `barriers(system, room)`.
            They may be of different classes.
        changes: The env's `tuning` option: new values by name, for whichever tuning is used; or "auto".
    """

    def __init__(self, tunings: Mapping[str, Any], changes: Mapping[str, float] | str | None) -> None:
        self.automatic = isinstance(changes, str) and changes == "auto"
        changes = None if self.automatic else changes
        if not isinstance(changes, Mapping | None):
            raise ValueError(f'tuning must be "auto" or a dict such as {{"alpha": 5.0}}, not {changes!r}.')
        self.built_in = not (changes or self.automatic)
        self.tunings = tunings
        names = list(dict.fromkeys(name for tuning in self.tunings.values() for name in tuning._fields))
        self.changes = {
            checks.choice("A name in tuning", name, names): checks.number(name, value, positive=True)
            for name, value in (changes or {}).items()
        }

    def tuning(self, observer: str | Observer) -> Any:
        """The numbers for an observer."""
        tuning = self.tunings[family(observer)]
        for name in self.changes:
            checks.choice(f'A name in tuning, for the "{family(observer)}" observer,', name, tuning._fields)
        return tuning._replace(**self.changes)
