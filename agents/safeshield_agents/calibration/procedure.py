"""The whole calibration: read the logs, set the bound, and check it on flights that did not set it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safeshield import _checks
from safeshield_agents.calibration import evidence
from safeshield_agents.calibration.columns import Alias
from safeshield_agents.calibration.reading import read_log
from safeshield_agents.calibration.residuals import residuals


@dataclass(frozen=True)
class Options:
    """The options of `safeshield calibrate`, which explains them."""

    aliases: Mapping[str, Alias]
    margin: float
    command_lag: float
    acceleration_limit: float
    positions: bool
    window: float
    seed: int

    def __post_init__(self) -> None:
        _checks.number("--margin", self.margin, minimum=1)
        _checks.number("--command-lag", self.command_lag, positive=True)
        _checks.number("--acceleration-limit", self.acceleration_limit, positive=True)
        if _checks.number("--window", self.window, minimum=0.001) > 10:
            raise ValueError(f"--window is in seconds, and at most 10; got {self.window:g}.")


class Calibration(NamedTuple):
    """The content of bounds.json. Each array has an entry an axis."""

    bound: np.ndarray
    command_lag: float
    acceleration_limit: float
    well_excited: bool
    excitation: np.ndarray
    margin: float
    largest_error: np.ndarray
    largest_error_at: list[str]
    seconds: float
    repeatability: float
    held_out_error: np.ndarray | None
    covers_held_out: bool | None
    warnings: list[str]


def measure_bound(
    logs: Sequence[Path], held_out: Sequence[Path], options: Options, advance: Callable[[int], None]
) -> Calibration:
    """The bound that `logs` support, checked on `held_out`. Calls `advance(1)` for each file."""
    for path in held_out:
        if any(path.samefile(log) for log in logs):
            raise ValueError(
                f"{path} sets the bound, so it cannot also check it. Give --check other flights."
            )
    warnings: list[str] = []

    def examine(paths: Sequence[Path]) -> evidence.Evidence:
        flights = []
        for path in paths:
            log = read_log(path, options.aliases, options.positions)
            flights.append((log, residuals(log, options.command_lag, options.window)))
            warnings.extend(evidence.log_warnings(log, options.window))
            advance(1)
        return evidence.gather(flights, options.acceleration_limit)

    seen = examine(logs)
    bound = options.margin * seen.peak
    warnings += evidence.bound_warnings(seen, bound, options.acceleration_limit)
    unseen = examine(held_out) if held_out else None
    if unseen is not None:
        warnings += evidence.excess_warnings(unseen, bound)
    return Calibration(
        bound=bound,
        command_lag=options.command_lag,
        acceleration_limit=options.acceleration_limit,
        well_excited=bool(seen.excitation.min() >= evidence.WELL_EXCITED),
        excitation=seen.excitation,
        margin=options.margin,
        largest_error=seen.peak,
        largest_error_at=seen.peak_at,
        seconds=seen.seconds,
        repeatability=evidence.repeatability(seen, options.margin, options.seed),
        held_out_error=None if unseen is None else unseen.peak,
        covers_held_out=None if unseen is None else bool((unseen.peak <= bound).all()),
        warnings=warnings,
    )
