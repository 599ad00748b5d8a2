"""`safeshield compare`."""

from __future__ import annotations

import math
import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from safeshield_agents.cli.options import Env, EnvOptions, Out, Overwrite, Seed, Workers, parse_options
from safeshield_agents.cli.terminal import print_note, print_table, progress
from safeshield_agents.evaluation.catalogue import (
    APPROACH_TITLES,
    Approach,
    Entry,
    Scenario,
    find_approach,
    find_envs,
    match_name,
)
from safeshield_agents.evaluation.imports import load_function, names_a_function
from safeshield_agents.storage.files import output_folder

if TYPE_CHECKING:
    from safeshield_agents.evaluation.compare.grid import Grid, Rests, Results

_APPROACHES: tuple[Approach, ...] = ("none", "baseline", 1, 2)
_SWEEP = (1.0, 1.25, 1.5, 2.0, 2.5, 3.0)
_VARIED = ("approach", "noise", "disturbance", "noise_scale", "disturbance_scale")


def _several(metavar: str, text: str, default: str) -> Any:
    return typer.Option(metavar=metavar, help=f"{text} Repeat it, or use commas.", show_default=default)


def compare(
    env: Env,
    approach: Annotated[
        list[str] | None,
        _several("A", "none, baseline, 1, 2 or predictive.", "the first four; for runs, shield on and off"),
    ] = None,
    policy: Annotated[
        list[str] | None,
        _several(
            "NAME|DIR", "random, bang-bang, rammer, goal, waypoint, a run, or module:function.", "those five"
        ),
    ] = None,
    noise: Annotated[
        list[str] | None,
        _several(
            "NAME",
            "uniform, switching, adversarial, gaussian or none.",
            "uniform, switching, adversarial; or your env's own",
        ),
    ] = None,
    scale: Annotated[
        list[str] | None, _several("X", "Apply X times the declared noise and disturbance.", "1")
    ] = None,
    sweep: Annotated[bool, typer.Option("--sweep", help="Run scales 1 to 3 and plot detection.")] = False,
    episodes: Annotated[
        int | None,
        typer.Option(
            min=1, max=1_000_000, help="Episodes a cell.", show_default="200; 40 with no native batch"
        ),
    ] = None,
    gif: Annotated[bool, typer.Option("--gif", help="Film each approach's closest call.")] = False,
    option: EnvOptions = None,
    seed: Seed = 0,
    out: Out = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
) -> None:
    """Measure violations, success and interventions for approaches × policies × noises, on shared seeds.

    Example: `safeshield compare quad --approach baseline,2 --policy rammer --episodes 200`
    """
    from safeshield_agents.evaluation.compare.animation import check_filming, film_closest_call
    from safeshield_agents.evaluation.compare.grid import NOISES, OWN_NOISE, Grid
    from safeshield_agents.evaluation.compare.outputs import FILES, write_results
    from safeshield_agents.policies import POLICIES, make_policy
    from safeshield_envs.policies import HOSTILE

    entries, options = find_envs(env), parse_options(option)
    for name in ("approach", "noise"):
        if name in options:
            raise ValueError(f"compare varies the {name} itself: use --{name} {options[name]}.")
    if "log" in options:
        raise ValueError("compare does not take the option log: every episode would write the same file.")
    names = _split(policy) or list(HOSTILE if entries[0].own else POLICIES)
    runs = {name: _load_run(name, entries[0]) for name in names if name not in POLICIES and _is_path(name)}
    entry = _version(entries, runs)
    scenario = Scenario(entry, {**_trained_options(runs, options), **options}).self_contained()
    given = {name: _OwnPolicy(name) for name in names if name not in runs and names_a_function(name)} | runs
    names = [name if name in given else match_name("policy", name, POLICIES) for name in names]
    approaches = _split(approach) or (_on_and_off(scenario, runs) if runs else _usual_approaches(scenario))
    noises = _split(noise) or ([OWN_NOISE] if entry.own else NOISES)
    grid = Grid(
        scenario,
        approaches=list(dict.fromkeys(map(find_approach, approaches))),
        policies={},
        noises=list(dict.fromkeys(name.lower() for name in noises)),
        scales=sorted({*map(_scale, _split(scale)), *(_SWEEP if sweep else ())}) or [1.0],
        seeds=range(0),
    )
    grid.check()
    shielded = scenario.with_options(approach=grid.approaches[-1])
    grid = grid._replace(
        policies={name: given[name] if name in given else make_policy(name, shielded) for name in names},
        seeds=range(seed, seed + (episodes or (200 if grid.native else 40))),
    )
    gifs = {name: _gif_name(index, name) for index, name in enumerate(grid.policies, 1) if gif}
    if gifs:
        check_filming(grid)
    folder = output_folder(out, f"compare-{entry.slug}", [*FILES, *gifs.values()], overwrite)
    with progress("Episodes", len(grid.cells()) * len(grid.seeds)) as advance:
        results, rests = grid.run(workers, advance), grid.rests(workers)
    write_results(folder, grid, results, rests)
    _print_results(grid, results, rests)
    for name, file in gifs.items():
        film_closest_call(folder / file, grid, results, name)
        typer.echo(f"Film: {folder / file}")
    typer.echo(f"Report: {folder / 'report.html'}")


class _OwnPolicy:
    """A user's function from one observation to one action. It pickles as its name."""

    view = None  # As a scripted policy's, its rows are given the shape of the env's actions.

    def __init__(self, name: str) -> None:
        self._name, self._act = name, load_function(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _OwnPolicy, (self._name,)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return np.array([np.ravel(self._act(observation)) for observation in observations])


def _usual_approaches(scenario: Scenario) -> list[Approach]:
    """For a user's env, those that it does not refuse."""
    if not scenario.env.own:
        return list(_APPROACHES)
    accepted, usual = [], scenario.usual_approach()
    for approach in dict.fromkeys([*_APPROACHES, usual]):
        try:
            scenario.with_options(approach=approach).make().close()
            accepted.append(approach)
        except ValueError as error:
            print_note(f"{APPROACH_TITLES[approach]} is left out: {error}")
    return accepted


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
    if run.env != entry.name:
        raise ValueError(
            f"{folder} was trained on {run.env}, not {entry.name}. Run: safeshield compare {run.env} "
            f"--policy {shlex.quote(folder)}"
        )
    return run


def _version(entries: list[Entry], runs: dict[str, Any]) -> Entry:
    """The id that the user gave; or for a short name the runs' own, and with no run the newest."""
    trained = {run.env_id for run in runs.values()}
    if len(entries) == 1:
        if trained - {entries[0].shielded_id}:
            print_note(
                f"Flying on {entries[0].shielded_id}, though trained on {' and '.join(sorted(trained))}."
            )
        return entries[0]
    if len(trained) > 1:
        raise ValueError(
            f"the runs were trained on {' and '.join(sorted(trained))}, whose observers differ. Give one of "
            "those ids as ENV, or compare them one at a time."
        )
    return next(entry for entry in entries if trained <= {entry.shielded_id})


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


def _on_and_off(scenario: Scenario, runs: dict[str, Any]) -> list[Approach]:
    trained = (run.approach for run in runs.values())
    return ["none", *(scenario.usual_approach() if approach == "none" else approach for approach in trained)]


def _gif_name(number: int, policy: str) -> str:
    stem = re.sub(r"[^\w-]+", "-", Path(policy).name)
    return f"{number}-{stem}.gif"


def _print_results(grid: Grid, results: Results, rests: Rests) -> None:
    from safeshield_agents.evaluation.compare.tables import (
        BRIEF,
        BY_POLICY,
        DETECTION,
        tabulate,
        tabulate_rests,
    )

    env, swept = grid.scenario.env, len(grid.scales) > 1
    by, columns = (("approach", "scale"), DETECTION) if swept else (("approach",), BRIEF)
    tables = [tabulate(results, by, columns, env), tabulate_rests(rests, env)]
    if not swept:
        tables.append(tabulate(results, ("approach", "policy"), BY_POLICY, env))
    typer.echo(f"Totals on {env.shielded_id}")
    for table in filter(None, tables):
        print_table(table.header, table.rows, table.labels)
        typer.echo()
    typer.echo("In brackets: exact 95% intervals, widened to one episode a seed where a row pools cells.")
