"""Gymnasium objects whose settings cannot change unnoticed."""

import inspect
from typing import Any, ClassVar, NoReturn

import numpy as np

from safeshield.declaration.frozen import read_only


class FrozenList(list):
    """A list that refuses changes. `list(it)` gives one that does not."""

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(
            "This list cannot be changed in place: shields hold copies of it. Use list(...) first."
        )

    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenList, (list(self),)


class Settled:
    """A base class that refuses to change its `fixed_attributes`, or to take an option as an attribute.

    Compiled code holds copies of those, so the change would do nothing. Unlike `Frozen`, it leaves other
    names alone: Gymnasium, trainers and subclasses keep their own attributes on an env.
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
            raise AttributeError(
                f"{type(self).__name__}.{name} cannot be changed. Make a new env with the options that you "
                "want, as in gymnasium.make(env.spec, option=value)."
            )
        object.__setattr__(self, name, value)

    def is_fixed(self, name: str) -> bool:
        """Whether setting this attribute is refused."""
        if name in _READ_AT_EACH_USE or getattr(getattr(type(self), name, None), "fset", None):
            return False
        ours = (kind for kind in type(self).__mro__ if kind.__module__.startswith("safeshield"))
        return name in self.fixed_attributes or any(
            name in inspect.signature(kind).parameters for kind in ours
        )


_READ_AT_EACH_USE = ("env", "render_mode")
