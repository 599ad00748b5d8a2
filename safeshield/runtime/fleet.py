"""Many shields of one design, as the wrappers and the native batch use them. A `Shield` is a fleet of one."""

import copy
import functools
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from safeshield import sets
from safeshield.approaches.base import Plan
from safeshield.enclosures.plant import Plant
from safeshield.native import Block, Record, Routine, Table, call, items, kernel, routine, table
from safeshield.observers.base import take
from safeshield.runtime import assembly, loop, recast
from safeshield.runtime.episode import EpisodeValues
from safeshield.stages import actions
from safeshield.stages.actions import Scale
from safeshield.stages.belief import DIVERGED, RAISED, SINGULAR
from safeshield.stages.stage import Design, Nothing
from safeshield.status import Status


class BoundsWarning(UserWarning):
    """The guarantee is void for the rest of an episode: a reading broke the bounds, or the set was lost.

    >>> warnings.simplefilter("error", BoundsWarning)  # to stop at the first
    >>> warnings.resetwarnings()
    """


_OUTLIVED = (
    "The plan in hand needs no observer, so steps stay assured. But until the next reset the estimate has no "
    "guarantee, and only the channels that the plan reads can raise the alarm."
)
_BROKEN = Status.BOUNDS_BROKEN
_VOIDING = _BROKEN, Status.SET_LOST
_LOW_BYTE = 0 if sys.byteorder == "little" else 7  # Searching bytes is far quicker than a call of NumPy.
_NO_BOUND = 1e300  # the half-width of a set that has overflowed
_CAUSES = {
    SINGULAR: "The dynamics are singular somewhere in the error set, or change too fast there to be enclosed",
    DIVERGED: "The error set grew without bound",
    RAISED: "The observer raised an error in the middle of a step",
}


class _Sweep(Record):
    """A routine of the loop, to be run on some of the envs."""

    routine: int
    model: int  # addresses
    states: int
    stride: int
    work: int
    scale: int  # or 0, for a routine that takes none
    chosen: Table[bool] = table("envs")


@kernel
def _sweep(job: _Sweep) -> None:
    chosen = items(job.chosen)
    for env in range(len(chosen)):
        if chosen[env] and job.scale:
            call(job.routine, (job.model, job.states + env * job.stride, job.work, job.scale))
        elif chosen[env]:
            call(job.routine, (job.model, job.states + env * job.stride, job.work))


class Fleet:
    """`count` shields with one model. It can be copied and pickled.

    From Python, use `reset`, `observe` and `filter`. A kernel may instead write an env's `loop.Port`, and
    `call` a routine on (model.address, the env's address in `states`, a work block's address), followed for
    `filter_routine` by a `Scale`. Each thread needs a work block of its own. Then call `warn` from Python.

    Attributes:
        model, states: The blocks. `states` has a row an env, which starts with a `loop.State`.
        compiled: Whether all is machine code. If not, a kernel that calls it must be interpreted.
        ports: Each env's `loop.Port`, as a structured array.
        estimates, half_widths: Views of shape (count, states).
        broken, lost: Views of shape (count,). If either is not 0, `warn` may have something to say.
        limiting: A view of shape (count, barriers).
        masks: A view of shape (count, choices), which `allowed_routine` writes. That is None without choices.
    """

    def __init__(self, design: Design, count: int = 1, plant: Block[Plant] | None = None) -> None:
        self.design, self.plant = design, plant or assembly.build_plant(design)
        self._approach = recast.approach_for(design)
        self._parts = parts = assembly.assemble(design, self.plant, self._approach)
        self.model, self.states, self.work = parts.model, parts.state.repeat(count), parts.work
        sizes, rows = self.plant.sizes, self.states.rows
        self.reset_routine = routine(loop.reset, sizes)
        self.observe_routine = routine(loop.observe, sizes, interpret=not parts.observer.routine.compiled)
        self.filter_routine = routine(
            loop.filter_action, sizes, interpret=not parts.approach.routine.compiled
        )
        self.allowed_routine: Routine | None = None
        if sizes["choices"]:
            self.allowed_routine = routine(loop.list_allowed, sizes, not parts.approach.routine.compiled)
        self.masks = self.states.column("port", "allowed").view(bool)
        self.compiled = self.observe_routine.compiled and self.filter_routine.compiled
        self.ports, self.limiting = rows["port"], self.states.column("answer", "limiting").view(bool)
        self.estimates, self.half_widths = rows["belief"]["estimate"], rows["belief"]["half_widths"]
        self.physical = actions.physical(*np.outer([-np.inf, np.inf], np.ones(sizes["inputs"])))
        self.broken, self.lost = (rows["belief"]["audit"][name] for name in ("broken", "lost"))
        self._statuses = self.ports["verdict"]["status"][:, None].view(np.uint8)[:, _LOW_BYTE]
        self._bound: list[Block[_Sweep]] = []  # kept, since `bind` hands out their addresses
        self._warned: set[int | str] = set()
        self.reset_routine.run(self.model.address, self.states.address, 0)
        self.states.memory[1:] = self.states.memory[0]
        rows["request"]["sample"]["env"] = np.arange(count)

    def __getstate__(self) -> tuple[Any, ...]:
        objects = self._parts.observer.objects, self._parts.approach.objects
        return self.design, np.array(self.states.memory), objects, self._warned

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        design, memory, objects, warned = state
        self.__init__(design, len(memory))  # type: ignore[misc]
        # Another machine's rounding may give an approach another design. Its state then starts afresh.
        end = memory.shape[1] if memory.shape == self.states.memory.shape else self.model.first.approach.state
        self.states.memory[:, :end], self._warned = memory[:, :end], set(warned)
        self._parts.observer.objects.update({env: take(observer) for env, observer in objects[0].items()})
        self._parts.approach.objects.update(copy.deepcopy(objects[1]))

    def observer(self, env: int = 0) -> Any:
        """The observer at work in an env. Each has its own copy of one that is written in Python."""
        return self._parts.observer.objects.get(env, self.design.observer)

    def new_work(self) -> Block[Nothing]:
        """Scratch for another thread."""
        return self.work.repeat(1)

    def reset(
        self, mask: Any = True, starts: Any = None, parameters: Mapping[Any, Any] | None = None
    ) -> None:
        """Begin an episode in the envs of a boolean mask. Bad input changes nothing.

        `starts` is a set, or a list with a set or None for each of those envs. `parameters` maps a barrier's
        symbol to a number, or to one for each of those envs.
        """
        if starts is None and parameters is None:
            self._run(self.reset_routine, mask)
            return
        envs = self._chosen(mask)
        given = self._episodes.check_starts(starts, len(envs)), self._episodes.check(parameters, len(envs))
        self._run(self.reset_routine, mask)
        self._episodes.begin(envs, *given)

    def observe(
        self, readings: np.ndarray, mask: Any = True, parameters: Mapping[Any, Any] | None = None
    ) -> None:
        """Take in readings of shape (count, channels). `parameters` are those that move, as in `reset`."""
        self.move(parameters, mask)
        self.ports["reading"] = readings
        self._run(self.observe_routine, mask)
        self.warn()

    def move(self, parameters: Mapping[Any, Any] | None, mask: Any = True) -> None:
        """Give the parameters that move, just before the reading that they belong to."""
        envs = self._chosen(mask)
        if parameters is not None and (given := self._episodes.check(parameters, len(envs))):
            self._episodes.move(envs, given)

    def override(self, applied: np.ndarray, mask: Any = True) -> None:
        """Say what was really sent since the last reading, of shape (count, inputs), before the next one.

        Where that is not the latest decision, the next step rests on no earlier proof or plan.
        """
        self._episodes.override(self._chosen(mask), applied)

    def filter(self, wanted: np.ndarray, scale: Block[Scale], mask: Any = True) -> None:
        """Decide on finite actions of shape (count, inputs). The results are in `ports`."""
        if not self.states.rows["readings"][self._chosen(mask)].all():
            raise RuntimeError(NO_READING)
        self.ports["action"] = wanted
        self._run(self.filter_routine, mask, scale.address)
        self.warn()

    def allowed(self, mask: Any = True) -> np.ndarray:
        """Which choices `filter` would let through, of shape (count, choices). Other envs' rows are stale."""
        if not self.allowed_routine:
            raise ValueError("allowed() needs a System with input_choices. This one's inputs are continuous.")
        if not self.states.rows["readings"][self._chosen(mask)].all():
            raise RuntimeError(NO_READING)
        self._run(self.allowed_routine, mask)
        return self.masks.copy()

    def _chosen(self, mask: Any) -> np.ndarray:
        return np.arange(len(self.states)) if mask is True else np.flatnonzero(mask)

    def _run(self, stage: Routine, mask: Any, scale: int = 0) -> None:
        job = self._job.first
        job.routine, job.scale, items(job.chosen)[:] = stage.address, scale, mask
        self._sweep.run(self._job.address)

    def bind(self, stage: Routine, scale: int = 0) -> Callable[[], None]:
        """A function that runs a routine on every env. It passes one address, which is the quickest."""
        block = self._job.repeat(1)
        block.first.routine, block.first.scale, items(block.first.chosen)[:] = stage.address, scale, True
        self._bound.append(block)
        return functools.partial(self._sweep.run, block.address)

    @functools.cached_property
    def _job(self) -> Block[_Sweep]:
        block = Block(_Sweep, {"envs": len(self.states)})
        job = block.first
        job.model, job.work = self.model.address, self.work.address
        job.states, job.stride = self.states.address, self.states.stride
        return block

    @functools.cached_property
    def _sweep(self) -> Routine:
        return routine(_sweep, {}, interpret=not self.compiled)

    @functools.cached_property
    def _episodes(self) -> EpisodeValues:
        return EpisodeValues(self.design, self.states)

    @property
    def alarm_raised(self) -> bool:
        """Whether `warn` has told of broken bounds already."""
        return _BROKEN in self._warned

    def warn(self) -> None:
        """Say once that bounds were broken, once that a set was lost, and once that a plan outlived one."""
        statuses = self._statuses.tobytes()
        said = Status.SET_LOST in self._warned or _OUTLIVED in self._warned
        if not said and Status.SET_LOST not in statuses and np.count_nonzero(self.lost):
            self._warned.add(_OUTLIVED)
            warnings.warn(f"{self._cause(int(self.lost.argmax()))}. {_OUTLIVED}", BoundsWarning, stacklevel=4)
        for status in _VOIDING:
            if status not in self._warned and (env := statuses.find(status)) >= 0:
                self._warned.add(status)
                ending = (
                    "The shield goes on filtering. This is said once; the status reports it on every step."
                )
                cause = self._cause(env, status is Status.BOUNDS_BROKEN)
                warnings.warn(f"{cause}. {status.remedy} {ending}", BoundsWarning, stacklevel=4)

    def _cause(self, env: int, alarm: bool = False) -> str:
        system, state = self.design.system, self.states[env]
        audit, step = state.belief.audit, state.request.sample.step
        if audit.lost and not alarm:
            return f"The error set is lost at step {step}. {_CAUSES[audit.lost]}"
        if audit.channel < 0:
            return f'"{self._episodes.overspeed}" moved {audit.excess:.3g} further than its top speed allows'
        size = (
            f"is {audit.excess:.3g} beyond what they allow"
            if audit.excess
            else "conflicts with the other readings"
        )
        return (
            f"A measurement contradicts the declared bounds (noise {system.noise_bound.tolist()}, "
            f"disturbance {np.asarray(system.disturbance_bound).tolist()}, or the start set): at step "
            f"{step}, channel {audit.channel} ({system.measurement[audit.channel]}) {size}"
        )

    def error_set(self, env: int = 0) -> sets.Zonotope | sets.Ellipsoid:
        """The states that are possible as of an env's last reading."""
        system, state = self.design.system, self.states[env]
        result = _as_set(state)
        if state.belief.audit.lost and state.port.verdict.assured and (plan := self.plan(env)):
            result = sets.Box(plan.centers[0], np.minimum(plan.half_widths[0], _NO_BOUND))
        for part in (result, getattr(result, "zonotope", result)):
            part._angles = [system.states.index(angle) for angle in system.angles]
        if system.internal_states:
            result._plant_states = len(system.states) - system.internal_states
        return result

    def episode(self, env: int = 0) -> tuple[sets.Box, list[dict[Any, float]]]:
        """An env's start set, and each barrier's parameters as they were last given."""
        request = self.states[env].request
        given = zip(self.design.barriers, items(request.parameters), strict=True)
        values = [dict(zip(barrier.parameters, p.values.tolist(), strict=False)) for barrier, p in given]
        return sets.Box(request.sample.start_center, request.sample.start_widths), values

    def assures(self) -> bool:
        """Whether the approach can assure a step."""
        return self._approach.assures(self.design)

    def plan(self, env: int = 0) -> Plan | None:
        """An env's plan, if the approach keeps one."""
        stage, link = self._parts.approach, self.model.first.approach
        state = self.states[env]
        if not (state.readings and (state.request.repeated or state.request.followed)):
            return None
        own = self.states.part(stage.state.kind, stage.state.sizes, link.state)[env]
        plan = self._approach.plan(self.design, stage.model.first, own)
        if plan is None or state.request.repeated:
            return plan
        return Plan(plan.times[:-1], plan.centers[1:], plan.half_widths[1:])  # It is from the last period.


NO_READING = "There is no measurement yet. Call observe(y), or reset() on the env, first."


def _as_set(state: loop.State) -> sets.Zonotope | sets.Ellipsoid:
    belief, outer, sample = state.belief, state.belief.outer, state.request.sample
    if not state.readings:
        return sets.Box(sample.start_center, sample.start_widths)
    if not np.isfinite(belief.estimate + belief.half_widths + outer.generators.sum(axis=1)).all():
        return sets.Box(np.nan_to_num(belief.estimate), _NO_BOUND)
    if outer.ellipsoid and belief.coarse:
        return sets.Ball(belief.estimate, belief.half_widths[0])
    if outer.ellipsoid:
        return sets.Ellipsoid(belief.estimate, outer.generators[:, : len(outer.center)])
    if belief.coarse:
        return sets.Box(belief.estimate, belief.half_widths)
    if belief.nested:
        polygons = {}
        for p in items(belief.polygons):
            pair = int(p.position), int(p.rate)
            polygons[pair] = belief.estimate[list(pair)] + np.column_stack([p.x, p.y])[: p.count]
        zonotope = sets.Zonotope(outer.center, outer.generators)
        return sets.Intersection(belief.estimate, belief.half_widths, polygons, zonotope)
    offset = np.abs(belief.estimate - outer.center)
    extra = [np.diag(offset)] if offset.any() else []
    return sets.Zonotope(belief.estimate, np.hstack([outer.generators, *extra]))
