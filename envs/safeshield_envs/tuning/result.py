"""How a set of values did."""

from typing import NamedTuple

MOST_UNCERTIFIED = 1e-3
"""The largest share of uncertified steps, under hostile policies, with which a shield counts as sound."""


class _Fields(NamedTuple):
    values: dict[str, float]
    episodes: int
    uncertified_rate: float
    certified_episode_rate: float
    mean_return: float
    success_rate: float


class Tuned(_Fields):
    """The values that `tune` found, and their figures on seeds that the search did not use.

    It unpacks as the first six attributes. Read `failed` first: an episode that crashes early has few
    uncertified steps.

    Attributes:
        values: A number for each name in the ranges.
        episodes: How many the figures come from.
        uncertified_rate: The share of the steps played that were not certified.
        certified_episode_rate: The share of episodes that were safe and certified from first step to last.
        mean_return: Of the task policies; 0 without any.
        success_rate: Of the task policies, by `info["is_success"]`; 0 without that key.
        violations: How many episodes left the safe set.

    >>> Tuned({"alpha": 5.0}, 16, 0.02, 0.5, 0.0, 0.0).failed
    True
    """

    violations: int = 0

    @property
    def violation_rate(self) -> float:
        """The share of episodes that left the safe set."""
        return self.violations / self.episodes

    @property
    def failed(self) -> bool:
        """Whether an episode left the safe set, or fewer than 99.9% of the steps were certified."""
        return self.violations > 0 or self.uncertified_rate > MOST_UNCERTIFIED

    def __repr__(self) -> str:
        return f"Tuned(failed={self.failed}, violations={self.violations}, {super().__repr__()[6:]}"
