"""What may differ from one episode to the next, or within one: the start set and the barriers' parameters."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from safeshield import approaches
from safeshield.barriers.barrier import Own
from safeshield.declaration import checks, symbolic
from safeshield.native import Block
from safeshield.runtime import loop
from safeshield.stages.stage import Design
from safeshield.system import start_set

_FLOAT32 = 2.0**-22  # a position may have been rounded to single precision


class Episodes:
    """Checks what the user gives for an episode, and writes it into the envs' states."""

    def __init__(self, design: Design, states: Block[loop.State]) -> None:
        self._design, self._states = design, states
        self._table = states.column("request", "parameters")
        self._places: dict[Any, list[tuple[int, int]]] = defaultdict(list)  # symbol: (barrier, slot)
        self._groups: list[tuple[int, list[int], int]] = []  # barrier, the slots that move, the speed's
        for index, barrier in enumerate(design.barriers):
            slots = {symbol: slot for slot, symbol in enumerate(barrier.parameters)}
            for symbol, slot in slots.items():
                self._places[symbol].append((index, slot))
            self._groups += [(index, [slots[s] for s in group], slots[top]) for group, top in barrier._motion]
        self._by_name: dict[str, list[Any]] = {}
        for symbol in (symbol for symbol in self._places if not isinstance(symbol, Own)):
            self._by_name.setdefault(str(symbol), []).append(symbol)
        self._fixed = approaches.resolve(design.approach).fixed_parameters(design)
        self._moving = np.zeros(self._table["values"].shape[1:], bool)
        for index, slots_, _ in self._groups:
            self._moving[index, slots_] = True
        # The groups as arrays, each padded to the longest by repeating its last slot with no weight.
        longest = max((len(slots_) for _, slots_, _ in self._groups), default=0)
        self._owners, self._speeds = (np.array([group[k] for group in self._groups], int) for k in (0, 2))
        self._members = np.array([s + s[-1:] * (longest - len(s)) for _, s, _ in self._groups], int)
        self._counted = np.array([np.arange(longest) < len(s) for _, s, _ in self._groups])
        self.overspeed = ""
        """What the first parameter to outrun its top speed did."""

    def check(self, parameters: Mapping[Any, Any] | None, count: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The values for `count` envs, of shape (count, barriers, slots), and which slots were given."""
        if parameters is None:
            return None
        if not isinstance(parameters, Mapping):
            raise ValueError(
                f"parameters must map symbols to numbers, as in {{ox: 1.0}}, not {parameters!r}."
            )
        values, given = np.zeros((count, *self._moving.shape)), np.zeros_like(self._moving)
        for key, value in parameters.items():
            symbol, *twins = self._by_name.get(key, [None]) if isinstance(key, str) else [key]
            if twins:
                raise ValueError(f"Several parameters are named {key}. Use the symbol itself as the key.")
            if symbol not in self._places:
                raise ValueError(self._unknown(key))
            if symbol in self._fixed:
                raise ValueError(
                    f"{key} shapes the design of approach={self._design.approach!r}, so an episode cannot "
                    "change it. Make a new shield."
                )
            numbers = checks.array(f"parameter {key}", value)
            if numbers.shape not in ((), (count,)):
                raise ValueError(f"parameter {key} must be one number, or one an env, not {value!r}.")
            if not symbolic.has_declared_sign(symbol, numbers):
                for number in numbers.flat:
                    symbolic.parameter_value(symbol, float(number))
            for index, slot in self._places[symbol]:
                values[:, index, slot], given[index, slot] = numbers, True
        return values, given

    def _unknown(self, key: Any) -> str:
        if any(str(key) == str(symbol) for symbol in self._design.system.parameters):
            return (
                f"{key} is the system's parameter, not a barrier's. Give it a range, or use system.replace."
            )
        known = ", ".join(sorted(self._by_name)) or "none: make one with parameters={symbol: value}"
        return f"{key} is no parameter of any barrier. Those that an episode can set are {known}."

    def check_starts(self, starts: Any, count: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The centres and half-widths of one start set, or of one for each env. None keeps the system's."""
        if starts is None:
            return None
        system = self._design.system
        each = starts if isinstance(starts, list | tuple) and count == len(starts) else [starts]
        found = [start_set(system.start if start is None else start, len(system.states)) for start in each]
        return np.array([start.center for start in found]), np.array([start.half_widths for start in found])

    def begin(self, envs: np.ndarray, starts: tuple | None, parameters: tuple | None) -> None:
        """Write checked values into envs that have just been reset."""
        if starts:
            sample = self._states.rows["request"]["sample"]
            sample["start_center"][envs], sample["start_widths"][envs] = starts
        if parameters:
            values, given = parameters
            self._table["values"][envs] = np.where(given, values, self._table["values"][envs])

    def move(self, envs: np.ndarray, parameters: tuple[np.ndarray, np.ndarray]) -> None:
        """Write the coming reading's moving parameters. One that outran its top speed raises the alarm."""
        values, given = parameters
        told = given.any(axis=1)
        for index in np.flatnonzero(told & (given != self._moving).any(axis=1)):
            barrier = self._design.barriers[index]
            moving = [str(symbol) for group, _ in barrier._motion for symbol in group]
            raise ValueError(
                f'With a reading, barrier "{barrier.name}" takes the parameters that move, all together: '
                f"{', '.join(moving) or 'it has none'}. Give the others to reset, or declare a top speed."
            )
        if not told.any():
            return
        rows, table = self._states.rows, self._table[envs]
        now = rows["readings"][envs, None] * self._design.system.dt
        before, values = table["values"], np.where(given, values, table["values"])
        places = (slice(None), self._owners[:, None], self._members)
        distance = np.linalg.norm((values[places] - before[places]) * self._counted, axis=2)
        allowed = before[:, self._owners, self._speeds] * (now - table["time"][:, self._owners])
        too_far = (now > 0) & (distance > allowed + _FLOAT32 * (allowed + np.abs(values[places]).sum(axis=2)))
        audit = rows["belief"]["audit"]
        for row, group in np.argwhere(too_far):
            if not (audit["broken"][envs[row]] or audit["lost"][envs[row]]):
                audit[envs[row]] = (True, -1, distance[row, group] - allowed[row, group], 0)
                self.overspeed = self._design.barriers[self._owners[group]].name
        self._table["values"][envs], self._table["time"][envs] = values, np.where(told, now, table["time"])
