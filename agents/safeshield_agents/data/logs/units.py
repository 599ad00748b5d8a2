"""The units that a column may have, and those that its heading implies."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from collections.abc import Mapping

STANDARD_GRAVITY = 9.80665  # m/s²
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
LENGTH_UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3, "in": 0.0254, "ft": 0.3048}
_ANGLE_UNITS = {"rad": 1.0, "mrad": 1e-3, "deg": math.pi / 180, "rev": 2 * math.pi}


def _per(units: Mapping[str, float], time: str, seconds: float = 1.0) -> dict[str, float]:
    return {f"{name}/{time}": size / seconds for name, size in units.items()}


ACCELERATION_UNITS = _per(LENGTH_UNITS, "s2") | {"g": STANDARD_GRAVITY, "mg": STANDARD_GRAVITY / 1000}
ANY_UNITS = {
    **TIME_UNITS,
    **LENGTH_UNITS,
    **_per(LENGTH_UNITS, "s"),
    **_per({"m": 1.0, "mm": 1e-3, "ft": 0.3048}, "min", 60),
    **{"km/h": 1 / 3.6, "mph": 0.44704, "kt": 1852 / 3600},
    **ACCELERATION_UNITS,
    **_ANGLE_UNITS,
    **_per(_ANGLE_UNITS, "s"),
    **_per(_ANGLE_UNITS, "s2"),
    "rpm": 2 * math.pi / 60,
    **dict.fromkeys(("n", "nm", "kg", "v", "a", "w", "pa", "k", "hz", "1/s"), 1.0),
    **{"mv": 1e-3, "ma": 1e-3, "mnm": 1e-3, "ncm": 1e-2, "kw": 1e3, "hpa": 1e2, "kpa": 1e3, "bar": 1e5},
}
_SPELLINGS = {
    spelling: unit
    for unit, spellings in {
        "s": "sec secs second seconds",
        "ms": "msec msecs millis millisec millisecond milliseconds",
        "us": "usec usecs micros microsec microsecond microseconds",
        "ns": "nsec nsecs nanos nanosec nanosecs nanosecond nanoseconds",
        "min": "mins minute minutes",
        "h": "hr hour hours",
        "m": "meter meters metre metres",
        "in": "inch inches",
        "ft": "feet",
        "deg": "° degree degrees",
        "rad": "radian radians",
        "m/s": "mps",
        "m/s2": "mps2 m/s/s",
        "km/h": "kmh kph kmph",
        "kt": "kts knot knots",
        "deg/s": "dps",
        "rpm": "rev/min",
    }.items()
    for spelling in spellings.split()
}
_SUFFIXES = {"mm", "cm", "km", "ft", "deg", "mrad", "rpm", "km/h", "mph", "kt", "deg/s"}
"""Units that the end of a heading can hardly mean otherwise. "ms" is not one: `v_ms` is in m/s."""


@functools.lru_cache(maxsize=4096)
def key(heading: str) -> str:
    """What is left of a heading without its letter case and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


_CRAZYFLIE_UNITS = {
    key(f"{group}.{variable}"): unit
    for groups, variables, unit in (
        ("stateEstimate", "ax ay az", "g"),
        ("stateEstimate stabilizer", "roll pitch yaw", "deg"),
        ("stateEstimateZ ctrltargetZ", "x y z", "mm"),
        ("stateEstimateZ ctrltargetZ", "vx vy vz", "mm/s"),
        ("stateEstimateZ ctrltargetZ", "ax ay az", "mm/s2"),
    )
    for group in groups.split()
    for variable in variables.split()
}
CRAZYFLIE_SENSORS = {f"acc.{axis}": "g" for axis in "xyz"} | {f"gyro.{axis}": "deg/s" for axis in "xyz"}
"""Other loggers have names like these, so they count only as the firmware spells them."""


def plain(unit: str) -> str:
    """The unit as the tables spell it: "m·s⁻²" and "meters/sec^2" are "m/s2"."""
    text = unicodedata.normalize("NFKC", unit).casefold().replace("μ", "u").replace("−", "-")
    text = re.sub(r"[\s^*·⋅]", "", text)
    text = re.sub(r"(?<=[a-z°])\.?(s|h|min)-([12])$", r"/\1\2", text).removesuffix("1" * ("-1" in text))
    text = re.sub(r"[a-z°]+", lambda word: _SPELLINGS.get(word[0], word[0]), text)
    return _SPELLINGS.get(text, text)


def factor(unit: str, units: Mapping[str, float]) -> float | None:
    """What makes numbers in `unit` SI, or None if it is not one of `units`. A number is its own factor."""
    try:
        size = float(unit)
    except ValueError:
        return units.get(plain(unit))
    return size if math.isfinite(size) and size != 0 else None


def words(heading: str) -> list[str]:
    """The words of a heading in lower case: "TimeUS" and "time_us" both have "time" and "us"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", heading))
    return re.findall(r"[^\W_]+", spaced.casefold())


def crazyflie_unit(heading: str) -> str | None:
    """The unit of a variable of the Crazyflie's firmware, whatever prefix a recorder has given it."""
    return next((unit for name, unit in _CRAZYFLIE_UNITS.items() if key(heading).endswith(name)), None)


def suffix_unit(heading: str) -> str | None:
    """The unit with which a heading such as `x_mm` or `rate_deg_s` ends."""
    parts = [word for word in words(heading)[1:] if word != "per"]
    if len(parts) > 1 and plain(parts[-2]) in _SUFFIXES and plain("/".join(parts[-2:])) in ANY_UNITS:
        return plain("/".join(parts[-2:]))
    return plain(parts[-1]) if parts and plain(parts[-1]) in _SUFFIXES else None
