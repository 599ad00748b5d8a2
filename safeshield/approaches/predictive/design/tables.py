"""Lay a design out in the records of `online.model`, which say what each table is."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from safeshield.approaches.predictive import refusals
from safeshield.approaches.predictive.design import rounding, rows, signals
from safeshield.approaches.predictive.design.constraints import Number, Shape, Side
from safeshield.approaches.predictive.design.rows import GROWTH_VARIABLES, Planned
from safeshield.approaches.predictive.design.subsystem import SINGLE
from safeshield.approaches.predictive.online.checker.check import FIRST_STRETCH
from safeshield.approaches.predictive.online.model import Model
from safeshield.approaches.predictive.store import Refusal
from safeshield.barriers import Barrier
from safeshield.native import Block, Record, Table, items, raw
from safeshield.system import System

_FIRST_INPUT_SCALE = 1e-2  # against the shape's 1, so that the input changes only if nothing else can
_FREE_TERMINAL_BOX = 0.002  # of a room: the σ that a plan has at no cost
_CUTS_PER_VARIABLE = 3  # room for cuts: one can be active for each variable, and the rest wait
_SPARE_CUTS = 48


class _Item(NamedTuple):
    """One record of a table: the values of its fields, and the sizes of its own tables."""

    fields: dict[str, Any]
    sizes: dict[str, Any]


def lay_out(
    system: System,
    constraints: Sequence[Barrier],
    shapes: Sequence[Shape],
    groups: Sequence[Sequence[Planned]],
) -> Block[Model]:
    """The model, whose sizes are also those of the state and the scratch."""
    levels = _Levels(constraints)
    laid = [_group(group, shapes, levels) for group in groups]
    sizes = {
        "groups": [group.sizes for group in laid],
        "parameters": len(levels.sources),
        "queue_length": system.delay,
        "barriers": len(constraints),
        "states": len(system.states),
        "inputs": len(system.inputs),
        "channels": len(system.measurement),
    }
    block = Block(Model, sizes)
    _fill(block.first, {"groups": [group.fields for group in laid], "parameters": levels.sources})
    _write_domain([planned for group in groups for planned in group], block.first)
    return block


def _write_domain(parts: Sequence[Planned], model: Model) -> None:
    low, high = items(model.domain_low), items(model.domain_high)
    low[:], high[:] = -np.inf, np.inf
    for system, choice, *_ in parts:
        model.domain_costs_range |= bool(refusals.lost_range(system, choice))
        for k, i in system.curved.items():
            if k < system.outputs and choice.low[k] > system.low[k]:
                low[system.part.states[i]] = choice.low[k]
            if k < system.outputs and choice.high[k] < system.high[k]:
                high[system.part.states[i]] = choice.high[k]


def _fill(record: Record, fields: dict[str, Any]) -> None:
    """Write nested values into a record. Each array must have the shape that the record declares."""
    for name, value in fields.items():
        target = getattr(record, name)
        if isinstance(target, Record):
            _fill(target, value)
        elif isinstance(value, list):
            for item, own in zip(items(target), value, strict=True):
                _fill(item, own)
        elif isinstance(target, Table):
            assert raw(target).shape == value.shape, name
            if not np.isfinite(value).all():
                raise Refusal("The predictive shield's tables overflow. Rescale the model, or shorten dt.")
            raw(target)[...] = value
        else:
            setattr(record, name, value)


class _Levels:
    """Writes the numbers that an episode may move, and lists the parameters that move them."""

    def __init__(self, constraints: Sequence[Barrier]) -> None:
        self._constraints = constraints
        self.sources: list[dict[str, int]] = []

    def level(self, shape: Shape, number: Number, shift: float = 0.0) -> dict[str, Any]:
        values = self._constraints[shape.constraint].parameters
        terms = []
        for symbol, slope in (number.slopes | dict.fromkeys(shape.fixed, np.nan)).items():
            terms.append({"parameter": len(self.sources), "declared": values[symbol], "slope": slope})
            self.sources.append({"constraint": shape.constraint, "position": list(values).index(symbol)})
        return {"declared": number.value + shift, "terms": terms}


class _Output(NamedTuple):
    """An output's band, whose rows are (the output − origin)/scale."""

    band: int
    origin: float
    scale: float


def _group(group: Sequence[Planned], shapes: Sequence[Shape], levels: _Levels) -> _Item:
    parts: list[_Item] = []
    bands: list[_Item] = []
    outputs: dict[tuple[float, ...], _Output] = {}
    on_balls = {side.direction for shape in shapes if shape.radius for side in shape.sides}
    for planned in group:
        system = planned.system
        own_bands = rows.make_bands(*planned)
        settled = planned.tube.filtered(np.eye(len(planned.choice.motion.seen.F)))
        for band in own_bands:
            faces: list[_Item] = []
            direction = system.part.directions[band.quantity] if band.is_output else None
            if direction is not None:
                origin = system.rows[band.quantity] @ planned.choice.origin
                outputs[direction] = _Output(len(bands), origin, system.scale[band.quantity])
                walls = [s for s in shapes if s.radius is None and s.sides[0].direction == direction]
                faces = [_side(wall, wall.sides[0], outputs, levels) for wall in walls]
            bands.append(
                _band(planned, len(parts), band, settled[: system.size], faces, direction in on_balls)
            )
        parts.append(_part(planned, own_bands, settled, sum(part.sizes["variables"] for part in parts)))
    balls = [_ball(s, outputs, levels) for s in shapes if s.radius and s.sides[0].direction in outputs]
    cost = _cost(group)
    count = len(cost["scale"])
    stretches = sum(math.ceil(math.log2(1 + band.sizes["rows"] / FIRST_STRETCH)) for band in bands)
    tables = {"parts": parts, "bands": bands, "balls": balls}
    fields = {name: [item.fields for item in table] for name, table in tables.items()} | {
        "cost": cost,
        "horizon": len(group[0].family.path) - 1,
        "delay": group[0].system.delay,
        "rows_per_period": 2 * group[0].pieces,
    }
    sizes = {name: [item.sizes for item in table] for name, table in tables.items()} | {
        "group_variables": count,
        "unknowns": count + 1,  # with the relaxation
        "cuts": _CUTS_PER_VARIABLE * (count + 1) + _SPARE_CUTS,
        "warm_cuts": count + 2,  # the active ones, and one that blocks
        "most_violations": stretches + len(balls),
        "most_sides": max((len(ball.fields["sides"]) for ball in balls), default=0),
    }
    return _Item(fields, sizes)


def _cost(group: Sequence[Planned]) -> dict[str, np.ndarray]:
    """For each part's variables in turn: Z₀ is held, U₀ is dear to change, and the rest are cheap."""
    targets, scales, is_first_input = [], [], []
    for system, choice, _, family, _ in group:
        length, inputs = choice.motion.lever.shape
        path_variables = family.path.shape[2]
        place = np.arange(path_variables + GROWTH_VARIABLES)
        scale = np.where(place < length, 0.0, 1.0)
        ranges = system.scale[system.inputs] / system.unit[system.size :]
        scale[length : length + inputs] = _FIRST_INPUT_SCALE * ranges
        if choice.motion.seen.slow:  # The checker then asks for τ = 0.
            scale[-1] = 0.0
        scales.append(scale)
        targets.append(np.where(place == path_variables, _FREE_TERMINAL_BOX, 0.0))
        is_first_input.append((length <= place) & (place < length + inputs))
    return {
        "target": np.hstack(targets),
        "scale": np.hstack(scales),
        "is_first_input": np.hstack(is_first_input),
    }


def _part(
    planned: Planned, bands: Sequence[rows.BandRows], settled: np.ndarray, first_variable: int
) -> _Item:
    system, choice, tube, family, _ = planned
    K = choice.tracker.K
    size, steered, length = system.size, system.part.steered, K.shape[1]
    norm = tube.contraction(settled)
    tube_per_width = np.sum([np.abs(band.rows.direction).max(axis=0) for band in bands], axis=0)
    states = [
        {
            "index": index,
            "origin": choice.origin[i],
            "unit": system.unit[i],
            "is_angle": i in system.angles,
            "settled_width": settled[i],
            "tube_per_width": tube_per_width[i],
        }
        for i, index in enumerate(system.part.states)
    ]
    low, high = rows.first_limits(system, choice)
    origin, unit = choice.origin[size:], system.unit[size:]
    inputs = [
        {"index": index, "origin": origin[j], "unit": unit[j], "low": low[j], "high": high[j]}
        for j, index in enumerate(system.part.inputs)
    ]
    channels = [_channel(planned, j) for j in range(len(system.part.channels))]
    estimated = len(choice.motion.seen.F)
    update = signals.update(choice)
    residual = tube.residual()
    per_rounding = norm.per_rounding.copy()
    per_rounding[-size:] *= rounding.filter_allowance(
        system.state_rounding, norm.extents[:size], per_rounding[-size:]
    )
    estimator = {
        "update": update.T,
        "expectation": signals.expectation(choice),
        "norm_extents": norm.extents,
        "norm_weights": norm.weights,
        "greatest_norm": rows.greatest_norm(system, tube, norm),
        "norm_decay": norm.rate,
        "norm_per_excess": norm.per_excess,
        "norm_per_rounding": per_rounding,
        "settled_residual": residual.steady + (tube.filtered(residual.on_error) if channels else 0.0),
        "residual_per_width": np.abs(residual.on_error),
        "residual_per_excess": residual.per_excess,
        "residual_per_rounding": residual.per_rounding,
    }
    path_variables = family.path.shape[2]
    path = np.concatenate([family.path[:-1], family.rest[None]])
    controller = {
        "feedforward": [{"gain": gain.T} for gain in path[:, length:] - K @ path[:, :length]],
        "feedback": np.hstack([K[:, :steered], np.zeros((len(K), estimated - steered)), K[:, steered:]]).T,
    }
    centers, half_widths = _preview(planned)
    fields = {
        "states": states,
        "inputs": inputs,
        "channels": [channel.fields for channel in channels],
        "steered": steered,
        "estimated": estimated,
        "has_slow_channel": bool(choice.motion.seen.slow),
        "first_variable": first_variable,
        "first_input": length,
        "path_variables": path_variables,
        "variables": path_variables + GROWTH_VARIABLES,
        "state_rounding": system.state_rounding,
        "estimator": estimator,
        "controller": controller,
        "preview": {"centers": centers, "half_widths": half_widths},
    }
    sizes: dict[str, Any] = _part_sizes(planned) | {
        "part_inputs": len(inputs),
        "part_channels": [channel.sizes for channel in channels],
        "estimated": estimated,
        "longest_gap": max((channel.sizes["gaps"] for channel in channels), default=0),
        "tracker_states": len(update),
        "signals": update.shape[1],
        "steps": [{}] * len(path),
        "preview_rows": len(centers),
        "width_terms": half_widths.shape[1],
    }
    return _Item(fields, sizes)


def _channel(planned: Planned, j: int) -> _Item:
    system, (model, motion, *_) = planned.system, planned.choice
    fields = {
        "index": system.part.channels[j],
        "is_angle": j in system.wrapped,
        "rounding": SINGLE * system.ranges[j],
        "period": system.periods[j],
    }
    for slow in motion.seen.slow:
        if slow.channel == j:
            drifts = np.cumsum(slow.responses[:-1] @ motion.spread @ model.drift)
            fields["offsets"] = (model.bias[j] + drifts)[::-1]
            fields["tilts"] = slow.tilts[::-1]
            fields["input_responses"] = slow.responses[:-1] @ motion.G
    return _Item(fields, {"gaps": len(fields.get("offsets", ()))})


def _part_sizes(planned: Planned) -> dict[str, Any]:
    """The sizes that a part shares with its bands."""
    path_variables = planned.family.path.shape[2]
    return {
        "part_states": planned.system.size,
        "sources": planned.system.sources,
        "path_variables": path_variables,
        "growth_variables": GROWTH_VARIABLES,
        "variables": path_variables + GROWTH_VARIABLES,
    }


def _preview(planned: Planned) -> tuple[np.ndarray, np.ndarray]:
    """The two tables of `model.Preview`."""
    system, choice, tube, family, _ = planned
    paths = rows.follow(np.eye(system.part.steered, family.path.shape[1]), family, tube)
    weights = np.stack([np.column_stack(path) for path in paths], axis=1)
    weights = weights.reshape(-1, weights.shape[2])
    path_variables = family.path.shape[2]
    widths = np.abs(weights)
    widths[:, :path_variables] = 0
    return weights[:, :path_variables], rows.with_rounding(system, choice, tube, family, widths)


def _band(
    planned: Planned, part: int, band: rows.BandRows, settled: np.ndarray, faces: list[_Item], on_ball: bool
) -> _Item:
    system, sizes = planned.system, _part_sizes(planned)
    table, direction, _, steady = band.rows
    per_variable, per_width, per_allowance = np.split(
        band.slack[:-1], np.cumsum([sizes["variables"], system.size])
    )
    # Outside the nonlinear terms only its faces bound an output, and an episode may move those.
    is_free = band.is_output and band.quantity not in system.curved
    fields = {
        "part": part,
        "is_path": band.is_path,
        "is_output": band.is_output,
        "is_stray": band.is_stray,
        "is_first_joint": band.is_first_joint,
        "has_slack": band.slack.any(),
        "low": -np.inf if is_free else band.low,
        "high": np.inf if is_free else band.high,
        "faces": [face.fields for face in faces],
        "nominal": table[:, : sizes["path_variables"]].T,
        "growth": table[:, sizes["path_variables"] :].T,
        "steady": steady,
        "direction": direction / system.unit[: system.size],
        "box_gain": np.abs(direction).T,
        "settled_reach": rows.filtered_reach(band, planned.tube, settled),
        "slack_per_variable": per_variable,
        "slack_per_width": per_width,
        "slack_per_allowance": per_allowance,
        "least_slack": band.slack[-1],
        "largest_box_gain": np.abs(direction).max(axis=0),
        "largest_steady": steady.max(),
    }
    own = {"rows": len(steady), "guide_rows": len(steady) * on_ball, "faces": [face.sizes for face in faces]}
    return _Item(fields, sizes | own)


def _side(shape: Shape, side: Side, outputs: dict[tuple[float, ...], _Output], levels: _Levels) -> _Item:
    output = outputs[side.direction]
    offset = levels.level(shape, side.offset, side.factor * output.origin)
    gain = side.factor * output.scale
    fields = {"band": output.band, "gain": gain, "offset": offset, "constraint": shape.constraint}
    return _Item(fields, {"terms": len(offset["terms"])})


def _ball(shape: Shape, outputs: dict[tuple[float, ...], _Output], levels: _Levels) -> _Item:
    assert shape.radius is not None
    sides = [_side(shape, side, outputs, levels) for side in shape.sides]
    radius = levels.level(shape, shape.radius)
    fields = {"sides": [side.fields for side in sides], "radius": radius}
    return _Item(fields, {"sides": [side.sizes for side in sides], "terms": len(radius["terms"])})
