"""`measure_bounds`, and its result."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from safeshield import BoundsWarning, System
from safeshield.declaration import checks
from safeshield_agents.data.bounds import findings, stored
from safeshield_agents.data.bounds.channels import Bounds, channel_names, in_ball
from safeshield_agents.data.bounds.explanation import explain
from safeshield_agents.data.bounds.findings import Finding
from safeshield_agents.data.bounds.risk import confident_risk, cover, roughest
from safeshield_agents.data.drive import impossible_inputs
from safeshield_agents.data.episodes import check_episode
from safeshield_agents.data.evidence import LEAST_SHARE, listed
from safeshield_agents.data.model import Model
from safeshield_agents.storage.files import write_json


@dataclass(frozen=True, eq=False)
class MeasuredBounds:
    """What `measure_bounds` found.

    Attributes:
        system: A copy of the system, with noise and disturbance bounds that cover all but `discarded`.
        risk: The chance that a further episode like these breaks a bound, averaged over all the recordings
            that might have been made. These bounds may do better or worse: see `risk_95`.
        bounds: Each bound by name, in the system's units. Those named "unexplained ..." should be 0.
        peaks: For each of those names, the largest value in each episode that was used.
        outliers: The episodes that stand out, the worst first. The bounds cover them too, unless discarded.
        discarded: The places in the given list of those that `discard` left out.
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
    discarded: list[int]
    warnings: list[str]
    episodes: int
    periods: tuple[int, int]
    declared: System = field(repr=False)

    @property
    def risk_95(self) -> float:
        """With 95% confidence, no larger a share of further episodes than this breaks these very bounds."""
        rests = [value for name, value in self.bounds.items() if name.startswith("unexplained")]
        declared = len(self.bounds) - len(rests)
        return confident_risk(self.episodes, len(self.discarded), declared, len(rests) * any(rests), 0.95)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bounds and their evidence as JSON, for `load_bounds`. This replaces any such file."""
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        document = {
            "model": stored.describe_model(self.declared),
            "bounds": self.bounds,
            "risk": self.risk,
            "risk_95": self.risk_95,
            "episodes": self.episodes,
            "periods_used": self.periods[0],
            "periods_recorded": self.periods[1],
            "peaks": self.peaks,
            "outliers": self.outliers,
            "unexplained": self.unexplained,
            "discarded": self.discarded,
            "warnings": self.warnings,
        }
        write_json(Path(path), document, stored.FORMAT_VERSION)

    def covers(self, episodes: Iterable[Mapping[str, Any]]) -> list[bool]:
        """Whether each of some further episodes stays within the bounds."""
        return [bool((peaks <= list(self.bounds.values())).all()) for peaks in self.peaks_of(episodes)]

    def peaks_of(self, episodes: Iterable[Mapping[str, Any]]) -> np.ndarray:
        """The largest errors of some further episodes: a row for each, and a column for each of `bounds`."""
        return np.array([summary.peaks for summary in _summarise(self.declared, episodes)])


def measure_bounds(
    system: System, episodes: Iterable[Mapping[str, Any]], *, margin: float = 1.0, discard: int = 0
) -> MeasuredBounds:
    """Noise and disturbance bounds that cover recorded episodes, and the risk that the next breaks them.

    The risk holds for any distribution, if the next episode is drawn as these were. It is an average over
    recordings; `risk_95` is for this one. Outliers, error that the model cannot explain, and a bound that
    only the last step of an episode needs raise a `safeshield.BoundsWarning`, and are covered all the same.

    Args:
        system: The model. Its own bounds are ignored, except that one number above 0 for a disturbance of
            several entries asks for a bound on their norm.
        episodes: Dicts of arrays with a row a sample, `system.dt` apart: the true "states", the
            "measurements" of them, and the "inputs" that were sent next. NaN marks a lost value.
        margin: A factor on every bound, for use that will differ from the recording.
        discard: How many of the roughest episodes the bounds need not cover. Each adds 1/(episodes + 1) to
            the risk, if this number was chosen before seeing them.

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
    summaries, notes = _distinct(_summarise(system, episodes))
    periods = _periods(system, summaries, notes)
    if (
        isinstance(discard, bool)
        or not isinstance(discard, int | np.integer)
        or not 0 <= discard < len(summaries)
    ):
        raise ValueError(
            f"discard must be a whole number below the {len(summaries)} episodes, not {discard!r}."
        )

    peaks = np.array([summary.peaks for summary in summaries])
    bounds, risk = cover(peaks, int(discard))
    discarded = {summaries[i].number: summaries[i].episode.name for i in roughest(peaks, discard)}
    kept = [summary for summary in summaries if summary.number not in discarded]
    outliers, unexplained = findings.outliers(system, summaries), findings.unexplained(system, kept)
    alarming = findings.other_clocks(system, kept) + findings.last_steps(system, kept)
    alarming += impossible_inputs(system, [summary.episode for summary in kept])
    alarming += [finding.message for finding in unexplained]
    if covered := [finding.message for finding in outliers if finding.episode not in discarded]:
        flagged = {finding.episode for finding in outliers}
        order = [summaries[i].number for i in roughest(peaks, len(peaks))]
        count = min(1 + max(map(order.index, flagged)), len(peaks) - 1)
        alarming.append(
            f"{listed(covered, ' ')} The bounds cover these too. Remove one only for a cause that will not "
            f"recur. Otherwise give discard={count} (--discard {count}), which counts them in the risk."
        )
    if discarded:
        notes.append(f"The bounds do not cover the roughest episodes: {listed(list(discarded.values()))}.")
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
        discarded=list(discarded),
        warnings=[*alarming, *notes, *findings.coverage(system, [s.episode for s in kept])],
        episodes=len(summaries),
        periods=periods,
        declared=system,
    )


def _summarise(system: System, episodes: Iterable[Mapping[str, Any]]) -> list[findings.Summary]:
    if isinstance(episodes, Mapping | str) or not isinstance(episodes, Iterable):
        raise ValueError("episodes must be a list of dicts. Put a single episode in a list.")
    checked = [check_episode(system, given, f"episode {number}") for number, given in enumerate(episodes)]
    if not checked:
        raise ValueError("episodes is empty. Record some with record_episodes(env, system).")
    model = Model(system)
    return [
        findings.summarise(number, episode, explain(model, episode, in_ball(system)))
        for number, episode in enumerate(checked)
    ]


def _periods(system: System, summaries: list[findings.Summary], notes: list[str]) -> tuple[int, int]:
    """How many periods were used, and how many recorded. Refuses too little evidence."""
    used = sum(summary.periods for summary in summaries)
    recorded = sum(len(summary.episode.states) - 1 for summary in summaries)
    if not used or used < LEAST_SHARE * recorded:
        raise ValueError(
            f"Only {used} of {recorded} periods have an input and the whole state at both ends, which is too "
            "little. Every state must be recorded, also those that the shield will not measure."
        )
    if used < recorded:
        notes.append(f"{recorded - used} of {recorded} periods lack a state or an input, and were left out.")
    read = np.vstack([~np.isnan(summary.episode.readings_of_states(system)) for summary in summaries])
    for channel, count, period in zip(
        system.measurement, read.sum(axis=0), system.sensor_period, strict=True
    ):
        if not count:
            raise ValueError(f"{channel} was never read, so its noise is unknown.")
        if count * period < LEAST_SHARE * len(read):
            notes.append(f"{channel} was read at only {count} of {len(read)} samples.")
    return used, recorded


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
