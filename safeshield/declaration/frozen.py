"""Objects whose public attributes cannot change, because compiled code and proofs hold copies of them."""

from typing import Any, ClassVar, NoReturn

import numpy as np


class FrozenDict(dict):
    """A dictionary that refuses changes. `dict(it)` gives one that does not."""

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(
            "These values cannot be changed in place: shields hold copies of them. For a changed copy, "
            "use system.replace(parameters={...}) or barrier.with_values(name=...)."
        )

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __or__(self, other: Any) -> Any:
        """Merge. Two of these must agree, or one barrier's number would replace another's in silence."""
        if not isinstance(other, FrozenDict):
            return dict(self) | other
        for key in self.keys() & other.keys():
            if self[key] != other[key]:
                raise ValueError(
                    f"The parameter {key} is {self[key]} in one and {other[key]} in the other. "
                    "To combine them, give each its own symbol."
                )
        return FrozenDict({**self, **other})

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


def read_only(value: Any) -> Any:
    """The value, or for an array, a dictionary or a list, a copy that refuses changes."""
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    elif type(value) is dict:
        value = FrozenDict(value)
    elif type(value) in (list, tuple):
        value = tuple(map(read_only, value))
    return value


class Frozen:
    """A base class whose public attributes are set once, and hold `read_only` values."""

    how_to_change: ClassVar[str] = "Make a new one."
    """The sentence that ends a refusal."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_":
            if name in vars(self) or not callable(getattr(type(self), name, callable)):
                self._refuse(name)
            value = self._hold(value)
        object.__setattr__(self, name, value)

    def __delattr__(self, name: str) -> None:
        if name[0] != "_" and not callable(getattr(type(self), name, None)):
            self._refuse(name)
        object.__delattr__(self, name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy of an array is writable again."""
        vars(self).update({name: v if name[0] == "_" else self._hold(v) for name, v in state.items()})

    def _hold(self, value: Any) -> Any:
        return read_only(value)

    def _refuse(self, name: str) -> NoReturn:
        raise AttributeError(f"{type(self).__name__}.{name} cannot be changed. {self.how_to_change}")
