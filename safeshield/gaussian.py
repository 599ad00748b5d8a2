"""Gaussian noise, which has no bound, turned into a bound that holds with a stated probability."""

from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from safeshield.declaration import checks
from safeshield.declaration.frozen import Frozen


class Gaussian(Frozen):
    """Zero-mean Gaussian noise, to be given as a `System`'s `noise_bound`.

    The shield then assumes the bound that no reading of an episode passes, except with the chance `risk`.
    Its promise holds with probability 1 − risk an episode, and not in the worst case. The channels and
    the readings need not be independent.

    Args:
        std: The standard deviation, in the channel's unit: a number, or one for each entry of v.
        risk: The largest chance, from 0 to 1, that an episode breaks the bound.
        steps: The most steps in an episode. Later steps get the status `NO_CLAIM`.

    >>> Gaussian(0.01, risk=0.01, steps=500).bound(1).round(4).tolist()
    [0.0427]
    """

    def __init__(self, std: ArrayLike, risk: float = 0.01, steps: int = 1000) -> None:
        checks.vector("std", std, minimum=0)
        self.std = checks.array("std", std)
        self.risk = checks.number("risk", risk, positive=True)
        if self.risk >= 1:
            raise ValueError(f"risk must be a probability below 1, such as 0.01, not {risk!r}.")
        self.steps = checks.count("steps", steps)

    def bound(self, channels: int) -> np.ndarray:
        """The bound on each of this many channels. The risk is shared among both tails of every reading."""
        std = checks.vector("std", self.std, channels)
        tails = 2 * (self.steps + 1) * max(int(np.count_nonzero(std)), 1)
        return -NormalDist().inv_cdf(self.risk / tails) * std

    def __repr__(self) -> str:
        return f"Gaussian({self.std.tolist()}, risk={self.risk}, steps={self.steps})"
