"""Lay a design out in the records that the planner reads."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from safeshield.approaches.predictive.design import rows
from safeshield.approaches.predictive.design.constraints import Number, Shape, Side
from safeshield.approaches.predictive.design.rows import Planned
from safeshield.approaches.predictive.online import records
from safeshield.approaches.predictive.store import Refusal
from safeshield.barriers import Barrier
from safeshield.native import Block, raw
from safeshield.system import System

_FIRST_INPUT = 1e-2  # its freedom against the rest of the plan's, so that it changes only if nothing else can
_TERMINAL = 0.002  # of a room: the terminal box that a plan has for free


def lay_out(
    system: System,
    constraints: Sequence[Barrier],
    shapes: Sequence[Shape],
    groups: Sequence[Sequence[Planned]],
) -> Block[records.Model]:
    """The model, whose sizes are also those of the state and the scratch."""
    writer = _Writer(system, constraints, shapes)
    for group in groups:
        writer.add_group(group)
    return writer.finish()


class _Writer:
    def __init__(self, system: System, constraints: Sequence[Barrier], shapes: Sequence[Shape]) -> None:
        self._system, self._constraints, self._shapes = system, constraints, shapes
        self._data: list[np.ndarray] = []
        self._levels: list[float] = []
        self._tables: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._outputs: dict[tuple[float, ...], tuple[int, float, float]] = {}  # band, origin and scale
        self._slots = self._transients = self._most_rows = self._hints = 0

    def _store(self, values: Any) -> int:
        """Add numbers to `Model.data`, and return where they are."""
        self._data.append(np.asarray(values, float).ravel())
        return sum(map(len, self._data[:-1]))

    def _add(self, table: str, **fields: Any) -> None:
        self._tables[table].append(fields)

    def _count(self, table: str) -> int:
        return len(self._tables[table])

    def add_group(self, group: Sequence[Planned]) -> None:
        first_part, first_ball = self._count("parts"), self._count("balls")
        aim: list[float] = []
        freedom: list[float] = []
        first_row = 0
        for planned in group:
            first_row += self._add_part(planned, len(aim), first_row)
            system, (length, inputs) = planned.system, planned.choice.motion.lever.shape
            shapes = planned.family.path.shape[2] - length - inputs
            aim += [0.0] * (length + inputs + shapes) + [_TERMINAL, 0.0]
            ranges = system.scale[system.outputs :] / system.unit[system.size :]
            freedom += [0.0] * length + [*(_FIRST_INPUT * ranges)] + [1.0] * (shapes + 2)
        self._most_rows = max(self._most_rows, first_row)
        own = {direction for planned in group for direction in planned.system.part.directions}
        for shape in self._shapes:
            if shape.radius is not None and shape.sides[0].direction in own:
                first_side = self._count("sides")
                for side in shape.sides:
                    self._add_side(shape, side)
                radius = self._level(shape, shape.radius, 0.0)
                self._add("balls", first_side=first_side, end_side=self._count("sides"), radius=radius)
        self._add(
            "groups",
            first_part=first_part,
            end_part=self._count("parts"),
            first_ball=first_ball,
            end_ball=self._count("balls"),
            count=len(aim),
            steps=len(group[0].family.path) - 1,
            points=2 * group[0].pieces,
            aim_at=self._store([*aim, 0.0]),
            freedom_at=self._store([*freedom, 0.0]),
            first_hint=self._hints,
        )
        self._hints += len(aim) + 2

    def _add_part(self, planned: Planned, first_number: int, first_row: int) -> int:
        """Returns how many rows it has."""
        system, choice, tube, family, _ = planned
        part, bands = system.part, rows.make_bands(*planned)
        first_band, first_entry, row = self._count("bands"), self._count("entries"), 0
        for band in bands:
            self._add_band(planned, band, row)
            row += len(band.rows.steady)
        settled = tube.filtered(np.eye(system.size))
        norm, harm = (
            tube.contraction(settled),
            np.sum([band.rows.largest()[-system.size - 1 : -1] for band in bands], axis=0),
        )
        self._add_entries(planned, settled=settled, extent=norm.extents, weight=norm.weights, harm=harm)
        table, direction, steady = map(np.concatenate, zip(*(band.rows for band in bands), strict=True))
        K, length = choice.tracker.K, len(choice.motion.ahead)
        path = np.concatenate([family.path[:-1], family.rest[None]])
        gain, advance = _follower(planned)
        self._add(
            "parts",
            states=system.size,
            steered=part.steered,
            inputs=len(part.inputs),
            channels=len(part.channels),
            count=table.shape[1],
            follower=advance.shape[1],
            rows=row,
            first_entry=first_entry,
            first_band=first_band,
            end_band=self._count("bands"),
            first_number=first_number,
            first_row=first_row,
            first_transient=self._transients,
            slot=self._slots,
            table_at=self._store(table.T),
            steady_at=self._store(steady),
            spread_at=self._store(np.abs(direction).T),
            direction_at=self._store(direction / system.unit[: system.size]),
            filtered_at=self._store(np.hstack([rows.filtered_reach(band, tube, settled) for band in bands])),
            rate=norm.rate,
            swell=norm.swell,
            feed_at=self._store((path[:, length:] - K @ path[:, :length]).transpose(0, 2, 1)),
            gain_at=self._store(gain.T),
            advance_at=self._store(advance.T),
            preview_at=self._store(_preview(planned)),
        )
        self._slots += table.shape[1] + system.size + advance.shape[1]
        self._transients += system.size**2
        return row

    def _add_band(self, planned: Planned, band: rows.Band, first_row: int) -> None:
        system, k = planned.system, band.quantity
        output, first_face = 0 <= k < system.outputs, self._count("sides")
        if output:
            direction = system.part.directions[k]
            self._outputs[direction] = (
                self._count("bands"),
                system.rows[k] @ planned.choice.origin,
                system.scale[k],
            )
            for shape in self._shapes:
                if shape.radius is None and shape.sides[0].direction == direction:
                    self._add_side(shape, shape.sides[0])
        free = output and k not in system.curved  # Only its faces bound it, and an episode may move those.
        self._add(
            "bands",
            part=self._count("parts"),
            first_row=first_row,
            rows=len(band.rows.steady),
            low=-np.inf if free else band.low,
            high=np.inf if free else band.high,
            slack_at=self._store(band.slack),
            widest_at=self._store(band.rows.largest()[-system.size - 1 :]),
            first_face=first_face,
            end_face=self._count("sides"),
            path=k >= 0,
            output=output,
        )

    def _add_entries(self, planned: Planned, **of_states: np.ndarray) -> None:
        system = planned.system
        size, origin, unit = system.size, planned.choice.origin, system.unit
        for i, index in enumerate(system.part.states):
            own = {field: values[i] for field, values in of_states.items()}
            self._add("entries", index=index, origin=origin[i], unit=unit[i], wraps=i in system.angles, **own)
        limits = rows.first_limits(system, planned.choice).T
        for i, (index, (low, high)) in enumerate(zip(system.part.inputs, limits, strict=True), size):
            self._add("entries", index=index, origin=origin[i], unit=unit[i], low=low, high=high)
        for j, index in enumerate(system.part.channels):
            expected = self._store(_expected(planned)[j])
            self._add("entries", index=index, wraps=j in system.wrapped, expected_at=expected)

    def _add_side(self, shape: Shape, side: Side) -> None:
        band, origin, scale = self._outputs[side.direction]
        level = self._level(shape, side.offset, side.factor * origin)
        self._add("sides", band=band, level=level, gain=side.factor * scale, constraint=shape.constraint)

    def _level(self, shape: Shape, number: Number, shift: float) -> int:
        """A slope of NaN leaves no plan if an episode changes a parameter that the design rests on."""
        for symbol, slope in (number.slopes | dict.fromkeys(shape.fixed, np.nan)).items():
            values = self._constraints[shape.constraint].parameters
            place = {"constraint": shape.constraint, "slot": list(values).index(symbol)}
            self._add("terms", level=len(self._levels), declared=values[symbol], slope=slope, **place)
        self._levels.append(number.value + shift)
        return len(self._levels) - 1

    def finish(self) -> Block[records.Model]:
        levels_at, data, system = self._store(self._levels), np.concatenate(self._data), self._system
        if not np.isfinite(data).all():
            raise Refusal("The predictive shield's tables overflow. Rescale the model, or shorten dt.")
        numbers = 1 + max(group["count"] for group in self._tables["groups"])
        cuts, delay = 3 * numbers + 48, system.delay
        names = ("groups", "parts", "entries", "bands", "sides", "balls", "terms")
        sizes = {f"plan_{name}": self._count(name) for name in names} | {
            "plan_data": len(data),
            "plan_slots": self._slots,
            "plan_transients": self._transients,
            "plan_hints": self._hints,
            "plan_rows": self._most_rows,
            "plan_levels": len(self._levels),
            "plan_numbers": numbers,
            "plan_square": numbers**2,
            "plan_cuts": cuts,
            "plan_cut_entries": cuts * numbers,
            "plan_in_flight": delay * len(system.inputs),
            "barriers": len(self._constraints),
            "states": len(system.states),
            "inputs": len(system.inputs),
            "channels": len(system.measurement),
        }
        block = Block(records.Model, sizes)
        model = block.first
        model.delay, model.levels_at, raw(model.data)[:] = delay, levels_at, data
        for name in names:
            stored = raw(getattr(model, name))
            for place, fields in enumerate(self._tables[name]):
                for field, value in fields.items():
                    stored[field][place] = value
        return block


def _preview(planned: Planned) -> np.ndarray:
    """For each step and steered state, weights on (the plan's numbers, the error's half-widths, 1)."""
    states = np.eye(planned.system.part.steered, planned.family.path.shape[1])
    paths = rows.follow(states, planned.family, planned.tube)
    return np.stack([np.column_stack([p.table, np.abs(p.direction), p.steady]) for p in paths], axis=1)


def _expected(planned: Planned) -> np.ndarray:
    """The matrix that takes `Part.follower` to the readings that the tracker expects."""
    model, motion = planned.choice[:2]
    unused = np.zeros((len(model.C), model.delay * model.B.shape[1] + len(model.C)))
    constant = model.C @ motion.spread @ model.drift + model.bias
    return np.column_stack([model.C @ motion.F, model.C @ motion.G, unused, constant])


def _follower(planned: Planned) -> tuple[np.ndarray, np.ndarray]:
    """The tracker's gain on its own state, and the matrix that takes `Part.follower` to its next state."""
    model, motion, tracker = planned.choice[:3]
    (size, inputs), steered = model.B.shape, model.steered
    flying = model.delay * inputs
    gain = np.hstack([tracker.K[:, :steered], np.zeros((inputs, size - steered)), tracker.K[:, steered:]])
    kept = np.eye(size) - tracker.L @ model.C
    advance = np.eye(size + flying, size + flying + inputs + len(model.C) + 1, inputs)
    advance[:size] = 0
    advance[:size, : size + inputs] = kept @ np.hstack([motion.F, motion.G])
    advance[:size, size + flying + inputs : -1] = tracker.L
    advance[:size, -1] = kept @ motion.spread @ model.drift - tracker.L @ model.bias
    return gain, advance
