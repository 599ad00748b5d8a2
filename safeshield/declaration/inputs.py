"""Reading what a system declares of its inputs: limits, choices, rates, joint constraints and reference."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from safeshield.declaration import checks, symbolic

MOST_CHOICES = 4096
MOST_ROWS = 256

TIE = 1e-9
"""A choice that passes a rate limit or a constraint by less than this share of its size still meets it."""

_LEAST_ROOM = 1e-5  # of the inputs' ranges: constraints that leave less are as good as an equation

Pair = tuple[np.ndarray, np.ndarray]


def choices(value: Any, inputs: Sequence[sp.Symbol]) -> np.ndarray | None:
    """A row for each choice. With one input, a flat list will do."""
    if value is None:
        return None
    table = checks.array("input_choices", value)
    if table.ndim == 1 and len(inputs) == 1:
        table = table[:, None]
    if table.ndim != 2 or table.shape[1] != len(inputs):
        raise ValueError(
            f"input_choices must have a row for each action, with a number for each of the inputs "
            f"{list(inputs)}, but has shape {table.shape}."
        )
    if not 2 <= len(table) <= MOST_CHOICES:
        raise ValueError(f"There are {len(table)} input_choices; from 2 to {MOST_CHOICES} are supported.")
    if not np.isfinite(table).all():
        raise ValueError(f"input_choices must be finite numbers, not {table.tolist()}.")
    return table


def limits(value: Any, inputs: Sequence[sp.Symbol], table: np.ndarray | None) -> Pair:
    """The lows and the highs. By default they are those of the `table` of choices, or else infinite."""
    if value is None and table is not None:
        for j in np.flatnonzero(np.ptp(table, axis=0) == 0).tolist():
            raise ValueError(
                f"{inputs[j]} is {table[0, j]:g} in all the input_choices, so it is no input. "
                f"Give its value with parameters={{{inputs[j]}: {table[0, j]:g}}} instead."
            )
        return table.min(axis=0), table.max(axis=0)
    value = (-np.inf, np.inf) if value is None else value
    if not isinstance(value, list | tuple | np.ndarray) or not getattr(value, "ndim", 1) or len(value) != 2:
        raise ValueError(
            f"input_limits must be a pair (lows, highs), such as ([0, -1], [5, 1]), not {value!r}."
        )
    low, high = (checks.vector("input_limits", end, len(inputs), finite=False) for end in value)
    for symbol, least, most in zip(inputs, low, high, strict=True):
        if least >= most:
            raise ValueError(
                f"input_limits of {symbol} are {least:g} to {most:g}: low must be below high. "
                "Give all the lows, then all the highs."
            )
    for row in () if table is None else table[((table < low) | (table > high)).any(axis=1)]:
        raise ValueError(
            f"The choice {row.tolist()} is outside the input_limits {low.tolist()} to {high.tolist()}. "
            "With input_limits=None, they are the least and the greatest of the input_choices."
        )
    return low, high


def rate_limits(value: Any, inputs: Sequence[sp.Symbol]) -> np.ndarray:
    """A rate for each input, in its unit a second. None and inf are unlimited."""
    if isinstance(value, list | tuple):
        value = [np.inf if rate is None else rate for rate in value]
    rates = checks.vector("input_rate_limits", np.inf if value is None else value, len(inputs), finite=False)
    if (rates <= 0).any():
        raise ValueError(
            f"input_rate_limits must be above 0, not {rates.tolist()}. Each is the most that an input "
            "may change in a second, in either direction. Give inf for an input that has no such limit."
        )
    return rates


def rows(constraints: Sequence[Any], inputs: Sequence[sp.Symbol], known: Mapping[sp.Symbol, Any]) -> Pair:
    """(A, b) for which the constraints say A·u ≤ b. `known` are the system's parameters."""
    values = {symbol: value for symbol, value in known.items() if not isinstance(value, tuple)}
    found = []
    for given in constraints:
        margin = symbolic.constraint("Each of input_constraints", given).subs(values)
        for symbol in sorted(margin.free_symbols - set(inputs), key=str):
            raise ValueError(
                f"input_constraints may use only the inputs {list(inputs)} and parameters with one value, "
                f"but {given} uses {symbol}. Give a constraint on the state to the Shield."
            )
        for side in _sides(margin):
            slopes = symbolic.jacobian([side], inputs)
            if slopes.free_symbols:
                raise ValueError(
                    f"input_constraints must be linear in the inputs, and {given} is not. "
                    "Replace it by the sides of a polygon that lies inside it."
                )
            if slopes.is_zero_matrix:
                raise ValueError(f"No input appears in {given}, which is one of the input_constraints.")
            found.append([*(-slopes), side.subs(dict.fromkeys(inputs, 0))])
    if len(found) > MOST_ROWS:
        raise ValueError(f"input_constraints make {len(found)} rows; up to {MOST_ROWS} are supported.")
    table = np.array(found, float).reshape(-1, len(inputs) + 1)
    return table[:, :-1], table[:, -1]


def _sides(margin: sp.Expr) -> list[sp.Expr]:
    """Functions whose least is `margin`: so abs(a) + abs(b) <= 1 becomes its four sides."""
    for kink, kind in symbolic.kinks_of(margin):
        if kind == "all":
            branches = (kink.args[0], -kink.args[0]) if isinstance(kink, sp.Abs) else kink.args
            return [side for branch in branches for side in _sides(margin.xreplace({kink: branch}))]
    return [margin]


def meets(joint: Pair, points: np.ndarray) -> np.ndarray:
    """For each row of `points`, whether it meets A·u ≤ b."""
    normals, bounds = joint
    size = np.abs(points) @ np.abs(normals).T + np.abs(bounds)
    return (points @ normals.T - bounds <= TIE * size).all(axis=-1)


def inner_point(box: Pair, joint: Pair, table: np.ndarray | None) -> np.ndarray:
    """A choice that meets the constraints, or else the input that is furthest inside them and the limits."""
    if table is not None:
        usable = table[meets(joint, table)]
        if not len(usable):
            raise ValueError("None of the input_choices meets the input_constraints. Check their signs.")
        return usable[np.argmin(np.linalg.norm(usable, axis=1))]
    from scipy.optimize import linprog  # slow to import

    low, high = box
    scale = np.where(np.isfinite(high - low), high - low, 1.0)
    normals = np.vstack([joint[0], np.eye(len(low)), -np.eye(len(low))]) * scale
    bounds = np.concatenate([joint[1], high, -low])
    lengths = np.linalg.norm(normals, axis=1)
    finite = np.isfinite(bounds)
    best = linprog(  # the largest ball inside, of a radius up to 1
        [*np.zeros(len(low)), -1.0],
        np.column_stack([normals / lengths[:, None], np.ones(len(bounds))])[finite],
        (bounds / lengths)[finite],
        bounds=[*[(None, None)] * len(low), (0, 1)],
    )
    if not best.success or best.x[-1] < _LEAST_ROOM:
        raise ValueError(
            "input_constraints leave no room within the input_limits. Check their signs. "
            "For an equation between inputs, write one of them in terms of the others in the dynamics."
        )
    return best.x[:-1] * scale


def reference(value: Any, box: Pair, joint: Pair, table: np.ndarray | None, use: str | None) -> np.ndarray:
    """The reference input. If the plant really gets it, `use` says when, and it may then not be moved."""
    asked = checks.vector("reference_input", 0.0 if value is None else value, len(box[0]))
    result = np.clip(asked, *box)
    inner = inner_point(box, joint, table) if len(joint[1]) else result
    name = f"reference_input is {asked.tolist()}{' by default' * (value is None)}"
    outside = f"{name}, outside the input_limits {box[0].tolist()} to {box[1].tolist()}"
    moved = not np.array_equal(result, asked)
    if moved and use and value is not None:
        raise ValueError(
            f"{outside}, but it is the input {use}. Give the one that the plant really has then. If that is "
            "outside the limits, widen them to hold it, and keep the narrower ones as input_constraints."
        )
    if moved and (use or value is not None):
        advice = f"It is the input {use}: give the one that the plant really has then" if use else "Give that"
        warnings.warn(f"{outside}, so {result.tolist()} is used. {advice}.", stacklevel=3)
    if use and table is not None and value is None and not (table == result).all(axis=1).any():
        raise ValueError(
            f"{name}, which is none of the input_choices, but it is the input {use}. Give the one that the "
            f"plant really has then, as in reference_input={table[0].tolist()}."
        )
    return result if use or value is not None or meets(joint, result) else inner


def check_first_step(start: np.ndarray, steps: np.ndarray, joint: Pair, table: np.ndarray | None) -> None:
    """Refuse rate limits that leave no input at the first step, or under which no choice can ever change."""
    if not meets(joint, start):
        raise ValueError(
            f"Inputs with rate limits start from reference_input, and {start.tolist()} breaks the "
            "input_constraints. Give a reference_input that meets them."
        )
    if table is None:
        return
    usable = table[meets(joint, table)]
    near = usable[(np.abs(usable - start) <= steps * (1 + TIE)).all(axis=1)]
    if not (near != start).any():
        raise ValueError(
            f"input_rate_limits allow a change of {steps.tolist()} a period, which reaches no other of the "
            f"input_choices from reference_input {start.tolist()}. Raise them, or add choices in between."
        )
