"""`safeshield compare`."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from safeshield_agents.cli.options import Env, EnvOptions, Out, Overwrite, Seed, Workers, parse_options
from safeshield_agents.cli.terminal import print_table, progress
from safeshield_agents.evaluation.catalogue import (
    Approach,
    Entry,
    Scenario,
    find_approach,
    find_env,
    match_name,
)
from safeshield_agents.storage.files import output_folder

if TYPE_CHECKING:
    from safeshield_agents.comparison.grid import Grid, Results

_APPROACHES = ("none", "baseline", "1", "2")
_SWEEP = (1.0, 1.25, 1.5, 2.0, 2.5, 3.0)
_VARIED = ("approach", "noise", "disturbance", "noise_scale", "disturbance_scale")


def _several(metavar: str, text: str, default: str) -> Any:
    return typer.Option(metavar=metavar, help=f"{text} Repeat it, or use commas.", show_default=default)


def compare(
    env: Env,
    approach: Annotated[
        list[str] | None, _several("A", "none, baseline, 1 or 2.", "all; for trained runs, shield on and off")
    ] = None,
    policy: Annotated[
        list[str] | None,
        _several("NAME|DIR", "random, bang-bang, rammer, goal, waypoint, or a trained run.", "those five"),
    ] = None,
    noise: Annotated[
        list[str] | None,
        _several("NAME", "The kind of noise and disturbance.", "uniform, switching, adversarial"),
    ] = None,
    scale: Annotated[
        list[str] | None, _several("X", "Apply X times the declared noise and disturbance.", "1")
    ] = None,
    sweep: Annotated[bool, typer.Option("--sweep", help="Run scales 1 to 3 and plot detection.")] = False,
    episodes: Annotated[
        int | None,
        typer.Option(min=1, max=1_000_000, help="Episodes a cell.", show_default="50; Crazyflie 5"),
    ] = None,
    gif: Annotated[bool, typer.Option("--gif", help="Film each policy's closest call.")] = False,
    option: EnvOptions = None,
    seed: Seed = 0,
    out: Out = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
) -> None:
    """Measure violations, success and interventions for approaches × policies × noises, on shared seeds.

    Example: `safeshield compare quad --approach baseline,2 --policy rammer --episodes 200`
    """
    from safeshield_agents.comparison.grid import NOISES, Grid
    from safeshield_agents.comparison.outputs import FILES, write_results
    from safeshield_agents.policies import POLICIES, make_policy

    entry, options = find_env(env), parse_options(option)
    for name in ("approach", "noise"):
        if name in options:
            raise ValueError(f"compare varies the {name} itself: use --{name} {options[name]}.")
    if "log" in options:
        raise ValueError("compare does not take the option log: every episode would write the same file.")
    names = _split(policy) or list(POLICIES)
    runs = {name: _load_run(name, entry) for name in names if name not in POLICIES and _is_path(name)}
    scenario = Scenario(entry, {**_trained_options(runs, options), **options})
    names = [name if name in runs else match_name("policy", name, POLICIES) for name in names]
    approaches = _split(approach) or (_on_and_off(runs) if runs else _APPROACHES)
    grid = Grid(
        scenario,
        approaches=list(dict.fromkeys(map(find_approach, approaches))),
        policies={name: runs[name] if name in runs else make_policy(name, scenario) for name in names},
        noises=list(dict.fromkeys(name.lower() for name in _split(noise) or NOISES)),
        scales=sorted({*map(_scale, _split(scale)), *(_SWEEP if sweep else ())}) or [1.0],
        seeds=range(seed, seed + (episodes or (50 if entry.native else 5))),
    )
    grid.check()
    gifs = {name: _gif_name(index, name) for index, name in enumerate(grid.policies, 1) if gif}
    folder = output_folder(out, f"compare-{entry.name}", [*FILES, *gifs.values()], overwrite)
    with progress("Episodes", len(grid.cells()) * len(grid.seeds)) as advance:
        results = grid.run(workers, advance)
    write_results(folder, grid, results)
    _print_results(grid, results)
    for name, file in gifs.items():
        from safeshield_agents.comparison.animation import film_closest_call

        film_closest_call(folder / file, grid, results, name)
        typer.echo(f"Film: {folder / file}")
    typer.echo(f"Report: {folder / 'report.html'}")


def _split(values: list[str] | None) -> list[str]:
    parts = (
        part for value in values or () for part in ([value] if Path(value).is_dir() else value.split(","))
    )
    return [part.strip() for part in parts]


def _scale(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise ValueError(f'--scale takes numbers of 0 or more, such as 1,1.5,2; got "{text}".')


def _is_path(name: str) -> bool:
    return Path(name).exists() or Path(name).name != name


def _load_run(folder: str, entry: Entry) -> Any:
    from safeshield_agents import load_policy

    run = load_policy(folder)
    if find_env(run.env) != entry:
        raise ValueError(
            f"{folder} was trained on {run.env}, not {entry.name}. Run: safeshield compare {run.env}"
        )
    return run


def _trained_options(runs: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The options that the runs were trained with, except those that the grid or the user sets."""
    each = [
        {key: value for key, value in run.env_options.items() if key not in (*_VARIED, *given)}
        for run in runs.values()
    ]
    disputed = sorted({key for a in each for b in each for key in a if a[key] != b.get(key)})
    if disputed:
        raise ValueError(
            f"the runs were trained with different {', '.join(disputed)}. "
            "Choose one value with --option, or compare them one at a time."
        )
    return each[0] if each else {}


def _on_and_off(runs: dict[str, Any]) -> list[Approach]:
    return ["none", *(2 if run.approach == "none" else run.approach for run in runs.values())]


def _gif_name(number: int, policy: str) -> str:
    stem = re.sub(r"[^\w-]+", "-", Path(policy).name)
    return f"{number}-{stem}.gif"


def _print_results(grid: Grid, results: Results) -> None:
    from safeshield_agents.comparison.tables import BRIEF, DETECTION, tabulate

    if len(grid.scales) > 1:
        tables = [tabulate(results, ("approach", "scale"), DETECTION)]
    else:
        tables = [tabulate(results, ("approach", "policy"), BRIEF)]
        if len(grid.policies) > 1:
            tables.append(tabulate(results, ("approach",), BRIEF))
    for table in tables:
        print_table(table.header, table.rows, table.labels)
        typer.echo()
    typer.echo("In brackets: exact 95% intervals, widened to one episode a seed where a row pools cells.")
