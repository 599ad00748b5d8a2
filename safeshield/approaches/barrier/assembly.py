"""Building the stage of a barrier approach."""

from collections.abc import Callable, Iterator, Sequence
from decimal import ROUND_DOWN, Context
from typing import ClassVar

from safeshield.approaches.barrier import decay, rows, search, start, stiff
from safeshield.approaches.barrier.records import Model, State, Work
from safeshield.approaches.base import FEATURES, Approach
from safeshield.barriers import Barrier
from safeshield.enclosures import lie
from safeshield.enclosures.plant import Plant, transition_routine
from safeshield.enclosures.probe import Probe
from safeshield.native import Block, items, routine
from safeshield.qp import fallback, lifted
from safeshield.stages import actuator
from safeshield.stages.stage import Design, Stage
from safeshield.system import System


class _StiffWork(Work):
    scratch: stiff.StiffScratch  # It is the last field, so this only lengthens the record.


class BarrierApproach(Approach):
    """An approach that is told apart from the others by the offset of its rows."""

    serves = FEATURES

    offset: ClassVar[Callable[..., None] | None] = None
    """The kernel (plant, barrier, belief, request, lie, bounds, curves, margin, row), if it proves."""

    foresees: ClassVar[bool] = False
    """Whether `offset` writes `margin.reserve`, from which the next sample's margin is foreseen."""

    carries: ClassVar[bool] = False
    """Whether it also reads that margin, which must then be foreseen at every step."""

    def joint_weight(self, barrier: Barrier, dt: float) -> float:
        """The λ for which `offset` wants a bound on ψ + λ·h."""
        return 1 / dt

    def build(self, design: Design, plant: Block[Plant]) -> Stage:
        system, barriers, substeps = design.system, design.barriers, int(plant.first.substeps)
        if system.input_choices is not None and design.solver != "exact":
            raise ValueError(f'With input_choices there is no QP to solve: drop solver="{design.solver}".')
        for barrier in barriers:
            _require_barrier(system, barrier)
        in_parts = self.proves and substeps > 1
        stepped = self.proves and system.structure.discrete
        functions = [*enumerate(barriers), *(_conditions(system, barriers) if self.proves else ())]
        count = len(functions) * (substeps + 1 if in_parts else 1)
        pinned = system.input_choices is not None  # The loop then asks only about admissible choices.
        joint = 0 if pinned else len(system.input_rows[1])
        sizes = {**plant.sizes, "functions": len(functions), "slots": len(system.inputs) + 1}
        sizes |= {"input_rows": joint, "rows": count + joint}
        model = Block(Model, sizes)
        fields = model.first
        fields.robust = self.proves
        fields.scale[:] = actuator.input_scale(system)
        fields.gives_way = self.proves and bool(system.features_in_use)
        fields.pinned = pinned
        decay.write_caution(system, fields.caution)
        if joint:
            actuator.write_constraints(system, fields.input_rows)
        fields.foresees, fields.carries = self.foresees and not in_parts, self.carries and not in_parts
        for entry, (owner, barrier) in zip(items(fields.barriers), functions, strict=True):
            entry.enclose = lie.enclose_routine(system.structure, barrier, sizes).address
            entry.curves = curves.address if (curves := lie.curves_routine(barrier)) else 0
            entry.alpha = barrier.alpha if isinstance(barrier.alpha, float) else 0.0
            entry.joint_weight = (
                1 / plant.first.substep if in_parts else self.joint_weight(barrier, system.dt)
            )
            entry.owner, entry.weight = owner, barrier.weight
            entry.conditioned = barrier.conditions != (barrier.h,) and not stepped
            if barrier._detour and barrier is barriers[owner] and not pinned:
                fields.detours, (entry.detour.drive[:], entry.detour.turn[:]) = True, barrier._detour

        fields.box_first = not (self.carries or fields.detours or fields.caution.needed)
        fields.constrain = routine(stiff.constrain if in_parts else rows.constrain, sizes).address
        if in_parts:
            fields.steer = transition_routine(system.structure, sizes, any_input=True).address
        elif offset := type(self).offset:
            fields.offset = routine(offset, sizes).address
        if system.delay:
            fields.look_ahead = routine(rows.look_ahead, sizes).address
        solve = (
            lifted.choose_routine(sizes) if design.solver == "osqp" else routine(fallback.choose_input, sizes)
        )
        fields.solve = solve.address
        decide = routine(search.decide, sizes, interpret=not solve.compiled)
        work = Block(_StiffWork if in_parts else Work, sizes)
        return Stage(decide, model, Block(State, sizes), work, callees=(solve,))

    def check(self, design: Design, plant: Block[Plant]) -> None:
        probe = Probe(design.system, plant)
        for barrier in design.barriers:
            start.check_start(design.system, barrier, probe)


def _conditions(system: System, barriers: Sequence[Barrier]) -> Iterator[tuple[int, Barrier]]:
    """Each condition as a barrier that may fall to 0 within a period, with its owner's index.

    That h ≥ 0 keeps its conditions rests on the differential equation, which a simulator does not follow.
    For any other plant, only those of a combined barrier that its h is not seen to keep are needed.
    """
    for owner, barrier in enumerate(barriers):
        for condition in barrier.conditions if system.structure.discrete else barrier._unimplied:
            if condition != barrier.h:
                yield owner, barrier._guard(condition, 1 / system.dt)


def _require_barrier(system: System, barrier: Barrier) -> None:
    label, degree = f'barrier "{barrier.name}"', barrier._degree(system)
    if degree > 1:
        raise ValueError(
            f"{label} does not depend on the input (L_g h is zero: relative degree {degree}). "
            f"Wrap it in safeshield.barriers.{'braking(...) or ' if degree == 2 else ''}high_order(...), "
            'or use approach="predictive", which takes plain constraints.'
        )
    if isinstance(barrier.alpha, float) and barrier.alpha * system.dt > 1:
        most = Context(prec=4, rounding=ROUND_DOWN).create_decimal(1 / system.dt).normalize()
        raise ValueError(
            f"{label} has alpha·dt = {barrier.alpha:g} × {system.dt:g} = {barrier.alpha * system.dt:g}, "
            f"above 1: h could pass 0 within a period. Lower alpha to {most:f} or shorten dt."
        )
