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

    # The status, assured, a flag and a name for each barrier, decay_gave_way, and kept_plan.
    _evidence: tuple[int, bool, bytes, tuple[str, ...], bool, bool] | None = None

    _choice: int | None = None

    @property
    def choice(self) -> int | None:
        """Which row of the system's `input_choices` the input is. None if the inputs are continuous."""
        return self._choice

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
    def decay_gave_way(self) -> bool:
        """Whether a barrier may fall faster than its `alpha` in this step, though never below 0.

        The shield allows that only if no input within the limits meets every barrier's decay.
        """
        return bool(self._evidence and self._evidence[4])

    @property
    def kept_plan(self) -> bool:
        """Whether the predictive approach accepted no new plan, so that the input follows an earlier one."""
        return bool(self._evidence and self._evidence[5])

    @property
    def limiting(self) -> tuple[str, ...]:
        """The names of the barriers that shaped the input, that conflict, or that the set is not inside."""
        flags, names = self._evidence[2:4] if self._evidence else (b"", ())
        return tuple(name for flag, name in zip(flags, names, strict=True) if flag)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, status={self.status.name}, limiting={self.limiting})"
