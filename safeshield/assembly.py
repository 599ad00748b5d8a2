"""Building a shield's record: its numbers, and the addresses of the routines for its design."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np

from safeshield import approaches, memory
from safeshield._native import address_of, allocate, compile_routine
from safeshield.barriers import Barrier
from safeshield.bounds import dynamics, lie
from safeshield.observers import Observer
from safeshield.qp import lifted
from safeshield.system import System

_ROOM = 16  # Parameter arrays come in multiples of this, so that similar systems share compiled code.


def sizes(system: System, barriers: Sequence[Barrier]) -> memory.Sizes:
    """The sizes of the record for this design."""
    counts = len(system._constants), max(1, *(len(barrier.parameters) for barrier in barriers))
    rounded = (-(-count // _ROOM) * _ROOM for count in counts)
    return memory.Sizes(len(system.states), len(system.inputs), len(system.measurement), *rounded)


def fill(system: System, barriers: Sequence[Barrier], approach: Any, observer: Observer) -> np.ndarray:
    """A new record, with all but the addresses."""
    records = allocate(memory.layout(sizes(system, barriers), len(barriers)))
    shield = records[0]
    plant, (low, high) = shield["plant"], system.input_limits
    plant["dt"], plant["reference"] = system.dt, system.reference_input
    plant["constants"][: len(system._constants)] = list(system._constants.values())
    plant["limits"]["low"], plant["limits"]["high"] = low, high
    plant["start_center"], plant["start_widths"] = system.start.center, system.start.half_widths
    shield["qp"]["scale"] = np.where(np.isfinite(high - low), high - low, 1.0)
    shield["observer"]["guaranteed"] = observer.guaranteed
    observer._configure(shield["observer"], system, approach)
    shield["robust"], shield["count"] = approach in approaches.ROBUST, len(barriers)
    for entry, barrier in zip(shield["barriers"], barriers, strict=True):
        entry["alpha"] = barrier.alpha if isinstance(barrier.alpha, float) else 0.0
        entry["weight"], entry["conditioned"] = barrier.weight, barrier.conditions != (barrier.h,)
        entry["parameters"][: len(barrier.parameters)] = list(barrier.parameters.values())
    return records


def link(
    records: np.ndarray,
    system: System,
    barriers: Sequence[Barrier],
    approach: Any,
    observer: Observer,
    solver: str,
) -> None:
    """Compile or load the routines, and store their addresses."""
    shield, layout = records[0], memory.layout(sizes(system, barriers))
    for name, address in dynamics.routines(system, layout).items():
        shield["plant"][name] = address
    shield["observer"]["update"] = compile_routine(
        observer._update, layout, label=f"the {type(observer).__name__} observer"
    ).address
    rows = approaches.ROWS[approach]
    shield["rows"] = compile_routine(rows, layout, label=f"approach {approach}").address if rows else 0
    if solver == "osqp":
        shield["qp"]["solve"] = ctypes.cast(lifted.routine(records.dtype), ctypes.c_void_p).value
    for entry, barrier in zip(shield["barriers"], barriers, strict=True):
        for name, address in lie.routines(system, barrier, layout).items():
            entry[name] = address


class Probe:
    """Runs a shield's generated routines on a copy of its record, at chosen states."""

    def __init__(self, records: np.ndarray) -> None:
        self._records = records.copy()
        self._shield = self._records[0]
        self._shield["hold"]["reference"] = self._shield["plant"]["reference"]

    def linearise(self, state: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of the next state and of the measurement."""
        shield = self._place(state, np.zeros_like(state))
        shield["input"] = held
        for name in ("transition", "sense"):
            _ONE(int(shield["plant"][name]))(address_of(self._records))
        return shield["motion"]["slopes"]["low"].copy(), shield["sensor"]["slopes"]["low"].copy()

    def enclose(self, index: int, center: np.ndarray, widths: np.ndarray) -> tuple[float, float]:
        """Lower bounds over a box on one barrier's conditions and on its h."""
        shield = self._place(center, widths)
        entry = shield["barriers"][index:]
        _TWO(int(entry["enclose"][0]))(address_of(self._records), address_of(entry))
        return float(shield["lie"]["condition"]["low"]), float(shield["lie"]["h_range"]["low"])

    def _place(self, center: np.ndarray, widths: np.ndarray) -> Any:
        shield = self._shield
        shield["belief"]["estimate"] = center
        for box in (shield["belief"]["box"], shield["hold"]["reach"]):
            box["low"], box["high"] = center - widths, center + widths
        return shield


_ONE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_TWO = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
