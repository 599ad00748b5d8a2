"""`safeshield replay`: run logs through a shield that only watches."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from safeshield_agents.cli.log_options import (
    ColumnPairs,
    Constants,
    Discard,
    End,
    Headers,
    Logs,
    Margin,
    Model,
    Start,
    load_model,
    measure_and_print,
    print_warnings,
)
from safeshield_agents.cli.options import Out, Overwrite, Seed
from safeshield_agents.cli.terminal import print_table, progress

if TYPE_CHECKING:
    from safeshield import Shield, System


def replay(
    model: Model,
    logs: Logs,
    bounds: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A measured.json.", show_default="the system's own bounds"),
    ] = None,
    split: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE", help="Measure the bounds on this share of the episodes; replay the rest."
        ),
    ] = None,
    shield: Annotated[
        str | None,
        typer.Option(
            metavar="MODULE:FUNCTION",
            help="A function from the system, with its new bounds, to a Shield.",
            show_default="the model's Shield, or an observer alone",
        ),
    ] = None,
    observer: Annotated[
        str | None, typer.Option(help="The observer to use.", show_default="the Shield's, or membership")
    ] = None,
    column: ColumnPairs = None,
    header: Headers = None,
    constant: Constants = None,
    start: Start = 0.0,
    end: End = None,
    margin: Margin = 1.0,
    discard: Discard = 0,
    seed: Seed = 0,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Run logs through a shield: its error set against the truth, its alarms, and where it would step in.

    Logs are as for `safeshield measure`, but need no true states unless you give `--split`.

    Example: `safeshield replay cart:make_system logs --split 0.5 --shield cart:make_shield`
    """
    import numpy as np

    from safeshield_agents.data.bounds import stored
    from safeshield_agents.data.evidence import random_splits
    from safeshield_agents.data.logs.flights import TimeRange, log_files
    from safeshield_agents.data.logs.reader import LogReader
    from safeshield_agents.data.replaying import report, watching
    from safeshield_agents.storage.files import output_folder

    if split is not None and (bounds or not 0 < split < 1):
        raise ValueError(
            f"--split is a share between 0 and 1, and takes the place of --bounds; got {split:g}."
        )
    if (margin != 1 or discard) and split is None:
        raise ValueError("--margin and --discard apply to bounds that are measured here. Add --split.")
    declared, given = load_model(model)
    system = stored.load_bounds(declared, bounds) if bounds else declared
    reader = LogReader(
        declared, column or (), header or (), constant or (), TimeRange(start, end), split is not None
    )
    files = log_files(logs)
    folder = output_folder(out, "replay", [*report.FILES, *[stored.FILE_NAME] * bool(split)], overwrite)
    with progress("Reading logs", len(files)) as advance:
        episodes = reader.read(files, advance)
    notes, trial = reader.notes, None
    if split is not None:
        if len(episodes) < 2:
            raise ValueError("--split needs two episodes or more: some to measure, and some to replay.")
        count = min(max(round(split * len(episodes)), 1), len(episodes) - 1)
        order = np.concatenate(next(random_splits(len(episodes), count, 1, seed)))
        chosen = order < count  # A seed picks the episodes that it did in earlier releases.
        found = measure_and_print(
            declared, [episodes[i] for i in np.flatnonzero(chosen)], margin, discard, notes
        )
        episodes, notes = [episodes[i] for i in np.flatnonzero(~chosen)], list(found.warnings)
        found.save(folder / stored.FILE_NAME)
        system, trial = found.system, report.try_bounds(found, episodes, seed)
    if lost := sum(np.isnan(episode["inputs"][:-1]).any(axis=1).sum() for episode in episodes):
        notes.append(f"{lost} replayed inputs were lost, and each was taken to be the one before it.")
    if reader.unsteady_inputs:
        notes.append(
            f"An input changes within a period of {system.dt:g} s, and the shield is given its mean. What "
            "that misses is not in measured bounds, and may raise an alarm where those are tight."
        )

    watcher = _make_shield(system, given, shield, observer)
    replayed = []
    with progress("Replaying", len(episodes)) as advance:
        for episode in episodes:
            result = watching.replay(watcher, episode)
            replayed.append(report.Replayed(episode["name"], episode["time"], episode["inputs"], result))
            advance(1)
    summary = {"model": model, "approach": watcher.approach, "observer": type(watcher.observer).__name__}
    summary |= report.summarise(watcher.system, replayed)
    summary |= {"split": trial, "warnings": notes}
    report.write_outputs(folder, system, replayed, summary)
    print_table(("Replay", ""), report.summary_rows(summary))
    print_warnings(notes)
    typer.echo(f"Report: {folder / 'report.html'}")


def _make_shield(system: System, given: Shield | None, builder: str | None, observer: str | None) -> Shield:
    from safeshield import Barrier, Shield
    from safeshield_agents.evaluation.imports import load_function

    if builder:
        given = load_function(builder)(system)
        if not isinstance(given, Shield):
            raise ValueError(f"{builder} must return a safeshield.Shield, not {given!r}.")
        system = given.system
    if given is not None and given.system is system and not observer:
        return given
    if given is None:  # A shield must have a barrier, but this approach ignores it.
        return Shield(system, Barrier(system.states[0]), approach="none", observer=observer or "membership")
    if given.system.structure != system.structure:
        raise ValueError(
            "The measured bounds change the form of the disturbance or the noise, so the barriers must be "
            "built again. Give --shield a function from a system to its Shield."
        )
    return Shield(system, given.barriers, given.approach, observer or given.observer, given.solver)
