"""What a shield needs of an observer."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from safeshield.system import System


class Observer(ABC):
    """Settings only: the state lives in the shield, so one instance can serve many shields."""

    guaranteed: ClassVar[bool]
    """Whether the true state is proven to lie in the error set while the declared bounds hold."""

    input_to_state_stable: ClassVar[bool]
    """Whether the error set contracts to a size fixed by the bounds, as Approach 1 requires."""

    _update: ClassVar[Any]
    """The kernel that starts from the box `motion.spill` at step 0, and later corrects the prediction."""

    @abstractmethod
    def _configure(self, settings: Any, system: System, approach: int | str) -> None:
        """Fill in the record `shield.observer`."""

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"
