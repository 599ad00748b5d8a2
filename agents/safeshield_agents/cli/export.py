"""`safeshield export`: write a shield as C."""

from __future__ import annotations

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from safeshield_agents.cli.log_options import load_model
from safeshield_agents.cli.options import EnvOptions, OneApproach, Out, Overwrite, parse_options

if TYPE_CHECKING:
    from safeshield import Shield


def export(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SHIELD",
            help="module:function for a Shield or a shielded env; an env's name; or a run's folder.",
        ),
    ],
    name: Annotated[
        str, typer.Option(help="The start of every file's name, and of every name in C.")
    ] = "guard",
    approach: OneApproach = None,
    option: EnvOptions = None,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a shield as one C99 source file and a header, with a CMake file, an example and a self-test.

    Example: `safeshield export cart:make_shield --name guard --out out/guard`
    """
    from safeshield.export import check_target
    from safeshield_agents.storage.files import output_folder

    check_target(out, name, overwrite)
    options = parse_options(option)
    shield = _load(source, options if approach is None else {**options, "approach": approach})
    folder = shield.export(out or output_folder(None, name, ()), name=name, overwrite=overwrite)
    typer.echo(
        f"Wrote {name}.c and {name}.h to {folder}. To build them and run the self-test, in that folder:"
    )
    typer.echo("    cmake -B build && cmake --build build && ctest --test-dir build")


def _load(source: str, options: dict[str, Any]) -> Shield:
    from safeshield_agents.evaluation.catalogue import Scenario, find_approach
    from safeshield_agents.training import folder
    from safeshield_agents.training.options import RunOptions

    if "approach" in options:
        options["approach"] = find_approach(options["approach"])
    if Path(source, folder.RECORD).is_file():
        run = RunOptions(**folder.read_options(Path(source)))
        if run.approach == "none" and "approach" not in options:
            raise ValueError(
                f"The run in {source} trained behind no shield. Choose one, as with --approach 2."
            )
        scenario = run.scenario
    elif options:
        scenario = Scenario.named(source)
    else:
        _, shield = load_model(source)
        if shield is None:
            raise ValueError(f"{source} returns a System. Let it return Shield(system, barriers).")
        return shield
    with closing(scenario.with_options(**options).make()) as env:
        return env.get_wrapper_attr("shield")
