"""What a shield needs of an observer, and the stage that runs one written in plain Python."""

import copy
import weakref
from typing import Any

import numpy as np

from safeshield import sets
from safeshield.declaration.frozen import Frozen
from safeshield.enclosures.plant import Plant
from safeshield.native import Block, call, python_routine, routine
from safeshield.observers import innovation
from safeshield.observers.innovation import Innovation
from safeshield.stages.belief import RAISED, Belief, Sample
from safeshield.stages.stage import Design, Nothing, Stage
from safeshield.system import System

_IN_USE: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()


class Observer:
    """The base of every observer. To use an estimator of your own, override `reset` and `update`.

    An instance follows one plant. If another shield or env has it already, this one works on a deep copy.

    >>> class Readings(Observer):  # for a plant whose whole state is measured
    ...     guaranteed = True
    ...     def reset(self, system, start):
    ...         self.noise = system.noise_bound
    ...     def update(self, measurement, applied):
    ...         return sets.Box(measurement, self.noise)
    >>> Readings().guaranteed
    True
    """

    guaranteed: bool = False
    """Whether the error set holds the true state while the declared bounds hold. `certified` rests on it."""

    input_to_state_stable: bool = True
    """Whether the error set contracts to a size fixed by the bounds, as Approach 1 requires."""

    handles_sensor_delay: bool = False
    """Whether `update` allows for the system's `sensor_delay`: it gets each value when it arrives, and must
    return the set of the present state. A system with late channels refuses a Python observer without it."""

    def reset(self, system: System, start: sets.Box) -> None:
        """Begin an episode. The next measurement is of a state in `start`."""

    def update(self, measurement: np.ndarray, applied: np.ndarray | None) -> sets.Zonotope | sets.Ellipsoid:
        """The states that are possible now. The set's centre is the estimate.

        Args:
            measurement: Shape (channels,), with NaN for a channel that dropped out.
            applied: Shape (inputs,): what the plant got since the last measurement. None at the first.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update(measurement, applied).")

    def build(self, design: Design, plant: Block[Plant]) -> Stage:
        """The stage whose routine is (plant, model, sample, belief, state, work), and writes the last three.

        Only an observer that is written as kernels overrides this: see docs/extending.md.
        """
        objects: dict[int, Any] = {}
        check = routine(innovation.check_belief, plant.sizes)

        def observe(
            plant: Plant, model: Nothing, sample: Sample, belief: Belief, state: Nothing, work: Innovation
        ) -> None:
            env, audit = int(sample.env), belief.audit
            if env not in objects:
                objects[env] = take(self)
            lost, audit.lost = audit.lost, audit.lost or RAISED  # It stays so if the user's code raises.
            if sample.step == 0:
                objects[env].reset(design.system, sets.Box(sample.start_center, sample.start_widths))
            found = objects[env].update(sample.reading.copy(), sample.applied.copy() if sample.step else None)
            _publish(found, type(self).__name__, belief)
            audit.lost = lost
            if guaranteed:
                reading = sample.reading.copy()
                sample.reading[design.system.sensor_delay > 0] = np.nan  # These tell of an earlier set.
                call(check.address, (plant, sample, belief, work))
                sample.reading[:] = reading

        guaranteed = self.guaranteed
        stage = python_routine(observe, plant.sizes)
        return Stage(stage, work=Block(Innovation, plant.sizes), objects=objects)

    def pairs(self, system: System) -> list[tuple[int, int]]:
        """The pairs of states for which the belief has a polygon."""
        return []


def take(observer: Observer) -> Observer:
    """An observer for one plant alone: this one, or a deep copy if another plant has it."""
    own = copy.deepcopy(observer) if id(observer) in _IN_USE else observer
    _IN_USE[id(own)] = own
    return own


def _publish(found: Any, name: str, belief: Belief) -> None:
    outer = belief.outer
    size, room = outer.generators.shape
    if not isinstance(found, sets.Zonotope | sets.Ellipsoid) or len(found.center) != size:
        raise ValueError(
            f"{name}.update must return a set of {size} states, such as sets.Box(center, half_widths), "
            f"not {found!r}."
        )
    generators = found.generators
    outer.ellipsoid = isinstance(found, sets.Ellipsoid)
    if outer.ellipsoid and generators.shape[1] > size:
        generators = np.linalg.qr(generators.T).R.T
    elif generators.shape[1] > room:  # Keep the longest, and put a box around the rest.
        generators = generators[:, np.argsort(-np.linalg.norm(generators, axis=0))]
        kept, rest = np.hsplit(generators, [room - size])
        generators = np.hstack([kept, np.diag(np.abs(rest).sum(axis=1))])
    outer.generators[:] = np.pad(generators, [(0, 0), (0, room - generators.shape[1])])
    belief.estimate[:] = outer.center[:] = found.center
    belief.half_widths[:] = outer.half_widths[:] = found.half_widths


class Compiled(Frozen, Observer):
    """A built-in observer. It holds settings only, so one instance can serve many shields."""

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"
