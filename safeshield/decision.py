"""What the shield decided for one period."""

from typing import NamedTuple

import numpy as np

from safeshield.status import Status


class _Fields(NamedTuple):
    input: np.ndarray
    intervened: bool
    correction: float
    feasible: bool
    certified: bool
    bounds_broken: bool


class Decision(_Fields):
    """What `Shield.filter` decided. It unpacks as the six fields below; the rest are attributes.

    Attributes:
        input: The input to apply, of shape (inputs,), in the system's units: finite and within the limits.
        intervened: Whether it differs from the one asked for.
        correction: The norm of that difference.
        feasible: Whether it meets every constraint. If not, it is the fallback's.
        certified: Whether the true state is proven to stay safe until this input has been applied.
        bounds_broken: Whether a measurement since the reset contradicted the declared bounds.

    >>> Decision(np.zeros(1), False, 0.0, True, True, False).status
    <Status.CERTIFIED: 0>
    """

    _evidence: tuple[int, bool, bytes, tuple[str, ...]] | None = None  # status, assured, flags, names

    @property
    def status(self) -> Status:
        """Why the step is or is not certified. Its `remedy` says what to try."""
        if self._evidence:
            return Status(self._evidence[0])
        return (
            Status.CERTIFIED
            if self.certified
            else Status.BOUNDS_BROKEN
            if self.bounds_broken
            else Status.NO_CLAIM
        )

    @property
    def assured(self) -> bool:
        """Whether a plan is in hand that keeps the true state safe for all time."""
        return bool(self._evidence and self._evidence[1])

    @property
    def limiting(self) -> tuple[str, ...]:
        """The names of the barriers that shaped the input, that conflict, or that the set is not inside."""
        _, _, flags, names = self._evidence or (0, False, b"", ())
        return tuple(name for flag, name in zip(flags, names, strict=True) if flag)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, status={self.status.name}, limiting={self.limiting})"
