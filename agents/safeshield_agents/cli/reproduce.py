"""`safeshield reproduce`."""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING, Annotated

import typer

from safeshield_agents.cli.options import Out, Overwrite, Seed, Workers
from safeshield_agents.cli.terminal import print_note, print_table, progress
from safeshield_agents.evaluation.catalogue import CRAZYFLIE, Scenario, match_name
from safeshield_agents.storage.files import output_folder

if TYPE_CHECKING:
    from safeshield_agents.evaluation.paper.example import Example

_EXAMPLES = ("double-integrator", "conservatism", "quad", "error-sets", "crazyflie")


def reproduce(
    examples: Annotated[
        list[str] | None,
        typer.Argument(metavar="[EXAMPLE]...", help=f"Any of {', '.join(_EXAMPLES)}.", show_default="all"),
    ] = None,
    episodes: Annotated[
        int | None,
        typer.Option(min=1, max=1_000_000, help="Episodes a cell.", show_default="quad 50; Crazyflie 10"),
    ] = None,
    seed: Seed = 0,
    out: Out = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
) -> None:
    """Run the paper's three examples, map which approach is less conservative, and draw error sets.

    Example: `safeshield reproduce double-integrator quad --out out/paper`
    """
    from safeshield_agents.evaluation.paper.outputs import write_examples

    names = list(dict.fromkeys(match_name("example", name, _EXAMPLES) for name in examples or _EXAMPLES))
    if not examples and find_spec("pybullet") is None:
        names.remove("crazyflie")
        typer.echo('Leaving out the Crazyflie. For it, run in a clone: pip install ".[crazyflie]"', err=True)
    if episodes and not {"quad", "crazyflie"} & set(names):
        print_note("--episodes is for the examples quad and crazyflie. The others have a fixed size.")
    if "crazyflie" in names:
        Scenario(CRAZYFLIE).make().close()  # A missing extra is named before any work is done.
    files = ["report.html", "summary.json", *(f"{name}.png" for name in names)]
    folder = output_folder(out, "reproduce", files, overwrite)
    results = {name: _run(name, seed, episodes, workers) for name in names}
    write_examples(folder, results, seed)
    for example in results.values():
        typer.echo(f"{example.title}\n{example.text}\n")
        for table in example.tables:
            print_table(table.header, table.rows, table.labels)
            typer.echo()
    typer.echo(f"Report: {folder / 'report.html'}")


def _run(name: str, seed: int, episodes: int | None, workers: int | None) -> Example:
    from safeshield_agents.evaluation.paper import (
        conservatism,
        crazyflie,
        double_integrator,
        error_sets,
        flights,
        quadrotor,
    )

    if name == "double-integrator":
        return double_integrator.reproduce()
    if name == "error-sets":
        return error_sets.reproduce(seed)
    if name == "conservatism":
        with progress("Observer rates", len(conservatism.RATES)) as advance:
            return conservatism.reproduce(advance)
    example, default = (quadrotor, 50) if name == "quad" else (crazyflie, 10)
    seeds = range(seed, seed + (episodes or default))
    with progress(f"Episodes, {name}", len(example.SETUPS) * flights.CELLS * len(seeds)) as advance:
        return example.reproduce(seeds, workers, advance)
