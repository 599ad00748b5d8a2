"""What may differ from one episode to the next, or within one: the start set and the barriers' parameters."""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from safeshield.barriers.barrier import Own
from safeshield.declaration import checks, symbolic
from safeshield.native import Block, items, raw, routine
from safeshield.runtime import loop, news, recast
from safeshield.stages.stage import Design
from safeshield.system import SINGLE, start_set


class EpisodeValues:
    """Checks what the user gives for an episode, and writes it into the envs' states.

    Attributes:
        places: For each parameter's symbol, each (barrier, slot) that holds it.
        fixed: The symbols that the approach's design rests on.
        rules, news: The blocks of the kernels in `news.py`.
        overspeed: The name of the first barrier whose parameters outran their top speed.
    """

    def __init__(self, design: Design, states: Block[loop.State]) -> None:
        self._design, self._states = design, states
        self._table = states.column("request", "parameters")
        self.places: dict[Any, list[tuple[int, int]]] = defaultdict(list)
        groups = []  # barrier, the slots that move, the speed's
        for index, barrier in enumerate(design.barriers):
            slots = {symbol: slot for slot, symbol in enumerate(barrier.parameters)}
            for symbol, slot in slots.items():
                self.places[symbol].append((index, slot))
            groups += [(index, [slots[s] for s in group], slots[top]) for group, top in barrier._motion]
        self._by_name: dict[str, list[Any]] = {}
        for symbol in (symbol for symbol in self.places if not isinstance(symbol, Own)):
            self._by_name.setdefault(str(symbol), []).append(symbol)
        approach = recast.approach_for(design)
        self.fixed = approach.fixed_parameters(design)
        self.overspeed = ""

        sizes = {**states.sizes, "groups": len(groups)}
        self.rules, self.news = Block(news.Rules, sizes), Block(news.News, sizes)
        rules = self.rules.first
        rules.dt = design.system.dt
        rules.input_tolerance = max(approach.input_tolerance, 2 * SINGLE * design.system.structure.rounded)
        for entry, (index, members, speed) in zip(items(rules.groups), groups, strict=True):
            entry.barrier, entry.speed = index, speed
            entry.members[members] = True

    def check(self, parameters: Mapping[Any, Any] | None, count: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The values for `count` envs, of shape (count, barriers, slots), and which slots were given."""
        if parameters is None:
            return None
        if not isinstance(parameters, Mapping):
            raise ValueError(
                f"parameters must map symbols to numbers, as in {{ox: 1.0}}, not {parameters!r}."
            )
        shape = self._table["values"].shape[1:]
        values, given = np.zeros((count, *shape)), np.zeros(shape, bool)
        for key, value in parameters.items():
            symbol, *twins = self._by_name.get(key, [None]) if isinstance(key, str) else [key]
            if twins:
                raise ValueError(f"Several parameters are named {key}. Use the symbol itself as the key.")
            if symbol not in self.places:
                raise ValueError(self._unknown(key))
            if symbol in self.fixed:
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
            for index, slot in self.places[symbol]:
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
        record = self.news.first
        given = raw(record.barriers)
        given["told"] = parameters[1]
        for env, values in zip(envs.tolist(), parameters[0], strict=True):
            given["values"] = values
            self._move(self._states.address + env * self._states.stride)
            if record.refused >= 0:
                barrier = self._design.barriers[record.refused]
                moving = [str(symbol) for group, _ in barrier._motion for symbol in group]
                raise ValueError(
                    f'With a reading, barrier "{barrier.name}" takes the parameters that move, all together: '
                    f"{', '.join(moving) or 'it has none'}. Give the others to reset, or declare a top speed."
                )
            if record.outran >= 0:
                self.overspeed = self._design.barriers[record.outran].name

    def override(self, envs: np.ndarray, applied: np.ndarray) -> None:
        """Say what was really sent since the last reading, of shape (all envs, inputs)."""
        for env in envs.tolist():
            self.news.first.applied[:] = applied[env]
            self._override(self._states.address + env * self._states.stride)

    @functools.cached_property
    def _move(self) -> Callable[[int], None]:
        return self._bound(news.move)

    @functools.cached_property
    def _override(self) -> Callable[[int], None]:
        return self._bound(news.override)

    def _bound(self, kernel: Callable[..., None]) -> Callable[[int], None]:
        """A kernel of `news.py`, as a function of one state's address."""
        return functools.partial(routine(kernel, self.rules.sizes).run, self.rules.address, self.news.address)
