"""The `safeshield` command. Each subcommand is the function of its name in the module of its name."""

from __future__ import annotations

import os
from collections.abc import Sequence
from importlib import import_module

import typer
from gymnasium.error import DependencyNotInstalled

from safeshield_agents.cli.terminal import plain_warnings, print_error

_COMMANDS = (
    "check",
    "compare",
    "train",
    "study",
    "reproduce",
    "falsify",
    "calibrate",
    "measure",
    "replay",
    "export",
)
_EXTRA_OF_MODULE = {
    "torch": "train",
    "stable_baselines3": "train",
    "sb3_contrib": "train",
    "tensorboard": "train",
    "pybullet": "crazyflie",
    "dask": "cluster",
    "distributed": "cluster",
}


def _overview() -> None:
    """Safe reinforcement learning when the state cannot be seen."""


def _build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_overview,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in _COMMANDS:
        app.command()(getattr(import_module(f"{__name__}.{name}"), name))
    return app


def _explain(error: Exception) -> str | None:
    """The message for a failure that the user can mend, or None for a fault of ours."""
    if isinstance(error, ModuleNotFoundError):
        module = (error.name or "").partition(".")[0]
        if module not in _EXTRA_OF_MODULE:
            return None
        extra = _EXTRA_OF_MODULE[module]
        return f'this needs {module}, from the "{extra}" extra. In a clone, run: pip install ".[{extra}]"'
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) if isinstance(error, ValueError | OSError | DependencyNotInstalled) else None


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 2 for bad input. SAFESHIELD_DEBUG=1 keeps tracebacks."""
    try:
        with plain_warnings():
            _build_app()(args=arguments, prog_name="safeshield")
    except SystemExit as stop:
        return int(stop.code or 0)
    except Exception as error:
        message = _explain(error)
        if message is None or os.environ.get("SAFESHIELD_DEBUG"):
            raise
        print_error(message)
        return 2
    return 0
