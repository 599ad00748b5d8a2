"""The figures, plots and files of `safeshield replay`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from safeshield import Status, System
from safeshield_agents.data.bounds.measured import MeasuredBounds
from safeshield_agents.data.bounds.risk import over_splits
from safeshield_agents.data.replaying.watching import Replay
from safeshield_agents.evaluation.statistics import percent, proportion
from safeshield_agents.report import (
    COLORS,
    Picture,
    Section,
    Table,
    new_figure,
    plain_text,
    save_figure,
    write_report,
)
from safeshield_agents.storage.files import write_csv, write_json

FORMAT_VERSION = 1
FILES = ("summary.json", "episodes.csv", "report.html", "episodes.png", "episode-*.png")
_PLOTTED = 6  # episodes
_SPLITS = 2000
_BLUE, _RED, _GREEN, _AMBER = COLORS[:4]


class Replayed(NamedTuple):
    """One episode of a log, and its replay."""

    name: str
    time: np.ndarray
    inputs: np.ndarray
    result: Replay

    @property
    def judged(self) -> np.ndarray:
        """Which samples have some of the true state."""
        return ~np.isnan(self.result.errors).all(axis=1)

    def row(self, system: System) -> dict[str, Any]:
        """Its row of episodes.csv."""
        result = self.result

        def first(flags: np.ndarray) -> float | None:
            return round(float(self.time[flags.argmax()]), 6) if flags.any() else None

        widths = np.median(result.half_widths, axis=0)
        return {
            "episode": self.name,
            "samples": len(self.time),
            "judged": int(self.judged.sum()),
            "outside": int(result.outside.sum()),
            "outside_unwarned": int((result.outside & ~result.alarm).sum()),
            "first_outside": first(result.outside),
            "first_alarm": first(result.alarm),
            "intervened": int(result.intervened.sum()),
            "first_intervention": first(result.intervened),
            "certified": int((result.status == Status.CERTIFIED).sum()),
        } | {f"half_width_{state}": width for state, width in zip(system.states, widths, strict=True)}


def summarise(system: System, episodes: Sequence[Replayed]) -> dict[str, Any]:
    """The figures of summary.json."""
    rows = [episode.row(system) for episode in episodes]
    judged = [row for row in rows if row["judged"]]
    counts = ("samples", "judged", "outside", "outside_unwarned", "intervened", "certified")
    widths = np.median(np.vstack([episode.result.half_widths for episode in episodes]), axis=0)
    held, alarms = (
        sum(not row["outside"] for row in judged),
        sum(row["first_alarm"] is not None for row in rows),
    )
    return {
        "episodes": len(rows),
        "episodes_judged": len(judged),
        "episodes_held": held,
        "held_rate": proportion(held, len(judged)) if judged else None,
        "alarms": alarms,
        "alarm_rate": proportion(alarms, len(rows)),
        **{key: sum(row[key] for row in rows) for key in counts},
        "median_half_widths": dict(zip(map(str, system.states), widths, strict=True)),
        "noise_bound": system.noise_bound,
        "disturbance_bound": system.disturbance_bound,
    }


def try_bounds(found: MeasuredBounds, held_out: Sequence[Mapping[str, Any]], seed: int) -> dict[str, Any]:
    """The stated risk beside the rate among held-out episodes: for this split, and for many others."""
    peaks = found.peaks_of(held_out)
    pooled = np.vstack([np.column_stack(list(found.peaks.values())), peaks])
    stated, measured = over_splits(pooled, found.episodes, len(found.discarded), _SPLITS, seed)
    return {
        "risk": found.risk,
        "episodes_broken": int((peaks > list(found.bounds.values())).any(axis=1).sum()),
        "mean_risk": stated,
        "mean_broken_rate": measured,
    }


def summary_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Those figures in words."""
    rows = [("The error set held the true state", "not known: the logs have no states")]
    if summary["held_rate"]:
        held = f"{summary['episodes_held']} of {summary['episodes_judged']}"
        rows = [
            (
                "Episodes whose error set always held the truth",
                f"{held}: {summary['held_rate'].as_percent()}",
            ),
            ("Samples at which it did", percent(1 - summary["outside"] / summary["judged"])),
            ("Samples outside it with no alarm yet", str(summary["outside_unwarned"])),
        ]
    if split := summary["split"]:
        rate = proportion(split["episodes_broken"], summary["episodes"]).as_percent()
        means = f"{percent(split['mean_risk'])} stated, {percent(split['mean_broken_rate'])} broken"
        rows += [
            ("Stated risk, on average over recordings", percent(split["risk"])),
            (
                "Episodes that broke the bounds",
                f"{split['episodes_broken']} of {summary['episodes']}: {rate}",
            ),
            (f"Over {_SPLITS:,} random splits, with no margin", means),
        ]
    alarms = f"{summary['alarms']} of {summary['episodes']}: {summary['alarm_rate'].as_percent()}"
    rows.append(("Episodes with an alarm", alarms))
    if summary["approach"] != "none":
        rows.append(
            (
                "Samples where the shield would have stepped in",
                percent(summary["intervened"] / summary["samples"]),
            )
        )
        rows.append(
            ("Samples that it would have certified", percent(summary["certified"] / summary["samples"]))
        )
    return rows + [
        (f"Median half-width of {k}", f"{v:.3g}") for k, v in summary["median_half_widths"].items()
    ]


def write_outputs(
    folder: Path, system: System, episodes: Sequence[Replayed], summary: Mapping[str, Any]
) -> None:
    """Write the summary, the table of episodes, the plots and the report."""
    rows = [episode.row(system) for episode in episodes]
    write_json(folder / "summary.json", summary, FORMAT_VERSION)
    write_csv(folder / "episodes.csv", rows)
    for stale in folder.glob("episode-*.png"):
        stale.unlink()
    overview = _plot_overview(episodes)
    save_figure(folder / "episodes.png", overview)

    def interest(index: int) -> tuple[int, ...]:
        return rows[index]["outside"], rows[index]["first_alarm"] is not None, rows[index]["intervened"]

    pictures = []
    for index in sorted(range(len(rows)), key=interest, reverse=True)[:_PLOTTED]:
        figure = _plot_episode(system, episodes[index])
        save_figure(folder / f"episode-{index + 1}.png", figure)
        pictures.append(Picture(figure, f"Episode {index + 1}: {episodes[index].name}"))
    keys = ("episode", "samples", "outside", "first_outside", "first_alarm", "intervened")
    table = Table(
        ("No.", "Log", "Samples", "Outside the set", "First outside, s", "First alarm, s", "Stepped in"),
        [[n, *("" if row[key] is None else row[key] for key in keys)] for n, row in enumerate(rows, start=1)],
        labels=2,
        alerts=[index for index, row in enumerate(rows) if row["outside"]],
    )
    caption = "Each episode against time. The shield only watched: the recorded inputs flew the plant."
    sections = [
        Section("Summary", [Table(("", "Result"), summary_rows(summary)), *summary["warnings"]]),
        Section("Episodes", [Picture(overview, caption), table]),
        Section("The most eventful", pictures),
    ]
    facts = {key: summary[key] for key in ("model", "approach", "observer")}
    write_report(folder / "report.html", "Replay", facts, sections)


def _events(result: Replay) -> list[tuple[str, np.ndarray, str]]:
    return [
        ("would step in", result.intervened, _GREEN),
        ("alarm", result.alarm, _AMBER),
        ("truth outside the set", result.outside, _RED),
    ]


def _spans(time: np.ndarray, flags: np.ndarray) -> list[tuple[float, float]]:
    """The start and length of each run of flags, widened enough to be seen."""
    edges = np.append(time, 2 * time[-1] - time[-2])[
        np.flatnonzero(np.diff(flags, prepend=False, append=False))
    ]
    least = (time[-1] - time[0]) / 300
    return [(start, max(end - start, least)) for start, end in edges.reshape(-1, 2)]


def _plot_overview(episodes: Sequence[Replayed]) -> Figure:
    figure, ((axes,),) = new_figure(panel=(9, min(1.6 + 0.09 * len(episodes), 12)))
    events = [_events(episode.result) for episode in episodes]
    layers = [("replayed", "#dddddd", 0.8, [np.ones(len(episode.time), bool) for episode in episodes])]
    for kind, height in enumerate((0.8, 0.8, 0.4)):
        label, _, color = events[0][kind]
        layers.append((label, color, height, [each[kind][1] for each in events]))
    for label, color, height, flags in layers:  # One collection each: an artist an episode is slow.
        corners = np.array([[0, -height], [1, -height], [1, height], [0, height]]) / [1, 2]
        bars = [
            corners * [length, 1] + [start, number]
            for number, (episode, own) in enumerate(zip(episodes, flags, strict=True), start=1)
            for start, length in _spans(episode.time, own)
        ]
        axes.add_collection(PolyCollection(bars, facecolors=color, linewidths=0, label=label))
    axes.autoscale_view()
    axes.set(xlabel="time, s", ylabel="episode", ylim=(len(episodes) + 0.6, 0.4))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def _plot_episode(system: System, episode: Replayed) -> Figure:
    """For each state, the truth within the error set, and the same about the estimate; then the inputs."""
    time, result, size = episode.time, episode.result, len(system.states)
    figure, grid = new_figure(size + (len(system.inputs) + 1) // 2, 2, panel=(5, 1.2), sharex=True)
    for i, state in enumerate(system.states):
        estimate, width, error = result.estimates[:, i], result.half_widths[:, i], result.errors[:, i]
        for axes, middle in zip(grid[i], (estimate, 0 * estimate), strict=True):
            axes.fill_between(
                time, middle - width, middle + width, color=_BLUE, alpha=0.3, linewidth=0, label="error set"
            )
            axes.plot(time, middle + error, color="black", linewidth=0.8, label="truth")
        grid[i, 0].set_ylabel(plain_text(str(state), 12))
        if np.isfinite(usual := np.median(width)) and usual > 0:
            grid[i, 1].set_ylim(-2.5 * usual, 2.5 * usual)
    panels = list(grid[size:].flat)
    for j, (axes, symbol) in enumerate(zip(panels, system.inputs, strict=False)):
        axes.plot(time, episode.inputs[:, j], color="#777777", linewidth=0.8, label="recorded input")
        changed = np.where(result.intervened, result.safe_inputs[:, j], np.nan)
        axes.plot(time, changed, ".", color=_GREEN, markersize=2, label="the shield's input")
        axes.set_ylabel(plain_text(str(symbol), 12))
    for axes in panels[len(system.inputs) :]:
        axes.set_visible(False)
        grid[-2, 1].tick_params(labelbottom=True)
    for axes in grid[:size].flat:
        for (label, flags, color), bottom in zip(_events(result)[1:], (0.94, 0.0), strict=True):
            band = axes.get_xaxis_transform()
            axes.broken_barh(
                _spans(time, flags), (bottom, 0.06), color=color, linewidth=0, transform=band, label=label
            )
    grid[0, 0].set_title(plain_text(Path(episode.name).name), fontsize=10)
    grid[0, 1].set_title("relative to the estimate", fontsize=10)
    figure.supxlabel("time, s", fontsize=10)
    handles = [handle for axes in (grid[0, 0], panels[0]) for handle in axes.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside upper center", ncols=6, frameon=False, markerscale=4)
    return figure
