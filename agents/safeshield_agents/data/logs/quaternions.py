"""Angles from the four columns of a quaternion."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from safeshield_agents.data.logs.units import key

ANGLES = ("yaw", "pitch", "roll")


def named(headings: Sequence[str]) -> dict[str, list[str]]:
    """The quaternions in a header: what `--column` calls each, and its four headings."""
    by_key = {key(heading): heading for heading in headings}
    found = {}
    for heading in headings:
        stem = key(heading)[:-1]
        numbered = re.search(r"(^|[\W_])(q|quat|quaternion|orientation)[\W_]*\d\W*$", heading, re.IGNORECASE)
        for endings in ("wxyz", "0123", "1234") if numbered else ("wxyz",):
            parts = [by_key.get(stem + ending, "") for ending in endings]
            if parts[0] == heading and all(parts):
                prefix = re.sub(r"[\W_]*[wW]\W*$", "", heading) if endings == "wxyz" else ""
                found[prefix or ",".join(parts)] = parts
    return found


def parts_of(text: str) -> list[str]:
    """The headings of w, x, y and z, from their common beginning or from a list of four.

    A list has w first, unless the headings end in those letters.
    """
    parts = [part.strip() for part in text.split(",")]
    if len(parts) != 4:
        return [text + letter for letter in "wxyz"]
    if sorted(key(part)[-1:] for part in parts) == list("wxyz"):
        return sorted(parts, key=lambda part: key(part)[-1])
    return parts


def angle(name: str, quaternions: np.ndarray) -> np.ndarray:
    """The yaw, pitch or roll (about z, then y, then x) of rows of w, x, y, z, with no jumps of a turn."""
    from scipy.spatial.transform import Rotation  # slow to import

    known = np.linalg.norm(quaternions, axis=1) > 0  # False for NaN too
    result = np.full(len(quaternions), np.nan)
    if known.any():
        rotations = Rotation.from_quat(np.roll(quaternions[known], -1, axis=1))
        result[known] = np.unwrap(rotations.as_euler("ZYX")[:, ANGLES.index(name)])
    return result
