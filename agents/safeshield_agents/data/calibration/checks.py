"""Judge one log: refuse what would give a wrong bound, and warn of what it leaves unseen."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safeshield_agents.data.calibration.reduced_model import FAR_BEYOND, far_beyond
from safeshield_agents.data.calibration.residuals import SETTLING, Examined, Residuals, Settings, examine
from safeshield_agents.data.evidence import LEAST_SHARE, listed
from safeshield_agents.data.logs.flights import Flight
from safeshield_agents.data.logs.units import STANDARD_GRAVITY, key
from safeshield_envs.crazyflie.log import ACCELERATIONS, COMMANDS, VERSION

_SLOW = 0.05  # s between rows
_HOVER = 0.25  # of the limit; the most error that is plausible in a hover
WITHOUT_COMMANDS = (
    "If no commands were logged, the model's error cannot be told from the flight itself, so there is no "
    "bound for this env. `safeshield measure` and `safeshield replay` can still take all motion as "
    "disturbance, and test an observer on it: give them each input as a constant, as in --constant u=0."
)


class Log(NamedTuple):
    """The usable part of all the flights in a log."""

    path: Path
    """The file that `residuals.lines` are of."""
    residuals: Residuals
    recorded: float
    """The seconds within the time range, used or not."""


def examine_log(flights: Sequence[Flight], settings: Settings, warnings: list[str]) -> Log:
    """The residuals of a log's flights. Raises a `ValueError` if they cannot be relied on."""
    name = flights[0].name
    parts = [part for flight in flights if (part := examine(flight, settings))]
    if not parts:
        raise ValueError(f"{name}: no flight has two rows with a time, commands and measurements.")
    residuals = Residuals(*map(np.concatenate, zip(*(part.residuals for part in parts), strict=True)))
    log = Log(parts[0].measured.path, residuals, sum(part.recorded for part in parts))
    gaps = list(
        dict.fromkeys(
            gap if part.commands.path == part.measured.path else f"{stream.path}, {gap}"
            for part in parts
            for stream in (part.commands, part.measured)
            for gap in stream.gaps
        )
    )
    beyond = _beyond_limit(parts, settings.acceleration_limit)
    used, expected = residuals.durations.sum(), sum(part.expected for part in parts)
    causes = (f" The first gap is at {gaps[0]}." if gaps else "") + "".join(f" {text}" for text in beyond)
    touchdowns = _near_ground(name, parts, settings.ground_margin, residuals)
    if not used:
        raise ValueError(
            f"{name} has no stretch of flight that is long enough: the command filter takes "
            f"{SETTLING * settings.command_lag:.3g} s to settle. Record a longer log, and check the unit of "
            f"time, --start and --end.{causes} {' '.join(touchdowns)}".strip()
        )
    if used < LEAST_SHARE * expected:
        raise ValueError(
            f"{name}: only {used:.1f} s of {expected:.1f} s can be used, which is too little: the largest "
            f"error is probably in the rest. Choose a whole stretch with --start and --end.{causes}"
        )
    warnings += beyond + touchdowns
    if gaps:
        warnings.append(
            f"{name} has gaps, and {used:.1f} s of its {log.recorded:.1f} s were used: {listed(gaps, '; ')}."
        )
    if (interval := max(parts[0].commands.interval, parts[0].measured.interval)) > _SLOW:
        warnings.append(
            f"{name} has {1 / interval:.3g} rows a second, which hides shorter peaks of the error and faster "
            "changes of the command. Log at 50 Hz or more if you can."
        )
    if flights[0].has(ACCELERATIONS[0]):
        warnings += _check_gravity(flights[0], log)
    else:
        warnings.append(
            f"From the positions in {log.path}, the error is a mean over {settings.window:g} s. That hides "
            f"shorter peaks, and each millimetre of position noise adds up to "
            f"{0.016 / settings.window**2:.2g} m/s². Log accelerations if you can."
        )
    _refuse_gravity(flights[0], log)
    if not (settings.hover or flights[0].has(VERSION)):  # The env logs what it was really given.
        _refuse_uncommanded(flights[0], parts, settings.acceleration_limit)
    return log


def _refuse_uncommanded(flight: Flight, parts: Sequence[Examined], limit: float) -> None:
    """A logger writes its command variables whether or not they are in use, so constant ones are no commands.

    Under this format's own headings they are believed, if the vehicle moved no more than in a hover.
    """
    own_heading = key(flight.table_of(COMMANDS).places[COMMANDS[0]].heading).startswith("command")
    for part in parts:
        if part.uncommanded and not (own_heading and np.abs(part.residuals.errors).max() < _HOVER * limit):
            held = ", ".join(f"{value:g}" for value in np.median(part.residuals.commands, axis=0))
            raise ValueError(
                f"{part.commands.path}, line {part.commands.lines[0]} onward: the commands are {held} "
                f"throughout the flight, as when it is flown by hand or by another controller. "
                f"{WITHOUT_COMMANDS} If the vehicle really was told to hold that, give --hover."
            )


def _near_ground(name: str, parts: Sequence[Examined], margin: float, kept: Residuals) -> list[str]:
    sizes = np.abs(np.concatenate([part.near_ground for part in parts]))
    if not len(sizes):
        return []
    peak = f" Elsewhere it is at most {np.abs(kept.errors).max():.3g} m/s²." if len(kept.errors) else ""
    return [
        f"{name}: the {margin:g} s next to its time on the ground were left out, for they hold the take-off "
        f"or the touchdown. The error there reaches {sizes.max():.3g} m/s².{peak} --ground-margin sets how "
        "many seconds that is."
    ]


def _beyond_limit(parts: Sequence[Examined], limit: float) -> list[str]:
    commands = np.concatenate([part.commands.values[part.beyond_limit] for part in parts])
    if not len(commands):
        return []
    first = next(part.commands.lines[part.beyond_limit[0]] for part in parts if len(part.beyond_limit))
    dropped = np.count_nonzero(far_beyond(commands, limit))
    fate = f" The {dropped} rows above {FAR_BEYOND * limit:g} m/s² were left out." if dropped else ""
    advice = " Check their unit and --acceleration-limit." if dropped < len(commands) else ""
    return [
        f"{parts[0].commands.path} has {len(commands)} commands beyond the limit of {limit:g} m/s², from "
        f"line {first} and up to {np.abs(commands).max():.4g} m/s².{fate}{advice}"
    ]


def _refuse_gravity(flight: Flight, log: Log) -> None:
    offset = np.median(log.residuals.errors[:, 2])
    if abs(abs(offset) - STANDARD_GRAVITY) < STANDARD_GRAVITY / 4:
        place = (
            flight.table_of(ACCELERATIONS).places[ACCELERATIONS[2]] if flight.has(ACCELERATIONS[2]) else None
        )
        in_g = place is not None and (place.unit or place.implied_unit) == "g"
        raise ValueError(
            f"{log.path}, line {log.residuals.lines[0]} onward: the vertical acceleration is {offset:+.1f} "
            f"m/s² off its command, which looks like gravity{' in units of g' * in_g}. Both must be "
            "world-frame values that are 0 at hover, and a raw accelerometer is neither."
        )


def _check_gravity(flight: Flight, log: Log) -> list[str]:
    """Question a vertical acceleration of no stated unit that reads 1 at hover, as one in g does."""
    table = flight.table_of(ACCELERATIONS)
    place = table.places[ACCELERATIONS[2]]
    filtered = log.residuals.filtered[:, 2]
    measured = filtered + log.residuals.errors[:, 2]
    at_hover = np.polyfit(filtered, measured, 1)[1] if filtered.std() > 0.1 else np.median(measured)
    if place.unit or place.implied_unit or VERSION in table.columns or abs(abs(at_hover) - 1) > 0.15:
        return []
    message = (
        f'{log.path}: "{place.heading}" reads {at_hover:+.2f} at hover, which looks like gravity in units of '
        "g. Accelerations must be in the world frame and 0 at hover, which a raw accelerometer is not. If it "
        f"is in m/s² after all, say so with --column {ACCELERATIONS[2]}={place.heading}:m/s2."
    )
    if place.heading != ACCELERATIONS[2]:  # Under its own name, the format gives it a unit.
        raise ValueError(message)
    return [message]
