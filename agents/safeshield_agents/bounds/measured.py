"""`measure_bounds`, and its result."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safeshield import BoundsWarning, System, checks
from safeshield_agents.bounds import findings
from safeshield_agents.bounds.channels import Bounds, channel_names, in_ball
from safeshield_agents.bounds.episodes import Episode, check_episode
from safeshield_agents.bounds.explanation import explain
from safeshield_agents.bounds.findings import Finding
from safeshield_agents.bounds.model import Model
from safeshield_agents.bounds.risk import cover
from safeshield_agents.logs.flights import LEAST_SHARE
from safeshield_agents.logs.table import listed


@dataclass(frozen=True, eq=False)
class MeasuredBounds:
    """What `measure_bounds` found.

    Attributes:
        system: A copy of the system, with noise and disturbance bounds that cover every episode.
        risk: The chance that a further episode like these breaks a bound.
        bounds: Each bound by name, in the system's units. Those named "unexplained ..." should be 0.
        peaks: For each of those names, the largest value in each episode that was used.
        outliers: The episodes that stand out, the worst first. The bounds cover them too.
        unexplained: Error that the declared gains do not account for. The bounds cover that too.
        warnings: All that deserves a look, in words.
        episodes: How many were used. Copies, and those without a whole period, do not count.
        periods: How many periods were used, and how many were recorded.
    """

    system: System
    risk: float
    bounds: dict[str, float]
    peaks: dict[str, np.ndarray] = field(repr=False)
    outliers: list[Finding] = field(repr=False)
    unexplained: list[Finding] = field(repr=False)
    warnings: list[str]
    episodes: int
    periods: tuple[int, int]
    declared: System = field(repr=False)

    def covers(self, episodes: Iterable[Mapping[str, Any]]) -> list[bool]:
        """Whether each of some further episodes stays within the bounds."""
        model, bounds = Model(self.declared), list(self.bounds.values())
        return [
            bool((_summarise(model, number, episode).peaks <= bounds).all())
            for number, episode in enumerate(_checked(self.declared, episodes))
        ]


def measure_bounds(
    system: System, episodes: Iterable[Mapping[str, Any]], *, margin: float = 1.0
) -> MeasuredBounds:
    """Noise and disturbance bounds that cover recorded episodes, and the risk that the next breaks them.

    The risk holds for any distribution, if the next episode is drawn as these were. Outliers and error that
    the model cannot explain raise a `safeshield.BoundsWarning`, and are covered all the same.

    Args:
        system: The model. Its own bounds are ignored, except that one number above 0 for a disturbance of
            several entries asks for a bound on their norm.
        episodes: Dicts of arrays with a row a sample, `system.dt` apart: the true "states", the
            "measurements" of them, and the "inputs" that were sent next. NaN marks a lost value.
        margin: A factor on every bound, for use that will differ from the recording.

    >>> import sympy as sp
    >>> from safeshield import sets
    >>> x, u = sp.symbols("x u")
    >>> tank = System([x], [u], [u], [x], dt=0.5, start=sets.Box([0], 1), disturbance_gain=[1])
    >>> episode = {"states": [0.0, 0.6, 0.5], "inputs": [1.0, 0.0], "measurements": [0.01, 0.57, 0.5]}
    >>> found = measure_bounds(tank, [episode])
    >>> print(f"{found.system.noise_bound[0]:.2f} {found.system.disturbance_bound:.2f} {found.risk}")
    0.03 0.20 1.0
    """
    if not isinstance(system, System):
        raise ValueError(f"system must be a safeshield.System, not {system!r}.")
    margin = checks.number("margin", margin, minimum=1)
    model, given = Model(system), _checked(system, episodes)
    summaries, notes = _distinct([_summarise(model, *pair) for pair in enumerate(given)])
    used = sum(summary.periods for summary in summaries)
    recorded = sum(len(summary.episode.states) - 1 for summary in summaries)
    if not used or used < LEAST_SHARE * recorded:
        raise ValueError(
            f"Only {used} of {recorded} periods have an input and the whole state at both ends, which is too "
            "little. Every state must be recorded, also those that the shield will not measure."
        )
    if used < recorded:
        notes.append(f"{recorded - used} of {recorded} periods lack a state or an input, and were left out.")
    unread = np.all([np.isnan(summary.episode.measurements).all(axis=0) for summary in summaries], axis=0)
    if unread.any():
        raise ValueError(
            f"{system.measurement[int(unread.argmax())]} was never read, so its noise is unknown."
        )

    peaks = np.array([summary.peaks for summary in summaries])
    bounds, risk = cover(peaks)
    outliers, unexplained = findings.outliers(system, summaries), findings.unexplained(system, summaries)
    alarming = [finding.message for finding in unexplained]
    if outliers:
        alarming.append(
            listed([finding.message for finding in outliers], " ")
            + " The bounds cover every episode. Leave one out only for a cause that will not recur."
        )
    for message in alarming:
        warnings.warn(message, BoundsWarning, stacklevel=2)
    names = channel_names(system)
    return MeasuredBounds(
        system=Bounds.split(system, margin * bounds).applied_to(system),
        risk=risk,
        bounds=dict(zip(names, (margin * bounds).tolist(), strict=True)),
        peaks=dict(zip(names, peaks.T, strict=True)),
        outliers=outliers,
        unexplained=unexplained,
        warnings=[*alarming, *notes, *findings.coverage(system, [s.episode for s in summaries])],
        episodes=len(summaries),
        periods=(used, recorded),
        declared=system,
    )


def _checked(system: System, episodes: Iterable[Mapping[str, Any]]) -> list[Episode]:
    if isinstance(episodes, Mapping | str) or not isinstance(episodes, Iterable):
        raise ValueError("episodes must be a list of dicts. Put a single episode in a list.")
    checked = [check_episode(system, given, f"episode {number}") for number, given in enumerate(episodes)]
    if not checked:
        raise ValueError("episodes is empty. Record some with record_episodes(env, system).")
    return checked


def _summarise(model: Model, number: int, episode: Episode) -> findings.Summary:
    return findings.summarise(number, episode, explain(model, episode, in_ball(model.system)))


def _distinct(summaries: list[findings.Summary]) -> tuple[list[findings.Summary], list[str]]:
    """The episodes that are evidence, and a note on the others."""
    first: dict[bytes, findings.Summary] = {}
    copies = [s.episode.name for s in summaries if first.setdefault(s.episode.digest(), s) is not s]
    kept = [summary for summary in first.values() if summary.periods] or list(first.values())
    empty = [summary.episode.name for summary in first.values() if not summary.periods]
    reasons = {"repeat earlier ones": copies, "have no whole period": empty}
    return kept, [
        f"These episodes {why}, and do not count: {listed(names)}." for why, names in reasons.items() if names
    ]
