"""Find a user's function from its name on the command line."""

from __future__ import annotations

import importlib
import os
import re
import sys
from collections.abc import Callable
from typing import Any

_NAME = r"[^\W\d]\w*"
_FUNCTION = re.compile(rf"{_NAME}(\.{_NAME})*:{_NAME}")


def names_a_function(text: str) -> bool:
    """Whether `text` has the form module:function."""
    return _FUNCTION.fullmatch(text) is not None


def load_function(text: str) -> Callable[..., Any]:
    """Import module:function, from the current folder or the installed packages.

    This runs the module's code, so `text` must come from the user, never from a stored result.
    """
    module_name, _, name = text.partition(":")
    if not names_a_function(text) or module_name.endswith(".py"):
        raise ValueError(
            f'"{text}" must be module:function, such as robots.cart:make_env for robots/cart.py, with no '
            "folder and no .py."
        )
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise ValueError(f"{module_name} imports {error.name}, which is not installed.") from error
        raise ValueError(
            f'there is no module "{module_name}" in this folder or among the installed packages. Run the '
            "command from the folder that holds it, or add that to PYTHONPATH."
        ) from error
    function = getattr(module, name, None)
    if not callable(function):
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", "") == module_name]
        raise ValueError(f'{module_name} has no function "{name}". It defines: {", ".join(own) or "none"}.')
    return function
