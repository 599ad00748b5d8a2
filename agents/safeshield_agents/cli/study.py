"""`safeshield study`: train arms × seeds from a study file, and compare them."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from safeshield_agents.cli.options import Workers
from safeshield_agents.cli.terminal import print_error, print_note, print_table, progress

if TYPE_CHECKING:
    from safeshield_agents.study.runner import Outcome
    from safeshield_agents.training.options import RunOptions


def study(
    file: Annotated[Path, typer.Argument(metavar="FILE.toml", help="The envs, arms, algorithms and seeds.")],
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Train on this Dask cluster, not on this machine.")
    ] = None,
    workers: Workers = None,
    check: Annotated[
        bool, typer.Option("--check", help="Check the file and list its arms; train nothing.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="Added to each of the file's seeds.")] = 0,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where the runs and the report go.", show_default="out/FILE"),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace another study's report in DIR. Runs are always kept.")
    ] = False,
) -> None:
    """Train every arm of a study on every seed, and compare the arms in one report.

    A rerun skips the finished runs and resumes the others. The exit status is 1 if a run failed.

    Example: `safeshield study studies/quadrotor.toml --out out/quadrotor`
    """
    from safeshield_agents.study import report, runner
    from safeshield_agents.study.plan import read_study
    from safeshield_agents.study.results import collect

    if scheduler is not None and workers is not None:
        print_note(
            "--workers is for this machine. With --scheduler, each thread of the cluster trains a run."
        )
    out = out or Path("out", file.stem)
    plan = read_study(file, seed, lambda run: runner.run_folder(out, run).exists())
    if check:
        rows = [
            (arm, runs[0].entry.shielded_id, runs[0].algo, runs[0].approach, len(runs), f"{runs[0].steps:,}")
            for arm, runs in plan.groups
        ]
        print_table(("Arm", "Env", "Algorithm", "Approach", "Seeds", "Steps"), rows, labels=4)
        return
    runner.claim(out, plan, overwrite)
    pending = runner.unfinished(plan, out)
    typer.echo(f"{len(plan.runs)} runs: {len(plan.runs) - len(pending)} finished, {len(pending)} to train.")
    errors = _follow(_start(pending, out, scheduler, workers), len(pending)) if pending else {}

    results, unreadable = collect(plan.groups, out)
    report.write(plan, results, errors | unreadable, out)
    for env, arms in report.by_env(results):
        table = report.main_table(arms)
        typer.echo(f"\n{env}, with 95% intervals")
        print_table(table.header, table.rows)
    for name, error in unreadable.items():
        print_error(f"{name}: {error}")
    typer.echo(f"Report: {out / runner.REPORT}")
    if errors or unreadable:
        print_error(f"{len(errors | unreadable)} of {len(plan.runs)} runs failed. A rerun tries them again.")
        raise typer.Exit(1)


def _start(
    runs: list[RunOptions], out: Path, scheduler: str | None, workers: int | None
) -> Generator[Outcome, None, None]:
    if scheduler is not None:
        from safeshield_agents.study.cluster import train_on_cluster

        return train_on_cluster(runs, out, scheduler)
    import safeshield_agents.training.trainer  # noqa: F401  (a missing extra is one error, not one a run)
    from safeshield_agents.study.runner import train_locally

    return train_locally(runs, out, workers)


def _follow(outcomes: Generator[Outcome, None, None], total: int) -> dict[str, str]:
    """Show the runs' progress, and return the errors by run name."""
    errors = {}
    try:
        with closing(outcomes), progress("Runs", total) as advance:
            for run, error in outcomes:
                advance(1)
                if error is not None:
                    errors[run.name] = error
                    print_error(f"{run.name} failed: {error}")
    except KeyboardInterrupt:
        typer.echo("Interrupted. The same command resumes the study.", err=True)
        raise
    return errors
