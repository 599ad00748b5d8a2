"""The ranges of a search, mapped to the unit cube."""

from collections.abc import Mapping

import numpy as np

from safeshield.declaration import checks

_NEAR_END = 0.03  # of a range


class Space:
    """A range whose ends are both positive is taken on a log scale."""

    def __init__(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        if not isinstance(ranges, Mapping) or not ranges:
            raise ValueError(
                f"ranges must map names to (low, high), as in {{'alpha': (1, 9)}}, not {ranges!r}."
            )
        self._ends = {name: checks.vector(f"The range of {name}", ends, 2) for name, ends in ranges.items()}
        for name, (low, high) in self._ends.items():
            if low >= high:
                raise ValueError(f"The range of {name} is {low:g} to {high:g}: low must be below high.")

    def values(self, point: np.ndarray) -> dict[str, float]:
        """The values at a point. Further coordinates are ignored."""
        return {
            name: float(np.clip(low * (high / low) ** t if low > 0 else low + t * (high - low), low, high))
            for (name, (low, high)), t in zip(self._ends.items(), point, strict=False)
        }

    def point(self, values: Mapping[str, float]) -> np.ndarray:
        """Where these values are, with the middle for those left out."""
        shares = dict.fromkeys(self._ends, 0.5)
        for name, value in values.items():
            low, high = self._ends[checks.choice("A name in start", name, self._ends)]
            if not low <= checks.number(f"start[{name!r}]", value) <= high:
                raise ValueError(f"start[{name!r}] is {value:g}, outside its range of {low:g} to {high:g}.")
            shares[name] = (
                np.log(value / low) / np.log(high / low) if low > 0 else (value - low) / (high - low)
            )
        return np.array(list(shares.values()))

    def at_an_end(self, values: Mapping[str, float]) -> list[str]:
        """The names whose values lie at an end of their range, or nearly."""
        shares = zip(self._ends, self.point(values), strict=True)
        return [name for name, share in shares if min(share, 1 - share) < _NEAR_END]
