"""`safeshield falsify`."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from safeshield_agents.cli.options import (
    ENV_HELP,
    EnvOptions,
    OneApproach,
    Out,
    Overwrite,
    Seed,
    Workers,
    parse_options,
)
from safeshield_agents.cli.terminal import progress
from safeshield_agents.evaluation.catalogue import Scenario, find_approach
from safeshield_agents.storage.files import output_folder

_ROUNDING = 1e-9  # Another processor may round differently.
_NOT_OPTIONS = {
    "approach": "use --approach",
    "noise": "the search chooses it",
    "disturbance": "the search chooses it",
    "log": "every episode would write the same file",
}


def falsify(
    env: Annotated[str | None, typer.Argument(metavar="ENV", help=ENV_HELP)] = None,
    approach: OneApproach = None,
    episodes: Annotated[
        int | None,
        typer.Option(
            min=1, max=10_000_000, help="The most to try.", show_default="20,000; 600 with no native batch"
        ),
    ] = None,
    told: Annotated[
        float,
        typer.Option(
            metavar="SHARE", help="Tell the shield only this share of the true bounds, such as 0.25."
        ),
    ] = 1.0,
    replay: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Do not search: replay this saved episode.")
    ] = None,
    option: EnvOptions = None,
    seed: Seed = 0,
    out: Out = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
) -> None:
    """Search over starts, actions, noise and disturbance for a violation, and save the worst episode.

    Example: `safeshield falsify quad --approach baseline --out out/broken`

    Then: `safeshield falsify --replay out/broken/episode.json`
    """
    if replay is not None:
        if approach or episodes or option or out or told != 1 or seed or workers or overwrite:
            raise ValueError(
                "--replay takes its settings from the file and writes nothing: drop the other options."
            )
        _replay(replay / "episode.json" if replay.is_dir() else replay, env)
        return
    if env is None:
        raise ValueError("name an env to search, as in `safeshield falsify quad`, or give --replay FILE.")
    from safeshield_agents.evaluation.falsify.outputs import FILES, write_finding
    from safeshield_agents.evaluation.falsify.search import search

    scenario = _scenario(env, approach, option, told)
    budget = episodes or (20_000 if scenario.native else 600)
    folder = output_folder(out, f"falsify-{scenario.env.slug}", FILES, overwrite)
    with progress("Episodes", budget) as advance:
        finding = search(scenario, budget, seed, workers, advance)
    write_finding(folder, finding, seed)
    tried = finding.episodes
    verdict = "Violation found" if tried.violated.any() else "No violation"
    least = scenario.env.length(tried.least_clearance.min(), 6)
    typer.echo(f"{verdict} in {len(tried.seed):,} episodes. Least clearance: {least}.")
    if tried.violated.any() and tried.claims.all():
        typer.echo(f"Unsafe steps that the shield had certified: {tried.certified_violations.sum()}.")
    if scenario.options["approach"] == "predictive":
        typer.echo(f"Assured steps: {tried.assured_steps.sum():,} of {tried.steps.sum():,}.")
    named = f"{scenario.env.name} " if scenario.env.own else ""
    typer.echo(f"Replay the worst: safeshield falsify {named}--replay {shlex.quote(str(folder / FILES[0]))}")


def _scenario(env: str, approach: str | None, option: list[str] | None, told: float) -> Scenario:
    from safeshield_agents.evaluation.falsify.scripts import dictated_batch
    from safeshield_agents.evaluation.falsify.search import understate

    options = parse_options(option)
    for name in options.keys() & _NOT_OPTIONS.keys():
        raise ValueError(f"falsify does not take the option {name}: {_NOT_OPTIONS[name]}.")
    scenario = Scenario.named(env, **options)
    chosen = find_approach(approach) if approach else scenario.usual_approach()
    scenario = scenario.with_options(approach=chosen).self_contained()
    dictated_batch(scenario, 1).close()
    return scenario if told == 1 else understate(scenario, told)


def _replay(path: Path, env: str | None) -> None:
    from safeshield_agents.evaluation.falsify.saved import SavedEpisode

    saved = SavedEpisode.load(path, env)
    trajectory = saved.replay().trajectory(0)
    least, steps = trajectory.clearance.min(), len(trajectory.actions)
    verdict = "Violation" if least < 0 else "No violation"
    typer.echo(f"{verdict} in {steps} steps. Least clearance: {saved.scenario.env.length(least, 6)}.")
    if np.array_equal(trajectory.states, saved.states):
        typer.echo("Every state equals the saved one, bit for bit.")
        return
    gap = np.abs(trajectory.states - saved.states[: steps + 1]).max()
    if steps == len(saved.actions) and gap <= _ROUNDING:
        typer.echo(f"Every state equals the saved one but for rounding, of up to {gap:.3g}.")
        return
    typer.echo(
        f"The replay differs from the saved episode ({len(saved.actions)} steps): states by up to "
        f"{gap:.3g}.\nThe file, the shield or the machine is not the same."
    )
    raise typer.Exit(1)
