"""What the hostile episodes showed, as figures and as text."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safeshield import Shield, Status
from safeshield_agents.evaluation.check.flights import Flight
from safeshield_agents.evaluation.statistics import NO_CLAIM, percent
from safeshield_envs.episodes import Episodes, Summary
from safeshield_envs.tuning import MOST_UNCERTIFIED

_SHOWN = 4  # troubles, in the text
_HEADINGS = {
    Status.INFEASIBLE: "No input meets",
    Status.NOT_INSIDE: "The error set is not inside",
    Status.BOUNDS_BROKEN: "The observer raises a false alarm",
    Status.SET_LOST: "The error set is lost",
}


class Trouble(NamedTuple):
    """The steps that failed for one reason, at the same barriers.

    Attributes:
        status: The reason.
        limiting: The names of the barriers that conflict, or that the error set is not inside.
        episodes: How many had such a step.
        steps: How many there were in all.
        time: When the typical one began, in seconds from the reset.
        state: The true state then, by name.
        saturated: The inputs that were at a limit in most of these steps.
    """

    status: Status
    limiting: tuple[str, ...]
    episodes: int
    steps: int
    time: float
    state: dict[str, float]
    saturated: tuple[str, ...]

    def __str__(self) -> str:
        barriers = " and ".join(f'"{name}"' for name in self.limiting)
        together = " together" * (self.status == Status.INFEASIBLE and len(self.limiting) > 1)
        limits = f", with {' and '.join(self.saturated)} at a limit" if self.saturated else ""
        place = ", ".join(f"{name}={value:.3g}" for name, value in self.state.items())
        subject = barriers or ("the constraints" if self.status < Status.BOUNDS_BROKEN else "")
        return (
            f"{_HEADINGS[self.status]} {subject}".strip()
            + f"{together}{limits}: {_counted(self.steps, 'step')} of "
            f"{_counted(self.episodes, 'episode')}. For example at {self.time:.3g} s, where {place}."
        )


@dataclass(frozen=True)
class Check:
    """What `check` found. Print it for a report. It is true if the shield passed.

    Attributes:
        summary: The figures: `episodes`, `violations`, `infeasible_rate`, `uncertified_rate`,
            `assured_rate`, `decay_gave_way_steps`, `kept_plan_rate`, `longest_kept_plan`,
            `least_clearance` and more. Rates of steps count only the steps before a crash.
        broken: For each constraint that the true state broke, in how many episodes.
        troubles: Why and where steps were not certified, the most widespread first.
        advice: What to try, the most promising first.

    >>> import gymnasium as gym
    >>> from safeshield_agents import check
    >>> found = check(gym.make("ShieldedDoubleIntegrator-v1"), episodes=4, steps=100)
    >>> found.passed, found.headline
    (True, '0 of 4 episodes unsafe, 100% of steps certified')
    """

    summary: Summary
    broken: dict[str, int]
    troubles: list[Trouble]
    advice: Sequence[str] = ()

    @classmethod
    def of(cls, shield: Shield, flights: Sequence[Flight]) -> Check:
        """Sum up the flights."""
        summary = Episodes.join([flight.recording.episodes() for flight in flights]).summary()
        broken = Counter(name for flight in flights for name in flight.broken)
        return cls(summary, dict(broken.most_common()), _troubles(shield, flights))

    @property
    def passed(self) -> bool:
        """Whether no episode left the safe set, and at least 99.9% of the steps were certified."""
        return not self.summary.violations and self.summary.uncertified_rate <= MOST_UNCERTIFIED

    def __bool__(self) -> bool:
        return self.passed

    @property
    def headline(self) -> str:
        """The violations and the share of certified steps, in a few words."""
        figures = self.summary
        certified = (
            f"{percent(1 - figures.uncertified_rate)} of steps certified" if figures.claims else NO_CLAIM
        )
        return f"{figures.violations:,} of {figures.episodes:,} episodes unsafe, {certified}"

    def __str__(self) -> str:
        figures = self.summary
        lines = [
            f"{'Passed' if self.passed else 'Failed'}: {self.headline}.",
            f"Unsafe episodes: {figures.violation_rate.as_percent()}, with the 95% interval. "
            f"Infeasible steps: {percent(figures.infeasible_rate)} of {figures.steps:,}."
            + (f" Assured: {percent(figures.assured_rate)}." if figures.assured_rate else ""),
        ]
        if figures.decay_gave_way_steps:
            lines.append(
                f"The decay gave way in {_counted(figures.decay_gave_way_steps, 'step')}: no input met every "
                "barrier's alpha, so the shield kept only the barriers themselves."
            )
        if figures.assured_rate or figures.kept_plan_rate:
            lines.append(
                f"Steps on a kept plan: {percent(figures.kept_plan_rate)}, and at most "
                f"{figures.longest_kept_plan:,} in a row."
            )
        if figures.certified_violations:
            lines.append(
                f"{figures.certified_violations:,} unsafe steps were certified: the barriers, their "
                "conditions or the observer do not guard all the constraints."
            )
        shown = 1 if self.passed else _SHOWN
        more = len(self.troubles) - shown
        sections: dict[str, Sequence[object]] = {
            "Broken": [f'"{name}", in {_counted(n, "episode")}' for name, n in self.broken.items()],
            "Where steps fail": [
                *self.troubles[:shown],
                *[f"And {_counted(more, 'rarer kind')}."] * (more > 0),
            ],
            "What to try": self.advice,
        }
        for heading, items in sections.items():
            lines += [f"{heading}:", *(f"- {item}" for item in items)] if items else []
        return "\n".join(lines)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _troubles(shield: Shield, flights: Sequence[Flight]) -> list[Trouble]:
    system, parts, first_episode = shield.system, [], 0
    for flight in flights:
        recording = flight.recording
        unclaimed = recording["status"] == Status.NO_CLAIM
        status = np.where(unclaimed, Status.INFEASIBLE * ~recording["feasible"], recording["status"])
        step, env = failed = np.nonzero(recording["running"] & (status != Status.CERTIFIED))
        limiting = recording["limiting"][failed] & (status[failed] < Status.BOUNDS_BROKEN)[:, None]
        kind = np.column_stack([status[failed], limiting])
        parts.append((kind, step, first_episode + env, recording["state"][failed], flight.at_limit[failed]))
        first_episode += len(recording.seeds)
    kinds, steps, episodes, states, at_limit = (np.concatenate(column) for column in zip(*parts, strict=True))
    distinct, which = np.unique(kinds, axis=0, return_inverse=True)
    troubles = []
    for index, (status, *flags) in enumerate(distinct):
        rows = np.flatnonzero(which == index)
        onsets = rows[np.unique(episodes[rows], return_index=True)[1]]
        typical = onsets[_most_central(states[onsets])]
        troubles.append(
            Trouble(
                Status(status),
                tuple(barrier.name for barrier, flag in zip(shield.barriers, flags, strict=True) if flag),
                episodes=len(onsets),
                steps=len(rows),
                time=float(steps[typical] * system.dt),
                state=dict(zip(map(str, system.states), states[typical].tolist(), strict=True)),
                saturated=tuple(
                    str(u)
                    for u, share in zip(system.inputs, at_limit[rows].mean(axis=0), strict=True)
                    if share > 0.5
                ),
            )
        )
    return sorted(troubles, key=lambda trouble: (-trouble.episodes, -trouble.steps))


def _most_central(points: np.ndarray) -> int:
    """A real point, since the median of two clusters may be where nothing happened."""
    scaled = (points - np.median(points, axis=0)) / np.maximum(points.std(axis=0), 1e-300)
    return int(np.abs(scaled).sum(axis=1).argmin())
