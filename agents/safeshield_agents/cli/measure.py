"""`safeshield measure`: noise and disturbance bounds for any system, from CSV logs."""

from __future__ import annotations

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
from safeshield_agents.cli.options import Out, Overwrite
from safeshield_agents.cli.terminal import progress


def measure(
    model: Model,
    logs: Logs,
    column: ColumnPairs = None,
    header: Headers = None,
    constant: Constants = None,
    start: Start = 0.0,
    end: End = None,
    margin: Margin = 1.0,
    discard: Discard = 0,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Measure the noise and disturbance bounds of your own system, and write them to measured.json.

    A log has a column for each true state and each input, named as its symbol, and `measured_x` for a
    reading of the state x, or else `measurement_0` and so on. With no `time`, a row is a period. Each file
    is an episode, unless a column `episode` tells several apart.

    Example: `safeshield measure cart:make_system logs --column measured_x=encoder:mm --out cart`
    """
    from safeshield_agents.data.bounds import stored
    from safeshield_agents.data.logs.flights import TimeRange, log_files
    from safeshield_agents.data.logs.reader import LogReader
    from safeshield_agents.storage.files import output_folder

    system, _ = load_model(model)
    reader = LogReader(
        system, column or (), header or (), constant or (), TimeRange(start, end), needs_states=True
    )
    files = log_files(logs)
    path = output_folder(out, "measure", [stored.FILE_NAME], overwrite) / stored.FILE_NAME
    with progress("Reading logs", len(files)) as advance:
        episodes = reader.read(files, advance)
    found = measure_and_print(system, episodes, margin, discard, reader.notes)
    found.save(path)
    print_warnings(found.warnings)
    typer.echo(f'Bounds: {path}. Use them with safeshield_agents.load_bounds(system, "{path.as_posix()}").')
