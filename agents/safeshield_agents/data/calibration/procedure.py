"""The whole calibration: read the logs, set the bound, and check it on flights that did not set it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safeshield.declaration import checks
from safeshield_agents.data.calibration import pooled
from safeshield_agents.data.calibration.checks import WITHOUT_COMMANDS, examine_log
from safeshield_agents.data.calibration.residuals import Settings
from safeshield_agents.data.evidence import WELL_EXCITED
from safeshield_agents.data.logs.columns import Column, Columns
from safeshield_agents.data.logs.flights import Request, TimeRange, read_flights
from safeshield_agents.data.logs.units import ACCELERATION_UNITS, LENGTH_UNITS
from safeshield_envs.crazyflie.log import ACCELERATIONS, COMMANDS, POSITIONS, TIME

_COLUMNS = {
    names[i]: Column(units, (cfclient + axis,), px4.format(i=i, axis=axis), (vector, i))
    for names, units, cfclient, px4, vector in (
        (COMMANDS, ACCELERATION_UNITS, "ctrltarget.a", "acceleration[{i}]", "command"),
        (ACCELERATIONS, ACCELERATION_UNITS, "stateEstimate.a", "a{axis}", "acceleration"),
        (POSITIONS, LENGTH_UNITS, "stateEstimate.", "{axis}", "position"),
    )
    for i, axis in enumerate(pooled.AXES)
}


@dataclass(frozen=True)
class Options:
    """The options of `safeshield calibrate`, which explains them."""

    columns: Sequence[str]
    headers: Sequence[str]
    time_range: TimeRange
    margin: float
    command_lag: float
    acceleration_limit: float
    positions: bool
    window: float
    ground_margin: float
    hover: bool
    seed: int

    def __post_init__(self) -> None:
        checks.number("--margin", self.margin, minimum=1)
        checks.number("--command-lag", self.command_lag, positive=True)
        checks.number("--acceleration-limit", self.acceleration_limit, positive=True)
        checks.number("--ground-margin", self.ground_margin, minimum=0)
        if checks.number("--window", self.window, minimum=0.001) > 10:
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
    recorded_seconds: float
    repeatability: float
    held_out_error: np.ndarray | None
    covers_held_out: bool | None
    warnings: list[str]


def measure_bound(
    logs: Sequence[Path], held_out: Sequence[Path], options: Options, advance: Callable[[int], None]
) -> Calibration:
    """The bound that `logs` support, checked on `held_out`. `advance` counts the files read."""
    for path in held_out:
        if any(path.samefile(log) for log in logs):
            raise ValueError(
                f"{path} sets the bound, so it cannot also check it. Give --check other flights."
            )
    warnings: list[str] = []
    settings = Settings(
        options.command_lag,
        options.acceleration_limit,
        options.window,
        options.time_range,
        options.ground_margin,
        options.hover,
    )

    def choose(offered: Collection[str]) -> list[str]:
        only_positions = {*POSITIONS} & {*offered} and not {*ACCELERATIONS} & {*offered}
        return [TIME, *COMMANDS, *(POSITIONS if options.positions or only_positions else ACCELERATIONS)]

    def advice(missing: str) -> str:
        needs = "A log needs time, commands, and accelerations or positions."
        return WITHOUT_COMMANDS if missing in COMMANDS else needs

    request = Request(Columns(_COLUMNS, options.columns, options.headers), choose, advice)

    def examine(paths: Sequence[Path]) -> pooled.Evidence:
        examined = []
        for flights in read_flights(paths, request, warnings):
            examined.append(examine_log(flights, settings, warnings))
            advance(len(flights[0].tables))
        return pooled.gather(examined, options.acceleration_limit)

    seen = examine(logs)
    bound = options.margin * seen.peak
    warnings += pooled.bound_warnings(seen, bound, options.acceleration_limit)
    unseen = examine(held_out) if held_out else None
    if unseen is not None:
        warnings += pooled.excess_warnings(unseen, bound)
    return Calibration(
        bound=bound,
        command_lag=options.command_lag,
        acceleration_limit=options.acceleration_limit,
        well_excited=bool(seen.excitation.min() >= WELL_EXCITED),
        excitation=seen.excitation,
        margin=options.margin,
        largest_error=seen.peak,
        largest_error_at=seen.peak_at,
        seconds=seen.seconds,
        recorded_seconds=seen.recorded_seconds,
        repeatability=pooled.repeatability(seen, options.margin, options.seed),
        held_out_error=None if unseen is None else unseen.peak,
        covers_held_out=None if unseen is None else bool((unseen.peak <= bound).all()),
        warnings=warnings,
    )
