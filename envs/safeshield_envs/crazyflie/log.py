"""The flight log's columns, and the env's writer of it."""

import os
import weakref
from pathlib import Path
from typing import TextIO

import numpy as np

from safeshield_envs.crazyflie.airframe import SUBSTEP

FORMAT_VERSION = 1

FLIGHT, TIME, VERSION = "flight", "time", "format_version"
COMMANDS = ("command_x", "command_y", "command_z")
POSITIONS = ("x", "y", "z")
ACCELERATIONS = ("acceleration_x", "acceleration_y", "acceleration_z")
COLUMNS = (FLIGHT, TIME, *COMMANDS, *POSITIONS, *ACCELERATIONS, VERSION)

_ROW = "%d" + ",%.7f" * (len(COLUMNS) - 2) + f",{FORMAT_VERSION}\n"


class LogWriter:
    """A new CSV file with one row a sub-step, and one flight an episode."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"log must be the path of a new CSV file, or None; got {path!r}.")
        self._path = Path(path)
        self._file: TextIO | None = None
        self._flight = self._rows = 0
        if self._path.exists():
            raise self._taken()

    def begin_flight(self) -> None:
        if self._file is None or self._file.closed:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            try:
                self._file = self._path.open("a" if self._flight else "x", encoding="utf-8")
            except FileExistsError:
                raise self._taken() from None
            weakref.finalize(self, self._file.close)
        if not self._flight:
            self._file.write(",".join(COLUMNS) + "\n")
        self._flight += 1
        self._rows = 0

    def write(self, trace: np.ndarray) -> None:
        """Add rows of command, position and acceleration to the current flight."""
        assert self._file is not None
        for row in trace.tolist():
            self._file.write(_ROW % (self._flight, self._rows * SUBSTEP, *row))
            self._rows += 1
        self._file.flush()  # Wrappers and scripts often end without closing their env.

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _taken(self) -> ValueError:
        return ValueError(f"log: {self._path} already exists. Give each env a new path, or remove the file.")
