"""Objects whose public attributes cannot change, because compiled code and proofs hold copies of them."""

import sys
from types import FrameType
from typing import Any, ClassVar, NoReturn

import numpy as np

_PACKAGES = ("safeshield", "safeshield_envs", "safeshield_agents")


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


def is_ours(module: str) -> bool:
    """Whether a module of this name is SafeShield's, and not a user's."""
    return module.partition(".")[0] in _PACKAGES


def assigning_frame() -> FrameType:
    """Within `__setattr__`, the frame that holds the assignment."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_code.co_name == "__setattr__":
        frame = frame.f_back
    return frame


def is_users_method(frame: FrameType, instance: Any) -> bool:
    """Whether what runs in a frame is a method that a user's subclass gave this object."""
    module = frame.f_globals.get("__name__", "")
    by_user = not is_ours(module) and module.partition(".")[0] != "gymnasium"
    return by_user and frame.f_locals.get("self") is instance


def is_unchanged(old: Any, new: Any) -> bool:
    """Whether to assign `new` over `old` would change nothing, as when a subclass repeats an argument."""
    if isinstance(old, list | tuple) and isinstance(new, list | tuple):
        return len(old) == len(new) and all(map(is_unchanged, old, new))
    try:
        return old is new or (np.ndim(old) >= np.ndim(new) and bool(np.all(old == new)))
    except (TypeError, ValueError):
        return False


class Frozen:
    """A base class whose public attributes are set once, and hold `read_only` values.

    That covers the attributes that SafeShield's own code defines. Nothing holds a copy of those that a
    subclass or a program adds, so they behave as on any object.
    """

    how_to_change: ClassVar[str] = "Make a new one."
    """The sentence that ends a refusal."""

    _added_names: frozenset[str] = frozenset()  # the names of the attributes that a user's code added

    def __setattr__(self, name: str, value: Any) -> None:
        frame = assigning_frame()
        if self._is_fixed(name):
            if not (is_users_method(frame, self) and is_unchanged(getattr(self, name), value)):
                self._refuse(name)
            return
        if is_ours(frame.f_globals.get("__name__", "")):
            value = value if name[0] == "_" else self._hold(value)
            if name in self._added_names:
                vars(self)["_added_names"] = self._added_names - {name}
        elif name not in vars(self):
            vars(self)["_added_names"] = self._added_names | {name}
        object.__setattr__(self, name, value)

    def __delattr__(self, name: str) -> None:
        if self._is_fixed(name):
            self._refuse(name)
        object.__delattr__(self, name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy of an array is writable again."""
        added = state.get("_added_names", ())
        for name, value in state.items():
            vars(self)[name] = value if name[0] == "_" or name in added else self._hold(value)

    def _is_fixed(self, name: str) -> bool:
        """Whether we gave the object this public value, or its class has it as a constant or a property."""
        kind = type(self)
        if name[0] == "_" or name in self._added_names or getattr(getattr(kind, name, None), "fset", None):
            return False
        defined = [
            vars(base)[name] for base in kind.__mro__ if is_ours(base.__module__) and name in vars(base)
        ]
        if defined:
            return not callable(defined[0])
        return name in vars(self) and not hasattr(getattr(kind, name, None), "__get__")

    def _added_attributes(self) -> dict[str, Any]:
        """What a user's code added. A class with a `__getstate__` of its own must carry it to a copy."""
        return {
            name: value
            for name, value in vars(self).items()
            if name in self._added_names or name == "_added_names"
        }

    def _hold(self, value: Any) -> Any:
        return read_only(value)

    def _refuse(self, name: str) -> NoReturn:
        raise AttributeError(f"{type(self).__name__}.{name} cannot be changed. {self.how_to_change}")
