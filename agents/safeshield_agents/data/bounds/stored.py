"""measured.json: stored bounds, from `MeasuredBounds.save` or `safeshield measure`."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from safeshield import System
from safeshield.declaration import checks
from safeshield_agents.data.bounds.channels import Bounds, channel_names
from safeshield_envs.stored import read_json

FORMAT_VERSION = 1
FILE_NAME = "measured.json"


def load_bounds(system: System, path: str | os.PathLike[str]) -> System:
    """A copy of `system` with the bounds that `found.save` or `safeshield measure` wrote for it to `path`.

    Raises a `ValueError` if they were measured for other equations, parameters or timing.

    >>> import tempfile, sympy as sp
    >>> from safeshield import sets
    >>> from safeshield_agents import measure_bounds
    >>> x, u = sp.symbols("x u")
    >>> tank = System([x], [u], [u], [x], dt=1, start=sets.Box([0], 1))
    >>> found = measure_bounds(tank, [{"states": [0, 1], "inputs": [1], "measurements": [0.25, 1]}])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     found.save(f"{folder}/tank.json")
    ...     load_bounds(tank, f"{folder}/tank.json").noise_bound.round(2).tolist()
    [0.25]
    """
    document = read_json(Path(path), f"{FILE_NAME} from `safeshield measure`", FORMAT_VERSION)
    model, bounds = document.get("model"), document.get("bounds")
    if not (isinstance(model, dict) and isinstance(bounds, dict)):
        raise ValueError(
            f'{path} has no "model" and "bounds". Give the file that `safeshield measure` wrote.'
        )
    for key, value in describe_model(system).items():
        if _same_numbers(model.get(key)) != _same_numbers(value):
            raise ValueError(
                f"{path} was measured for {key} = {model.get(key)}, and this system has {value}. "
                "Measure again."
            )
    names = channel_names(system)
    if [name.split()[0] for name in bounds] == [name.split()[0] for name in names] and {*names} - {*bounds}:
        names = list(bounds)  # Release 0.2.0 took a gain of 0.0 to move its state, and named bounds so.
    values = [checks.number(f'"{name}" in {path}', bounds.get(name), minimum=0) for name in names]
    return Bounds.split(system, checks.vector("bounds", values)).applied_to(system)


def _same_numbers(entry: Any) -> Any:
    """Equations as text, with 1.0 and 1 written alike."""
    if not isinstance(entry, list):
        return entry
    return [re.sub(r"(?<=\d)\.0+(?!\d)", "", str(text)) for text in entry]


def describe_model(system: System) -> dict[str, Any]:
    """All that the errors depend on."""
    equations = ("states", "inputs", "dynamics", "measurement", "noise_gain", "disturbance_gain", "angles")
    return {name: [str(entry) for entry in getattr(system, name)] for name in equations} | {
        "parameters": {str(s): list(v) if isinstance(v, tuple) else v for s, v in system.parameters.items()},
        "dt": system.dt,
        "delay": system.delay,
        "integrator": system.integrator,
        "sensor_delay": system.sensor_delay.tolist() if system.sensor_delay.any() else None,
    }
