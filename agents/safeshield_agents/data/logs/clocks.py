"""Recognise a log's clock: by its heading, by how it rises, and when it is written as dates."""

from __future__ import annotations

import datetime
import functools
import re
from collections.abc import Sequence

import numpy as np

from safeshield_agents.data.logs.units import TIME_UNITS, key, plain, words

_DAY = 86_400.0  # s
_CLOCK_WORDS = {"t", "ts", "time", "times", "timestamp", "timestamps", "stamp", "clock", "elapsed", "epoch"}
_CLOCK_WORDS |= {"uptime", "date", "datetime", "utc", "zeit", "temps", "tiempo", "tempo", "时间", "時間"}
_QUALIFIERS = {"sim", "simulation", "unix", "ros", "header", "field", "boot", "since", "start", "system"}
_QUALIFIERS |= {"log", "rel", "relative", "abs", "absolute", "local", "current", "in", "iso", "bag"}
_COUNTERS = {"", "i", "k", "n", "no", "id", "idx", "index", "row", "step", "steps", "timestep", "unnamed0"}
_RISING_SHARE = 0.8  # of the rows; a clock may start again with each episode
_DATED = re.compile(
    r"(?:(?P<date>.*?\d.*?)[T_ ,-]\s*)??"
    r"(?:(?P<hours>\d+):)?(?P<minutes>\d+):(?P<seconds>\d\d?(?:[.,]\d+)?)\s*(?P<half>[AP]M)?\s*"
    r"(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)


def named_unit(heading: str) -> str | None:
    """The unit of time in a clock's heading, as in `time_ms`, `TimeUS` or `millis`."""
    last = "".join(words(heading)[-1:])
    glued = re.fullmatch(r"time(?:stamp)?([mun]s|[mun]?sec)", last)
    unit = plain(glued[1] if glued else last)
    return unit if unit in TIME_UNITS else None


def is_clock_name(heading: str) -> bool:
    """Whether a heading says "time", and nothing that would make it another, as `solve_time` does."""
    parts = words(heading)
    if named_unit(heading):
        if len(parts) == 1:
            return len(parts[0]) > 2 or parts[0] == "ms"  # "s" and "h" are more often symbols
        parts.pop()
    return bool(_CLOCK_WORDS & {*parts}) and {*parts} <= _CLOCK_WORDS | _QUALIFIERS


def split_stamp(headings: Sequence[str], seconds: int) -> int | None:
    """Where the nanoseconds are, if column `seconds` is the first half of a ROS stamp."""
    stem = words(headings[seconds])[:-1]
    if named_unit(headings[seconds]) != "s":
        return None
    for index, heading in enumerate(headings):
        if words(heading)[:-1] == stem and words(heading)[-1:] in (["nsec"], ["nsecs"], ["nanosec"]):
            return index
    return None


def dated_seconds(cell: str) -> float | None:
    """The seconds in a date and time, a time of day or a duration such as 01:02.5. None for other text.

    A date that does not begin with its year could be day or month first, so only its time of day counts.
    """
    found = _DATED.fullmatch(cell.strip())
    if not found:
        return None
    hours = int(found["hours"] or 0)
    minutes = int(found["minutes"])
    seconds = float(found["seconds"].replace(",", "."))
    if found["hours"] is None and (found["date"] or found["half"]):  # 09:30 of some day
        hours, minutes, seconds = minutes, int(seconds), 0.0
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].upper() == "PM")
    if found["sign"]:
        ahead = 60 * int(found["zone_hours"]) + int(found["zone_minutes"] or 0)
        minutes -= ahead if found["sign"] == "+" else -ahead
    days = _days(found["date"] or "")
    return None if days is None else days * _DAY + 3600 * hours + 60 * minutes + seconds


@functools.lru_cache(maxsize=64)
def _days(date: str) -> int | None:
    """Days since 1970, so that dates and Unix times share a clock. None for a day that does not exist."""
    if duration := re.fullmatch(r"(\d+) days?", date):
        return int(duration[1])
    parts = re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d{4})(\d\d)(\d\d)", date)
    if not parts:
        return 0
    try:
        day = datetime.date(*(int(part) for part in parts.groups() if part))
    except ValueError:
        return None
    return (day - datetime.date(1970, 1, 1)).days


def past_midnight(times: np.ndarray) -> np.ndarray:
    """Times of day, with a day added wherever they go back by nearly one."""
    known = ~np.isnan(times)
    result = times.copy()
    result[known] += _DAY * np.cumsum(np.diff(times[known], prepend=-np.inf) < 3600 - _DAY)
    return result


def steps(rows: Sequence[Sequence[str]], cell: int) -> np.ndarray:
    """The steps of one column from row to row, if it rises as a clock does. Otherwise none."""
    values = []
    for text in (row[cell] for row in rows if cell < len(row)):
        try:
            values.append(float(text.replace(",", ".")))
        except ValueError:
            values.append(dated_seconds(text))  # type: ignore[arg-type]
    numbers = np.array(values, float)
    changes = np.diff(numbers[np.isfinite(numbers)])
    moves = changes[changes != 0]
    rises = len(moves) > len(changes) / 3 and np.mean(moves > 0) >= _RISING_SHARE
    return moves[moves > 0] if rises else np.empty(0)


def counts_periods(heading: str, changes: np.ndarray, dt: float) -> bool:
    """Whether a rising column only confirms that each row is a period: it counts rows, or steps by dt."""
    sizes = [dt / TIME_UNITS[unit] for unit in ("s", "ms", "us", "ns")] + [1.0] * (key(heading) in _COUNTERS)
    return len(changes) > 0 and any(np.allclose(changes, size, rtol=0.01, atol=0) for size in sizes)
