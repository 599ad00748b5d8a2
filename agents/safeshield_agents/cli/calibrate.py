"""`safeshield calibrate`: a disturbance bound for the Crazyflie, from flight logs."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from safeshield_agents.cli.log_options import ColumnPairs, End, Headers, Logs, Start, print_warnings
from safeshield_agents.cli.options import Out, Overwrite, Seed
from safeshield_agents.cli.terminal import print_table, progress
from safeshield_agents.data.logs.ground import GROUND_MARGIN

if TYPE_CHECKING:
    from safeshield_agents.data.calibration.procedure import Calibration

_ENV_DEFAULT = "the env's"


def calibrate(
    logs: Logs,
    check: Annotated[
        list[Path] | None,
        typer.Option(metavar="LOG.csv", help="A held-out log that the bound must cover. Repeatable."),
    ] = None,
    column: ColumnPairs = None,
    header: Headers = None,
    start: Start = 0.0,
    end: End = None,
    margin: Annotated[float, typer.Option(help="The bound is this times the largest error seen.")] = 1.2,
    command_lag: Annotated[
        float | None,
        typer.Option(help="The command filter's time constant, in s.", show_default=_ENV_DEFAULT),
    ] = None,
    acceleration_limit: Annotated[
        float | None,
        typer.Option(help="The largest command to allow for, in m/s².", show_default=_ENV_DEFAULT),
    ] = None,
    positions: Annotated[
        bool, typer.Option("--positions", help="Use positions even if there are accelerations.")
    ] = False,
    window: Annotated[float, typer.Option(help="The seconds over which positions are differenced.")] = 0.1,
    ground_margin: Annotated[
        float, typer.Option(help="The seconds left out before a log says that it has landed, and after.")
    ] = GROUND_MARGIN,
    hover: Annotated[
        bool, typer.Option("--hover", help="Take commands that never change as real, not as missing.")
    ] = False,
    seed: Seed = 0,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Measure the Crazyflie's disturbance bound from flight logs, and write it to bounds.json.

    A log has the columns `time`, `command_x`, `command_y`, `command_z`, and either `acceleration_x`,
    `acceleration_y`, `acceleration_z` or `x`, `y`, `z`: in SI units and the world frame, without gravity.
    Files that each hold a part of these are joined by time; PX4's and cfclient's need no `--column`.
    The exit status is 1 if a held-out log exceeds the bound.

    Example: `safeshield calibrate flight.csv --check held-out.csv --column time=stamp:ms --out cal`
    """
    from safeshield_agents.data.calibration.procedure import Options, measure_bound
    from safeshield_agents.data.logs.flights import TimeRange, log_files
    from safeshield_agents.evaluation.imports import names_a_function
    from safeshield_agents.storage.files import output_folder, write_json
    from safeshield_envs.crazyflie import bounds

    options = Options(
        columns=column or (),
        headers=header or (),
        time_range=TimeRange(start, end),
        margin=margin,
        command_lag=bounds.COMMAND_LAG if command_lag is None else command_lag,
        acceleration_limit=bounds.ACCELERATION_LIMIT if acceleration_limit is None else acceleration_limit,
        positions=positions,
        window=window,
        ground_margin=ground_margin,
        hover=hover,
        seed=seed,
    )
    if names_a_function(str(logs[0])) and not logs[0].exists():
        raise ValueError(f"calibrate is for the Crazyflie. Use: safeshield measure {logs[0]} LOGS")
    logs, held_out = log_files(logs), log_files(check or [])
    with progress("Reading logs", len(logs) + len(held_out)) as advance:
        result = measure_bound(logs, held_out, options, advance)
    path = output_folder(out, "calibrate", ["bounds.json"], overwrite) / "bounds.json"
    write_json(path, result._asdict(), bounds.FORMAT_VERSION)
    _print_result(result)
    typer.echo(f'Bounds: {path}. Pass it to the env as bounds="{path.as_posix()}".')
    if result.covers_held_out is False:
        raise typer.Exit(1)


def _print_result(result: Calibration) -> None:
    rows = [
        ("Largest error, m/s²", *(f"{value:.3f}" for value in result.largest_error)),
        ("Bound, m/s²", *(f"{value:.3f}" for value in result.bound)),
        ("Excitation", *(f"{value:.0%}" for value in result.excitation)),
    ]
    if result.held_out_error is not None:
        rows.append(("Largest held-out error, m/s²", *(f"{value:.3f}" for value in result.held_out_error)))
    print_table((f"{result.seconds:.1f} s of flight", "x", "y", "z"), rows)
    share = result.seconds / result.recorded_seconds
    typer.echo(f"Used {result.seconds:.1f} s of the {result.recorded_seconds:.1f} s recorded ({share:.0%}).")
    typer.echo(f"A bound from half of the flight covered the rest in {result.repeatability:.0%} of trials.")
    print_warnings(result.warnings)
