"""Arguments and options that mean the same in every subcommand."""

from __future__ import annotations

import ast
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

ENV_HELP = "double-integrator, quad or crazyflie; one of their Gymnasium ids; or module:function."

Env = Annotated[str, typer.Argument(metavar="ENV", help=ENV_HELP)]
OneApproach = Annotated[
    str | None, typer.Option(metavar="A", help="none, baseline, 1, 2 or predictive.", show_default="2")
]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Equal seeds give equal results.")]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Where the results go.", show_default="a new folder under out/"),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace results that are already in DIR.")]
Workers = Annotated[
    int | None,
    typer.Option(min=1, max=256, help="The most cores to use.", show_default="all"),
]
EnvOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--option",
        "-o",
        metavar="KEY=VALUE",
        help="An env or wrapper option, such as `observer=dekf` or `obstacles=[(0,4,1.5)]`. Repeatable.",
    ),
]


def parse_options(pairs: Iterable[str] | None) -> dict[str, Any]:
    """KEY=VALUE strings as keyword arguments. A value is a Python literal, true or false, or else text."""
    options = {}
    for pair in pairs or ():
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not (key and equals and text):
            raise ValueError(f'--option takes KEY=VALUE, such as noise_scale=2; got "{pair}".')
        options[key.replace("-", "_")] = _literal(text)
    return options


def _literal(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text
