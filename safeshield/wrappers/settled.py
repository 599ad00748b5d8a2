"""Gymnasium objects whose settings cannot change unnoticed."""

import inspect
from typing import Any, ClassVar, NoReturn

import numpy as np

from safeshield.declaration.frozen import assigning_frame, is_ours, is_unchanged, is_users_method, read_only


class FrozenList(list):
    """A list that refuses changes. `list(it)` gives one that does not."""

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(
            "This list cannot be changed in place: shields hold copies of it. Build a Shield of your own on "
            "a changed list(...) of it, and pass that to ShieldWrapper with the raw env."
        )

    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenList, (list(self),)


class Settled:
    """A base class that refuses to change its `fixed_attributes`, or to take an option as an attribute.

    Compiled code holds copies of those, so the change would do nothing. Unlike `Frozen`, it leaves other
    names alone, since Gymnasium and trainers keep their own attributes on an env. And a subclass's methods
    may keep an attribute that is named like an option.
    """

    fixed_attributes: ClassVar[frozenset[str]] = frozenset()
    _settled = False

    def settle(self, protect: bool = True) -> None:
        """Call this when the object is made. Unless `protect`, its fixed arrays can still be written into."""
        self._settled = True
        if protect:
            self.protect_arrays()

    def protect_arrays(self) -> None:
        """Make the fixed arrays read-only, as a copy's are not."""
        for name in self.fixed_attributes & vars(self).keys():
            if isinstance(vars(self)[name], np.ndarray):
                vars(self)[name] = read_only(vars(self)[name])

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_" and self._settled and self.is_fixed(name):
            by_subclass = is_users_method(assigning_frame(), self)
            if not by_subclass or (self._defines(name) and not is_unchanged(getattr(self, name), value)):
                raise AttributeError(f"{type(self).__name__}.{name} cannot be changed. {self._advice(name)}")
            if self._defines(name):
                return
        object.__setattr__(self, name, value)

    def is_fixed(self, name: str) -> bool:
        """Whether setting this attribute from outside the class is refused."""
        if name in _READ_AT_EACH_USE or getattr(getattr(type(self), name, None), "fset", None):
            return False
        if name in self.fixed_attributes:
            return True
        ours = [kind for kind in type(self).__mro__ if is_ours(kind.__module__)]
        subclass_has_it = name in vars(self) or (hasattr(type(self), name) and not self._defines(name))
        return not subclass_has_it and any(name in inspect.signature(kind).parameters for kind in ours)

    def _defines(self, name: str) -> bool:
        """Whether this is an attribute of ours, and not only the name of an option."""
        ours = (kind for kind in type(self).__mro__ if is_ours(kind.__module__))
        held = name in self.fixed_attributes and name in vars(self)
        return held or any(name in vars(kind) for kind in ours)

    def _advice(self, name: str) -> str:
        """How to get an object in which this differs."""
        return f"Make a new {type(self).__name__} with the options that you want."


_READ_AT_EACH_USE = ("env", "render_mode")
