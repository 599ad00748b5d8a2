"""What a user should know before relying on measured bounds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safeshield import System
from safeshield_agents.data.bounds.channels import Bounds, channel_names
from safeshield_agents.data.bounds.explanation import Explanation
from safeshield_agents.data.bounds.risk import outlying, round_up
from safeshield_agents.data.episodes import Episode
from safeshield_agents.data.evidence import WELL_EXCITED, excitation
from safeshield_agents.data.model import wrap

_UNSTEADY = 3  # A peak this many times the largest mean is more likely a fault of the model.
_LAST_STEP = 3  # A last period this many times as rough as all earlier ones has met something new.
_LEAST_EARLY = 10  # periods, for that to mean anything


class Finding(NamedTuple):
    """An error that deserves a look."""

    name: str
    """What it is in: a bound's name, a state or a measurement channel."""
    size: float
    episode: int
    """Its place in the list that was given."""
    row: int
    message: str


class Summary(NamedTuple):
    """What is kept of an episode's explanation."""

    number: int
    episode: Episode
    peaks: np.ndarray
    """For each of `channel_names`."""
    peak_rows: np.ndarray
    early_peaks: np.ndarray
    """As `peaks`, without the last period."""
    mean_disturbance: np.ndarray
    unsteady: np.ndarray
    unsteady_rows: np.ndarray
    periods: int


def summarise(number: int, episode: Episode, found: Explanation) -> Summary:
    sizes = np.hstack([found.noise, found.disturbance, found.reading_rest, found.state_rest])
    last = np.flatnonzero(found.used).max(initial=0)
    noise = np.hstack([found.noise, 0 * found.disturbance, found.reading_rest, 0 * found.state_rest])
    return Summary(
        number,
        episode,
        peaks=round_up(sizes.max(axis=0)),
        peak_rows=sizes.argmax(axis=0),
        early_peaks=np.vstack([sizes[:last], noise]).max(axis=0),
        mean_disturbance=found.mean_disturbance.max(axis=0),
        unsteady=found.unsteady.max(axis=0),
        unsteady_rows=found.unsteady.argmax(axis=0),
        periods=int(found.used.sum()),
    )


def outliers(system: System, summaries: Sequence[Summary]) -> list[Finding]:
    """For each episode that stands out, the quantity in which it does so most. The worst comes first."""
    peaks, names = np.array([summary.peaks for summary in summaries]), channel_names(system)
    declared = len(names) - len(system.measurement) - len(system.states)
    usual = np.median(peaks, axis=0)
    ratios = (outlying(peaks) & (peaks > 1e-5)) * peaks / np.maximum(usual, 1e-12)  # Less is rounding.
    ratios[:, declared:] = np.minimum(ratios[:, declared:], 1)
    found = []
    for i in np.argsort(-ratios.max(axis=1), kind="stable")[: np.count_nonzero(ratios.any(axis=1))]:
        j, summary = ratios[i].argmax(), summaries[i]
        row = int(summary.peak_rows[j])
        message = (
            f"{summary.episode.where(row)} is an outlier: the {names[j]} is {peaks[i, j]:.4g}, and "
            f"{usual[j]:.3g} in the median episode."
        )
        found.append(Finding(names[j], float(peaks[i, j]), summary.number, row, message))
    return found


def last_steps(system: System, summaries: Sequence[Summary]) -> list[str]:
    """A warning if the periods that end the episodes need a far wider bound than all the others."""
    peaks = np.array([summary.peaks for summary in summaries])
    early = np.max([summary.early_peaks for summary in summaries], axis=0)
    excess = peaks.max(axis=0) - _LAST_STEP * early
    if excess.max() < 1e-3 or sum(max(summary.periods - 1, 0) for summary in summaries) < _LEAST_EARLY:
        return []
    j = int(excess.argmax())
    worst = summaries[int(peaks[:, j].argmax())]
    return [
        f"The last step of an episode sets the bound: the {channel_names(system)[j]} is {worst.peaks[j]:.4g} "
        f"at {worst.episode.where(int(worst.peak_rows[j]))}, and at most {early[j]:.3g} in every earlier "
        "step. That step crosses the limit of `until` or ends the episode, and may have hit a joint stop or "
        "the ground. If the shield will keep the plant away from that, record with "
        f"record_episodes(..., keep_crossing=False), or cut logs with --end {-system.dt / 2:g}. If the push "
        "could come anywhere, keep this bound."
    ]


def other_clocks(system: System, summaries: Sequence[Summary]) -> list[str]:
    """A warning if an episode's "time" says that its rows are not a period apart, in any usual unit."""
    for episode in (summary.episode for summary in summaries if summary.episode.lines is None):
        ratios = episode.interval * np.array([1, 1e-3, 1e-6, 1e-9]) / system.dt
        if (np.abs(ratios - 1) > 0.02).all():  # False for NaN
            return [
                f'The "time" of {episode.name} steps by {episode.interval:.4g}, but each row is taken for a '
                f"period of {system.dt:g} s, so the bounds are wrong. Give the system that dt, or save the "
                "episodes as CSV for `safeshield measure`, which resamples them."
            ]
    return []


def unexplained(system: System, summaries: Sequence[Summary]) -> list[Finding]:
    """The largest error of each channel and state that the declared gains do not account for."""
    peaks = [Bounds.split(system, summary.peaks) for summary in summaries]
    rows = [Bounds.split(system, summary.peak_rows) for summary in summaries]
    hint = " If the plant is a simulator, check `integrator` too." * (system.integrator == "continuous")
    found = []

    def report(labels: Sequence[object], sizes: list[np.ndarray], at: list[np.ndarray], text: str) -> None:
        for j in np.flatnonzero(np.max(sizes, axis=0)).tolist():
            i = int(np.argmax(sizes, axis=0)[j])
            size, row = float(sizes[i][j]), int(at[i][j])
            message = text.format(name=labels[j], j=j, size=size, where=summaries[i].episode.where(row))
            if labels is system.states and abs(size * system.dt / (2 * np.pi) - 1) < 0.05:
                message += f" That is a whole turn: if {labels[j]} is an angle, declare it in `angles`."
            found.append(Finding(str(labels[j]), size, summaries[i].number, row, message))

    report(
        system.measurement,
        [peak.reading_rest for peak in peaks],
        [row.reading_rest for row in rows],
        "noise_gain cannot explain the reading of {name} (its row {j}), which is off by {size:.3g} at "
        "{where}. The measured system has a further column of noise_gain for it.",
    )
    report(
        system.states,
        [peak.state_rest for peak in peaks],
        [row.state_rest for row in rows],
        "disturbance_gain cannot explain the error in {name} (its row {j}), whose rate is off by {size:.3g} "
        "at {where}. The measured system has a further column for it, so build barriers from that system."
        + hint,
    )
    largest = np.max([peak.disturbance for peak in peaks], axis=0)
    steady = np.max([summary.mean_disturbance for summary in summaries], axis=0)
    if (swinging := largest > _UNSTEADY * steady + 1e-3).any():
        unsteady = np.array([summary.unsteady for summary in summaries])
        j = np.where(swinging, largest, 0).argmax()
        report(
            system.states,
            list(np.where(unsteady > unsteady.max() / 10, unsteady, 0)),  # The others are side effects.
            [summary.unsteady_rows for summary in summaries],
            "A steady disturbance cannot explain the error in {name} (row {j} of disturbance_gain), whose "
            "rate is off by {size:.3g} at {where}. The bound covers it by a swing within the period, which "
            f"raises it from {steady[j]:.3g} to {largest[j]:.3g}. A column of disturbance_gain for {{name}} "
            "would be tighter." + hint,
        )
    return found


def coverage(system: System, episodes: Sequence[Episode]) -> list[str]:
    """Where the episodes differ from what the system declares."""
    found = []
    inputs = np.vstack([episode.plant_inputs(system) for episode in episodes])
    extremes = zip(np.nanmin(inputs, axis=0), np.nanmax(inputs, axis=0), *system.input_limits, strict=True)
    for symbol, (least, most, low, high) in zip(system.inputs, extremes, strict=True):
        spans = (
            f"The input {symbol} went from {least:.4g} to {most:.4g}, and its limits are {low:g} to {high:g}."
        )
        if least < low - 1e-6 * (1 + abs(low)) or most > high + 1e-6 * (1 + abs(high)):
            found.append(f"{spans} Check its unit, and record it after any clipping.")
        elif least == most:
            found.append(
                f"The input {symbol} was {most:.4g} throughout, so the bounds say nothing of the model's "
                "response to it. Check that the right column was recorded, and vary it."
            )
        elif excitation(most - least, high - low) < WELL_EXCITED:
            found.append(f"{spans} A policy that uses the rest may break the bounds.")
    angles = [system.states.index(angle) for angle in system.angles]
    offsets = np.abs(
        wrap(np.array([episode.states[0] for episode in episodes]) - system.start.center, angles)
    )
    outside = offsets > system.start.half_widths * (1 + 1e-6) + 1e-9
    if outside.any():
        needed = np.fmax(np.fmax.reduce(offsets), system.start.half_widths)
        found.append(
            f"{outside.any(axis=1).sum()} of {len(episodes)} episodes begin outside the start set, which is "
            f"not measured. A shield for such starts needs half-widths of {round_up(needed).tolist()}."
        )
    return found
