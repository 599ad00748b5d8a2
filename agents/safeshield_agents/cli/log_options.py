"""What the commands that read logs have in common."""

from __future__ import annotations

import dataclasses
import inspect
import statistics
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import gymnasium as gym
import typer

from safeshield_agents.cli.terminal import print_table

if TYPE_CHECKING:
    from safeshield import Shield, System
    from safeshield_agents.data import MeasuredBounds

Logs = Annotated[list[Path], typer.Argument(metavar="LOG.csv...", help="CSV files, or folders of them.")]
ColumnPairs = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=HEADING[@FILE][:UNIT]",
        help="The log's own name and unit for a column, such as `time=stamp:ms`. "
        "`@FILE` takes it from files with that in their name. Repeatable.",
    ),
]
Headers = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME,NAME...[@FILE]",
        help="The headings of logs that have none, such as `time,x,-,u`, where - is passed over.",
    ),
]
Start = Annotated[float, typer.Option(help="Leave out this many seconds at the start of each flight.")]
End = Annotated[
    float | None,
    typer.Option(
        help="Stop this many seconds into each flight. If negative, so long before its last row.",
        show_default="the last row",
    ),
]
Model = Annotated[
    str,
    typer.Argument(
        metavar="MODULE:FUNCTION",
        help="A function that returns a System or a Shield; or an env, as for `compare`.",
    ),
]
Constants = Annotated[
    list[str] | None,
    typer.Option(metavar="INPUT=VALUE", help="The value of an input that was not logged. Repeatable."),
]
Margin = Annotated[float, typer.Option(help="Multiply each measured bound by this.")]
Discard = Annotated[
    int, typer.Option(help="Leave this many of the roughest episodes uncovered. Each adds to the risk.")
]


def print_warnings(warnings: Iterable[str]) -> None:
    """Print each on standard error."""
    for warning in warnings:
        typer.echo(f"Warning: {warning}", err=True)


def load_model(text: str) -> tuple[System, Shield | None]:
    """The system that MODULE:FUNCTION returns, and its shield if it has one. An env's name serves too."""
    from safeshield import Shield, System
    from safeshield_agents.evaluation.catalogue import Scenario
    from safeshield_agents.evaluation.imports import load_function

    if ":" in text and _needs_no_arguments(function := load_function(text)):
        made = function()
    else:
        scenario = Scenario.named(text)
        made = scenario.with_options(approach=scenario.usual_approach()).make()
    if isinstance(made, gym.Env) and made.has_wrapper_attr("shield"):
        with made as env:
            made = env.get_wrapper_attr("shield")
    if not isinstance(made, System | Shield):
        raise ValueError(f"{text} must return a safeshield.System, a Shield or a shielded env, not {made!r}.")
    return (made.system, made) if isinstance(made, Shield) else (made, None)


def _needs_no_arguments(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return False
    return True


def measure_and_print(
    system: System, episodes: Sequence[Mapping[str, Any]], margin: float, discard: int, notes: list[str]
) -> MeasuredBounds:
    """Measure the bounds and print them. Their warnings follow the `notes`, and are left to the caller."""
    from safeshield import BoundsWarning
    from safeshield_agents.data import measure_bounds
    from safeshield_agents.evaluation.statistics import percent

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundsWarning)
        found = measure_bounds(system, episodes, margin=margin, discard=discard)
    rows = [
        (name, *(f"{value:.4g}" for value in (statistics.median(peaks), max(peaks), found.bounds[name])))
        for name, peaks in found.peaks.items()
        if found.bounds[name] or not name.startswith("unexplained")
    ]
    print_table((f"{found.episodes} episodes", "Median peak", "Largest", "Bound"), rows)
    typer.echo(f"Used {found.periods[0]} of {found.periods[1]} periods.")
    typer.echo(
        f"On average over recordings like this one, at most {percent(found.risk)} of further episodes break "
        f"a bound. These very bounds may do worse: up to {percent(found.risk_95)}, with 95% confidence."
    )
    return dataclasses.replace(found, warnings=notes + found.warnings)
