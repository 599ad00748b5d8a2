"""The conditions on a part's plan, as rows that are linear in its variables (predictive-proof.md, step 7).

Those are the *path variables* of a `nominal.Family`, and then the *growth variables*, which widen the tube:
the terminal box's size σ and the first inputs' excess τ.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safeshield.approaches.predictive.design import linear, nominal, rounding, tracker
from safeshield.approaches.predictive.design.search import Choice
from safeshield.approaches.predictive.design.sensing import STRAY_SHARE
from safeshield.approaches.predictive.design.subsystem import SINGLE, Subsystem
from safeshield.approaches.predictive.design.tube import Contraction, Tube
from safeshield.bounds.intervals import PAD

GROWTH_VARIABLES = 2

_EXACT_ROWS = 96  # of a path, at which `filtered_reach` sums the series
_HALF_TURN = 3.14  # a little less than π
_FADED = 0.1  # of the first error: a stray has a row for each period until no more is left,
_MOST_STRAY_ROWS = 256  # or this many
_JOINT_SPARE = 2 * SINGLE  # of an input constraint's terms
_LARGEST = 1e3  # in its unit: where an input with no limit is cut off
_CREEP = 0.004  # of a room: the error of the three-point hull at which a period is cut into more pieces


class Rows(NamedTuple):
    """Linear functions of the true plant, each within a margin of its value on the plan.

    With the variables split as (p, g), row r is within steady[r] + |direction[r]·e| + table[r]·(0, g) of
    table[r]·(p, 0). The last row of a path stands for all time after the horizon, and its `direction`
    multiplies the half-widths of e.

    Attributes:
        table: Shape (rows, variables).
        direction: Shape (rows, states).
        rounding: Shape (rows, sources). What each source of rounding adds for each unit of its error.
        steady: Shape (rows,).
    """

    table: np.ndarray
    direction: np.ndarray
    rounding: np.ndarray
    steady: np.ndarray

    def largest(self) -> np.ndarray:
        """Weights on (|variables|, ē, the sources' errors, 1) that bound every row's size."""
        return np.abs(np.column_stack(self)).max(axis=0)

    def on_rounding(self) -> np.ndarray:
        """The same weights, but 0 on all but the sources' errors."""
        return np.pad(self.rounding.max(axis=0), (self.table.shape[1] + self.direction.shape[1], 1))


class BandRows(NamedTuple):
    """Rows that must stay between two limits, with `slack`·(|variables|, ē, allowances, 1) to spare.

    `quantity` is the index of the quantity whose path this is, and −1 for any other condition. The flags are
    those of `model.Band`.
    """

    rows: Rows
    low: float
    high: float
    slack: np.ndarray
    quantity: int = -1
    is_output: bool = False
    is_stray: bool = False
    is_first_joint: bool = False

    @property
    def is_path(self) -> bool:
        return self.quantity >= 0 or self.is_stray


class Planned(NamedTuple):
    """A part with all that its rows are made from."""

    system: Subsystem
    choice: Choice
    tube: Tube
    family: nominal.Family
    pieces: int


def make_family(choice: Choice, tube: Tube, steps: int) -> nominal.Family:
    """The plans of this horizon."""
    return nominal.plans(choice.model, choice.motion, choice.tracker.K, tube.terminal, steps)


def choose_pieces(system: Subsystem, choice: Choice, tube: Tube) -> int:
    """The fewest pieces a period for which the hulls are close to a brisk path."""
    model = choice.model
    outputs = system.rows[: system.outputs, : system.size] * system.unit[: system.size]
    brisk = np.abs(np.hstack([model.A, model.B])).sum(axis=1)
    room = (choice.rooms.min(axis=0) - choice.tube)[: system.outputs]
    for pieces in linear.PIECES:
        if (tube.within.hull(outputs, pieces)[1] @ brisk <= _CREEP * room).all():
            break
    return pieces


def first_limits(system: Subsystem, choice: Choice) -> np.ndarray:
    """The limits (low, high) of a plan's first input: the declared ones, or far ones where there are none."""
    origin, reach = choice.origin[system.size :], _LARGEST * system.unit[system.size :]
    return np.clip(system.input_limits, origin - reach, origin + reach)


def follow(functions: np.ndarray, family: nominal.Family, tube: Tube) -> list[Rows]:
    """For each function of (X, u), a row for each step up to the horizon, and one for the rest of time."""
    spread = tube.spread(tube.tracker.on_deviation(functions), len(family.path) - 1)
    values = functions @ np.concatenate([family.path, family.rest[None]])
    settling = np.zeros(spread.steady.shape)
    settling[-1] = spread.settling
    table = np.concatenate([values, settling[..., None], spread.excess[..., None]], axis=2)
    errors = np.broadcast_to(spread.rounding, (len(table), *spread.rounding.shape))
    return [
        Rows(*(each[:, j] for each in (table, spread.direction, errors, spread.steady)))
        for j in range(len(functions))
    ]


def make_bands(
    system: Subsystem, choice: Choice, tube: Tube, family: nominal.Family, pieces: int
) -> list[BandRows]:
    """All the conditions, with each quantity measured from the origin in units of its scale."""
    low, high = -choice.rooms[0] / system.scale, choice.rooms[1] / system.scale
    paths = _output_paths(system, choice, tube, family, pieces)
    inputs = follow(choice.rows[system.outputs :] / system.scale[system.outputs :, None], family, tube)
    paths += [(Rows(*(table[1:] for table in rows)), 0.0) for rows in inputs]
    bands = [
        BandRows(rows, low[k], high[k], slack + PAD * (1 + rows.largest()), k, k < system.outputs)
        for k, (rows, slack) in enumerate(paths)
    ]

    for band, level in zip(bands, np.abs(system.rows) @ np.abs(choice.origin) / system.scale, strict=True):
        band.slack[-1] += 1e-5 * PAD * level  # for the rounding of a limit less the origin

    for band in bands[system.inputs.stop :]:
        k = band.quantity
        largest = np.maximum(-choice.low, choice.high)[system.inputs]
        band.slack[-1] += _joint_spare(system, k, largest) / system.scale[k]

    count = family.path.shape[2] + GROWTH_VARIABLES
    bands += _end_bands(system, choice, tube, family)
    bands += [_turn(tube, j, count) for j in system.wrapped]
    bands += [_stray(tube, k, count) for k in range(len(tube.tracker.seen.slow))]
    slacks = with_rounding(
        system, choice, tube, family, [band.slack + band.rows.on_rounding() for band in bands]
    )
    return [band._replace(slack=slack) for band, slack in zip(bands, slacks, strict=True)]


def _end_bands(system: Subsystem, choice: Choice, tube: Tube, family: nominal.Family) -> list[BandRows]:
    """Conditions d and e, on a plan's first inputs and its last state. They have no tube."""
    length, inputs = choice.motion.lever.shape
    variables = np.eye(family.path.shape[2] + GROWTH_VARIABLES)
    box_size, excess = variables[-GROWTH_VARIABLES:]
    origin, unit = choice.origin[system.size :], system.unit[system.size :]

    def plain(table: np.ndarray, least: float, most: float) -> BandRows:
        count = len(table)
        rows = Rows(table, np.zeros((count, system.size)), np.zeros((count, system.sources)), np.zeros(count))
        return BandRows(rows, least, most, 0 * rows.largest())

    # A growth variable is a margin. With a weight of −1 it widens a row's limits, and must not be negative.
    miss = np.pad(tube.terminal @ (family.path[-1] - family.rest)[:length], ((0, 0), (0, GROWTH_VARIABLES)))
    bands = [plain(miss - box_size, 0.0, 0.0), plain(-excess[None], 0.0, 0.0)]
    if tube.tracker.seen.slow:
        bands.append(plain(excess[None], 0.0, 0.0))
    for j, k in enumerate(range(system.outputs, system.inputs.stop)):
        least, most = -choice.rooms[0, k] / unit[j], choice.rooms[1, k] / unit[j]
        decided = variables[choice.model.steered + j : length + inputs : inputs]
        bands.append(plain(decided - (most - least) / 2 * excess, least, most))
        bands.append(plain(decided[-1:], *(first_limits(system, choice)[:, j] - origin[j]) / unit[j]))
    for k in range(system.inputs.stop, len(system.rows)):
        table = system.rows[k, system.size :] * unit @ variables[length : length + inputs] / system.scale[k]
        band = plain(table[None], -np.inf, choice.rooms[1, k] / system.scale[k])
        band.slack[: len(table)] = _JOINT_SPARE * np.abs(table)
        band.slack[-1] = _joint_spare(system, k, np.abs(origin)) / system.scale[k]
        bands.append(band._replace(is_first_joint=True))
    return bands


def _joint_spare(system: Subsystem, k: int, sizes: np.ndarray) -> float:
    """What input constraint k keeps spare, so that inputs of these sizes meet it in single precision too."""
    return _JOINT_SPARE * (np.abs(system.rows[k, system.size :]) @ sizes + abs(system.high[k]))


def with_rounding(
    system: Subsystem, choice: Choice, tube: Tube, family: nominal.Family, weights: ArrayLike
) -> np.ndarray:
    """Weights as in `Rows.largest`, with the steered states' errors bounded by the plan itself (step 10)."""
    steered = system.part.steered
    own = slice(-1 - system.size, -1 - system.size + steered)
    offsets = np.array(
        [rows.largest() for rows in follow(np.eye(steered, family.path.shape[1]), family, tube)]
    )
    origin = (choice.origin / system.unit)[:steered]
    jumps = rounding.steered_jumps(system.state_rounding, origin, offsets, own)
    return rounding.substitute(np.asarray(weights), jumps, own)


def filtered_reach(band: BandRows, tube: Tube, widths: np.ndarray) -> np.ndarray:
    """For each row, a bound on `Tube.filtered` of its direction. `widths` are that of each state.

    It is exact at some rows. It is convex in the direction, which bounds it at those between them.
    """
    direction = band.rows.direction
    if not band.is_path:
        return np.abs(direction) @ widths
    every = np.arange(len(direction))
    exact = np.unique(np.round(np.linspace(0, 1, _EXACT_ROWS) ** 1.5 * every[-2])).astype(int)
    known = np.column_stack([direction[exact], tube.filtered(direction[exact])])
    mixed = np.column_stack([np.interp(every, exact, column) for column in known.T])
    return mixed[:, -1] + np.abs(direction - mixed[:, :-1]) @ widths


def _turn(tube: Tube, channel: int, count: int) -> BandRows:
    """An angle's reading must stay within π of what the tracker expects, so that its turns are known."""
    residual = tube.residual()
    spread = tube.spread(tube.on_error(residual.on_error[channel : channel + 1]), 1)
    table = np.zeros((1, count))
    table[0, -1] = spread.excess.max() + residual.per_excess[channel]
    errors = spread.rounding + residual.per_rounding[channel]
    rows = Rows(
        table, np.abs(spread.direction).max(axis=0), errors, spread.steady[-1] + residual.steady[channel]
    )
    limit = _HALF_TURN * (STRAY_SHARE if tube.model.periods[channel] > 1 else 1.0)
    return BandRows(rows, -limit, limit, 0 * rows.largest())


def _stray(tube: Tube, k: int, count: int) -> BandRows:
    """Condition g: slow channel k's stray stays within the bound that V has for it, which is the unit."""
    seen = tube.tracker.seen
    length = len(tube.terminal)
    steps = min(tracker.memory(tube.tracker.M[length:, length:], _FADED)[0], _MOST_STRAY_ROWS)
    widest, bend = (term / seen.strays[k] for term in seen.slow[k].stray_terms())
    spread = tube.spread(tube.on_error(np.vstack([widest, np.eye(len(widest))])), steps)
    table = np.zeros((len(spread.steady), count))
    stray, *errors = (
        Rows(table, spread.direction[:, i], np.tile(spread.rounding[i], (len(table), 1)), spread.steady[:, i])
        for i in range(1 + len(widest))
    )
    slack = bend @ [rows.largest() for rows in errors] + PAD * (1 + stray.largest())
    return BandRows(stray, -STRAY_SHARE, STRAY_SHARE, slack, is_stray=True)


def greatest_norm(system: Subsystem, tube: Tube, norm: Contraction) -> float:
    """How large the own filter's norm ball may be, within what conditions f and g leave spare (step 11)."""
    seen, residual = tube.tracker.seen, tube.residual()
    shares = [0.0]
    for slow, bound in zip(seen.slow, seen.strays, strict=True):
        shares.append((np.abs(slow.tilts) @ norm.extents[: len(tube.model.A)]).max() / bound)
        if slow.channel in system.wrapped:  # A source's error is at most the norm over its gain on the norm.
            own = residual.per_rounding[slow.channel]
            direct = (own / norm.per_rounding)[own > 0].sum()
            shares.append((np.abs(residual.on_error[slow.channel]) @ norm.extents + direct) / _HALF_TURN)
    return float((1 - STRAY_SHARE) / np.max(shares))


def _output_paths(
    system: Subsystem, choice: Choice, tube: Tube, family: nominal.Family, pieces: int
) -> list[tuple[Rows, np.ndarray | float]]:
    """For each output, the control points of its path in order of time, and their hull's slack."""
    model, now, steered = choice.model, choice.motion.now, choice.model.steered
    outputs = system.rows[: system.outputs, : system.size] * system.unit[: system.size]
    outputs /= system.scale[: system.outputs, None]
    rates = np.hstack([model.A[:steered, :steered], model.B[:steered]]) @ now
    rate_sizes = np.array([rows.largest() for rows in follow(rates, family, tube)])
    points, error = tube.within.hull(outputs, pieces)
    whole, early = tube.within.push(outputs, model.E, model.round)
    extra_whole, extra_early = tube.within.push(outputs, model.excess, 0)
    shares, count = np.arange(2 * pieces) / (2 * pieces), family.path.shape[2] + 2
    paths: list[tuple[Rows, np.ndarray | float]] = []
    for j, output in enumerate(outputs[:, :steered]):
        functions = output @ now[:steered] + points[:-1, j, :steered] @ rates
        table, direction, errors, steady = (
            np.stack(each, axis=1) for each in zip(*follow(functions, family, tube), strict=True)
        )
        steady = steady + shares * whole[j]
        errors[..., -system.size :] += np.abs(outputs[j])  # the jump that ends the period
        table[: model.delay + 1, :, -1] += shares * extra_whole[j]
        for each in (table[-1, :, -2:], direction[-1], errors[-1], steady[-1]):  # One row serves the tail.
            each[0] = each.max(axis=0)
        kept = [*range(2 * pieces * (len(table) - 2) + 1), 2 * pieces * (len(table) - 1)]
        slack = error[j, :steered] @ rate_sizes
        slack[count - 1] += extra_early[j]
        slack[-1] += early[j]
        paths.append(
            (
                Rows(
                    *(each.reshape(-1, *each.shape[2:])[kept] for each in (table, direction, errors, steady))
                ),
                slack,
            )
        )
    return paths
