"""Running the generated routines from Python, at chosen states."""

from typing import NamedTuple

import numpy as np

from safeshield.barriers import Barrier
from safeshield.bounds import window
from safeshield.bounds.intervals import Span
from safeshield.bounds.window import Window
from safeshield.enclosures import lie
from safeshield.enclosures.lie import Lie, Parameters
from safeshield.enclosures.plant import Plant, Reach, Region, Sensing, Transition
from safeshield.native import Block, Items, Record, Routine, address, call, raw
from safeshield.system import System

_INSTANT = 1e-7  # of a period: over so short a sub-step, the transition's slope is I + time·∂f/∂x


class _Bench(Record):
    region: Region
    window: Window
    reach: Reach
    transition: Transition
    sensing: Sensing
    parameters: Parameters
    lie: Lie


class Linearisation(NamedTuple):
    """One period near a state: e⁺ = transition·e ± disturbance, and a reading is sensor·e ± noise."""

    transition: np.ndarray
    sensor: np.ndarray
    disturbance: np.ndarray
    noise: np.ndarray


class Probe:
    """Bounds and slopes of a system and its barriers, for checks and for users' questions."""

    def __init__(self, system: System, plant: Block[Plant]) -> None:
        self._system, self._block = system, plant.repeat(1)
        self._plant, self._bench = self._block.first, Block(_Bench, plant.sizes).first
        self._plant.substep = _INSTANT * system.dt
        self._regions = raw(self._bench.region.box), raw(self._bench.reach.box)
        self._routines: dict[Barrier, Routine] = {}
        self._places = [
            address(getattr(self._bench, n)) for n in ("parameters", "region", "window", "reach", "lie")
        ]

    def samples(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """A few states of the start set, each with ∂ẋ/∂x and ∂c/∂x there, under inputs near the reference."""
        system, bench, random = self._system, self._bench, np.random.default_rng(0)
        found, size = [], len(system.states)
        for spread in (0, 1, 1, 1, 1):
            offset = spread * (system.start.half_widths + 1e-3) * random.uniform(-1, 1, size)
            held = system.reference_input + random.uniform(-1, 1, len(system.inputs))
            state = system.start.center + offset
            self._place(state, np.zeros(size))
            window.close_on(np.clip(held, *system.input_limits), bench.window)
            call(
                self._plant.transition,
                (self._plant, bench.region, bench.window, bench.reach, bench.transition),
            )
            call(self._plant.sense, (self._plant, bench.region, bench.sensing))
            step, sensor = (_middles(slopes) for slopes in (bench.transition.slopes, bench.sensing.slopes))
            found.append((state, (step - np.eye(size)) / self._plant.substep, sensor))
        return found

    def linearisation(self) -> Linearisation:
        """At the centre of the start set, under the reference input."""
        bench, plant, size = self._bench, self._block.repeat(1).first, len(self._system.states)
        plant.substep = plant.dt / plant.substeps
        self._place(self._system.start.center, np.zeros(size))
        window.close_on(plant.reference_input, bench.window)
        call(plant.transition, (plant, bench.region, bench.window, bench.reach, bench.transition))
        call(plant.sense, (plant, bench.region, bench.sensing))
        step = np.linalg.matrix_power(_middles(bench.transition.slopes), int(plant.substeps))
        remainder, noise = raw(bench.transition.remainder), raw(bench.sensing.noise)["high"].copy()
        disturbance = plant.substeps * (remainder["high"] - remainder["low"]) / 2
        return Linearisation(step, _middles(bench.sensing.slopes), disturbance, noise)

    def enclose(
        self, barrier: Barrier, center: np.ndarray, widths: np.ndarray, values: np.ndarray | None = None
    ) -> Lie:
        """A barrier over a box, with its own parameters or these `values`. The next call overwrites it."""
        if barrier not in self._routines:
            self._routines[barrier] = lie.enclose_routine(self._system.structure, barrier, self._block.sizes)
        numbers = list(barrier.parameters.values()) if values is None else values
        self._bench.parameters.values[: len(numbers)] = numbers
        self._place(center, widths)
        self._routines[barrier].run(self._block.address, *self._places)
        return self._bench.lie

    def _place(self, center: np.ndarray, widths: np.ndarray) -> None:
        self._bench.region.center[:] = center
        for box in self._regions:
            box["low"], box["high"] = center - widths, center + widths


def _middles(spans: Items[Span]) -> np.ndarray:
    ends = raw(spans)
    return (ends["low"] + ends["high"]) / 2
