"""`safeshield train`: train one agent behind the shield, then evaluate it."""

from __future__ import annotations

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from safeshield_agents.cli.options import Env, EnvOptions, Overwrite, Seed, Workers, parse_options
from safeshield_agents.cli.terminal import print_table, progress
from safeshield_agents.evaluation.catalogue import find_envs

if TYPE_CHECKING:
    from safeshield_agents.training.options import RunOptions


def train(
    env: Env,
    approach: Annotated[
        str | None,
        typer.Option(
            help="The shield during training: predictive, 2, 1, baseline or none.",
            show_default="2, if the env takes it",
        ),
    ] = None,
    algo: Annotated[
        str, typer.Option(help="ppo, ppo-lagrangian, sac or td3; for discrete actions, dqn or maskable-ppo.")
    ] = "ppo",
    steps: Annotated[
        float | None,
        typer.Option(metavar="N", help="Env steps, such as 2e6.", show_default="enough for the task"),
    ] = None,
    correction_penalty: Annotated[
        float, typer.Option(help="Reward lost for each unit by which the shield changes an action.")
    ] = 0.0,
    violation_penalty: Annotated[float, typer.Option(help="Reward lost for each unsafe step.")] = 0.0,
    episodes: Annotated[int, typer.Option(help="Evaluation episodes, with the shield on and off.")] = 200,
    hyperparameter: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="A hyperparameter, such as `gamma=0.995`. Repeatable."
        ),
    ] = None,
    option: EnvOptions = None,
    serial: Annotated[bool, typer.Option("--serial", help="The same as --workers 1.")] = False,
    seed: Seed = 0,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The run's folder.", show_default="under out/, named by the options"
        ),
    ] = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
) -> None:
    """Train an agent behind the shield, counting every violation, then evaluate it.

    If it is interrupted, the same command resumes it.

    Example: `safeshield train quad --approach 2 --algo ppo --steps 1e6 --out runs/quad`
    """
    from safeshield_agents.training import folder, trainer
    from safeshield_agents.training.options import RunOptions

    options = RunOptions(
        env=env,
        approach=approach or 2,
        algo=algo,
        steps=steps,
        seed=seed,
        correction_penalty=correction_penalty,
        violation_penalty=violation_penalty,
        evaluation_episodes=episodes,
        env_options=parse_options(option),
        hyperparameters=parse_options(hyperparameter),
    )
    if approach is None:
        options = replace(options, approach=options.scenario.usual_approach())
    options = _as_stored(options.meanings(find_envs(env)), out, overwrite)
    out = out or Path("out", options.name)
    was_finished = folder.is_finished(out) and not overwrite
    try:
        with progress("Training", options.steps) as advance:
            summary = trainer.train(
                options, out, overwrite=overwrite, serial=serial, workers=workers, advance=advance
            )
    except KeyboardInterrupt:
        again = "The same command without --overwrite" if overwrite else "The same command"
        typer.echo(f"Interrupted. {again} resumes {out} from its last checkpoint.", err=True)
        raise
    if was_finished:
        typer.echo("This run was already finished. Add --overwrite to train it again.")
    _print_summary(summary, options)
    typer.echo(f"Run: {out}")


def _as_stored(meanings: list[RunOptions], out: Path | None, overwrite: bool) -> RunOptions:
    """The meaning of the command under which its run is already stored, if it is; else the newest."""
    from safeshield_agents.training import folder

    if overwrite:
        return meanings[0]
    if out is None:
        return next(
            (each for each in meanings if Path("out", each.name, folder.RECORD).exists()), meanings[0]
        )
    stored = folder.read_options(out) if (out / folder.RECORD).is_file() else {}
    return max(meanings, key=lambda each: (asdict(each) == stored, each.env == stored.get("env")))


def _print_summary(summary: dict[str, Any], options: RunOptions) -> None:
    from safeshield_agents.evaluation.catalogue import APPROACH_TITLES
    from safeshield_agents.evaluation.statistics import Estimate, certified_share, percent

    approach = options.evaluation_approach
    typer.echo(
        f"Training: {summary['training_violations']:,} violations in {summary['training_episodes']:,} "
        f"episodes ({summary['training_steps']:,} steps)."
    )
    if approach == "predictive":
        typer.echo(
            f"Assured: {percent(summary['training_assured_rate'])} of the steps in training, and "
            f"{percent(summary['shield_on']['assured_rate'])} in evaluation."
        )
    if summary["first_return"] is not None:
        typer.echo(
            f"Return: {summary['first_return']:.1f} at first, {summary['last_return']:.1f} at the end."
        )
    evaluations = ((approach, summary["shield_on"]), ("none", summary["shield_off"]))
    rows = [
        {
            "Evaluated with": APPROACH_TITLES[shield],
            "Episodes": figures["episodes"],
            "Return": f"{figures['mean_return']:.1f}",
            "Success (95% CI)": Estimate(**figures["success_rate"]).as_percent(),
            "Violations (95% CI)": Estimate(**figures["violation_rate"]).as_percent(),
            "Correction": f"{figures['mean_correction']:.4f}",
            "Certified steps": certified_share([figures]),
        }
        for shield, figures in evaluations
    ]
    scored = options.entry.shows_success(figures["success_rate"]["value"] for _, figures in evaluations)
    header = [name for name in rows[0] if scored or not name.startswith("Success")]
    print_table(header, [[row[name] for name in header] for row in rows])
