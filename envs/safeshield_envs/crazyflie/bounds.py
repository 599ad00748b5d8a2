"""The measured bound on wind plus model error: its default, where that holds, and its file."""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from safeshield.declaration import checks
from safeshield_envs.crazyflie.sensors import NOISE_BOUND
from safeshield_envs.stored import read_json

FORMAT_VERSION = 1

# The default bound, and the settings under which it was measured.
DEFAULT_BOUND = (1.45, 1.45, 1.35)  # m/s², an axis
WIND_BOUND = 0.4  # m/s², Euclidean norm
ACCELERATION_LIMIT = 4.5  # m/s², an axis
COMMAND_LAG = 0.3  # s


class Settings(NamedTuple):
    """The env's options that the model error depends on."""

    wind_bound: float
    acceleration_limit: float
    command_lag: float
    motor_lag: float
    noise_bound: np.ndarray


def resolve_bounds(bounds: Any, settings: Settings) -> np.ndarray:
    """The bound for each axis, from the `bounds` option. Warns where it was not measured for `settings`."""
    if bounds is None:
        return _default(settings)
    if isinstance(bounds, str | os.PathLike):
        return _from_file(Path(bounds), settings)
    return checks.vector("bounds", bounds, 3, minimum=0)


def _default(settings: Settings) -> np.ndarray:
    beyond = {
        "motor_lag": settings.motor_lag > 0,
        "acceleration_limit": settings.acceleration_limit > ACCELERATION_LIMIT,
        "command_lag": settings.command_lag < COMMAND_LAG,
        "noise_bound": (settings.noise_bound > NOISE_BOUND).any(),
    }
    if any(beyond.values()):
        _warn(
            f"The default bound was not measured with this {' and '.join(filter(beyond.get, beyond))}",
            settings,
        )
    return np.add(DEFAULT_BOUND, max(settings.wind_bound - WIND_BOUND, 0.0))  # Wind simply adds.


def _from_file(path: Path, settings: Settings) -> np.ndarray:
    try:
        document = read_json(path, "bounds file", FORMAT_VERSION)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"bounds cannot be read: {error} (give the bounds.json that `safeshield calibrate` wrote, or a "
            "number for each axis)."
        ) from error
    bound = checks.vector(f"bound in {path}", document.get("bound"), 3, minimum=0)
    lag, limit = (
        checks.number(f"{key} in {path}", document.get(key)) for key in ("command_lag", "acceleration_limit")
    )
    if lag != settings.command_lag:
        raise ValueError(
            f"bounds: {path} was calibrated for command_lag={lag:g}, not {settings.command_lag:g}. Pass "
            f"command_lag={lag:g}, or calibrate a new log with {_command(settings)}."
        )
    if settings.acceleration_limit > limit:
        _warn(f"{path} was calibrated only for commands up to {limit:g} m/s²", settings)
    elif document.get("well_excited") is False:
        _warn(f"{path} was calibrated on gentle flight", settings)
    return bound


def _command(settings: Settings) -> str:
    """The one that calibrates for these settings."""
    flags = f" --command-lag {settings.command_lag!r}" * (settings.command_lag != COMMAND_LAG)
    if settings.acceleration_limit != ACCELERATION_LIMIT:
        flags += f" --acceleration-limit {settings.acceleration_limit!r}"
    return f"`safeshield calibrate PATH{flags}`"


def _warn(cause: str, settings: Settings) -> None:
    warnings.warn(
        f"{cause}, so `certified` may be wrong. This setting needs a new bound: record aggressive flight "
        f"with log=PATH, run {_command(settings)}, and pass the result as bounds=.",
        stacklevel=1,
    )
