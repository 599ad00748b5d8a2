"""What is recorded of episodes, and the figures that sum them up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from safeshield_envs.episodes.rates import Estimate, proportion

NEVER = -1


class Trajectory(NamedTuple):
    """One episode of T steps. `states` and `observations` have T + 1 rows, the rest T."""

    seed: int
    states: np.ndarray
    observations: np.ndarray
    actions: np.ndarray
    clearance: np.ndarray
    intervened: np.ndarray
    certified: np.ndarray
    unsafe: np.ndarray

    @property
    def rank(self) -> tuple[bool, float]:
        """Sorts the closest call first. Where no clearance is known, that is the earliest violation."""
        least = self.clearance.min()
        return not self.unsafe.any(), float(self.unsafe.argmax() if np.isnan(least) else least)


class Summary(NamedTuple):
    """Figures for a set of episodes. Shares of episodes have exact 95% intervals; shares of steps have none.

    A certified violation is a step that the shield certified and in which the true state was unsafe. An
    unwarned violation is one that no `bounds_broken` alarm preceded. `claims` is false for an approach or
    observer that promises nothing, and so certifies no step. `longest_kept_plan` is the most steps in a row,
    in one episode, in which the predictive approach found no new plan and flew its last.
    """

    episodes: int
    steps: int
    violations: int
    certified_violations: int
    violation_rate: Estimate
    success_rate: Estimate
    certified_episode_rate: Estimate
    alarm_rate: Estimate
    unwarned_violation_rate: Estimate
    least_clearance: float
    mean_return: float
    mean_correction: float
    intervention_rate: float
    uncertified_rate: float
    infeasible_rate: float
    assured_rate: float
    claims: bool
    decay_gave_way_steps: int = 0
    kept_plan_rate: float = 0.0
    longest_kept_plan: int = 0


class Episodes(NamedTuple):
    """One array entry an episode. `first_violation` and `first_alarm` count steps from 0, or are NEVER."""

    seed: np.ndarray
    steps: np.ndarray
    total_reward: np.ndarray
    success: np.ndarray
    least_clearance: np.ndarray
    first_violation: np.ndarray
    first_alarm: np.ndarray
    certified_violations: np.ndarray
    intervened_steps: np.ndarray
    uncertified_steps: np.ndarray
    infeasible_steps: np.ndarray
    total_correction: np.ndarray
    assured_steps: np.ndarray
    claims: np.ndarray
    decay_gave_way_steps: np.ndarray
    kept_plan_steps: np.ndarray
    longest_kept_plan: np.ndarray

    @classmethod
    def join(cls, parts: Sequence[Episodes]) -> Episodes:
        """All the parts' episodes, in order."""
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    @property
    def violated(self) -> np.ndarray:
        """Whether the true state left the safe set."""
        return self.first_violation != NEVER

    @property
    def alarmed(self) -> np.ndarray:
        """Whether the shield reported `bounds_broken`."""
        return self.first_alarm != NEVER

    def rows(self) -> list[dict[str, Any]]:
        """One dictionary an episode, for a CSV file."""
        columns = {**self._asdict(), "violated": self.violated}
        values = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in values]

    def summary(self) -> Summary:
        """The rates and extremes of these episodes. In the intervals, those that share a seed count once."""
        episodes, steps = len(self.seed), int(self.steps.sum())

        def share(flags: np.ndarray) -> Estimate:
            return proportion(flags.sum(), episodes, groups=len(np.unique(self.seed)))

        warned = self.alarmed & (self.first_alarm < self.first_violation)
        return Summary(
            episodes=episodes,
            steps=steps,
            violations=int(self.violated.sum()),
            certified_violations=int(self.certified_violations.sum()),
            violation_rate=share(self.violated),
            success_rate=share(self.success),
            certified_episode_rate=share(self.uncertified_steps == 0),
            alarm_rate=share(self.alarmed),
            unwarned_violation_rate=share(self.violated & ~warned),
            least_clearance=float(self.least_clearance.min()),
            mean_return=float(self.total_reward.mean()),
            mean_correction=float(self.total_correction.sum() / steps),
            intervention_rate=float(self.intervened_steps.sum() / steps),
            uncertified_rate=float(self.uncertified_steps.sum() / steps),
            infeasible_rate=float(self.infeasible_steps.sum() / steps),
            assured_rate=float(self.assured_steps.sum() / steps),
            claims=bool(self.claims.all()),
            decay_gave_way_steps=int(self.decay_gave_way_steps.sum()),
            kept_plan_rate=float(self.kept_plan_steps.sum() / steps),
            longest_kept_plan=int(self.longest_kept_plan.max()),
        )
