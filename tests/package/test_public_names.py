"""What is exported is documented, with an example that the doctests run."""

import importlib
import inspect

import pytest

MODULES = [
    "safeshield",
    "safeshield.barriers",
    "safeshield.observers",
    "safeshield.sets",
    "safeshield_agents",
    "safeshield_envs",
]


@pytest.mark.parametrize("name", MODULES)
def test_each_public_name_has_an_example(name):
    module = importlib.import_module(name)
    things = {public: getattr(module, public) for public in module.__all__}
    lacking = [
        n for n, thing in things.items() if not (inspect.ismodule(thing) or ">>>" in (thing.__doc__ or ""))
    ]
    assert not lacking
