"""Plain constraints. A number of theirs may be a symbol of `parameters`, which an episode can set anew."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from safeshield.barriers.barrier import Barrier, Own, conditions_of
from safeshield.bounds import kinks, norms
from safeshield.declaration import checks, symbolic


def half_space(
    coordinates: Sequence[sp.Expr],
    normal: ArrayLike,
    offset: float | sp.Expr,
    name: str = "wall",
    **options: Any,
) -> Barrier:
    """The constraint normal·coordinates ≤ offset, with h the distance to the plane.

    `normal` has a number for each coordinate. `options` here and in the other builders are `Barrier`'s.

    >>> half_space(sp.symbols("x y"), [3, 4], 10).values["offset"]
    2.0
    """
    position = symbolic.column("coordinates", coordinates)
    direction = checks.vector("normal", normal, len(position))
    length = float(np.linalg.norm(direction))
    if length == 0:
        raise ValueError(f'normal of "{name}" must not be zero.')
    values: dict[sp.Symbol, float] = {}
    distance = offset if _is_symbolic(offset) else checks.number("offset", offset)
    h = _own("offset", distance if length == 1 else distance / length, values, real=True)
    for i in np.flatnonzero(direction):
        h -= _own(f"normal_{i}", direction[i] / length, values, real=True) * position[i]
    return built(h, name, values, [h], options)


def box(coordinates: Sequence[sp.Expr], low: Any, high: Any, **options: Any) -> list[Barrier]:
    """The constraints low ≤ coordinates ≤ high: a half-space for each finite end, the low one first.

    Each end is one number, or one for each coordinate.

    >>> [face.name for face in box(sp.symbols("x y"), [-1, 0], [1, np.inf])]
    ['x >= -1', 'x <= 1', 'y >= 0']
    """
    position = symbolic.column("coordinates", coordinates)
    ends = [_entries(n, end, len(position), finite=False) for n, end in (("low", low), ("high", high))]
    faces = []
    for coordinate, least, most in zip(position, *ends, strict=True):
        if not (_is_symbolic(least) or _is_symbolic(most)) and least >= most:
            raise ValueError(f"The box for {coordinate} is {least:g} to {most:g}: low must be below high.")
        for side, relation, end in ((-1, ">=", least), (1, "<=", most)):
            if _is_symbolic(end) or np.isfinite(end):
                name = f"{coordinate} {relation} {end if _is_symbolic(end) else format(end, 'g')}"
                faces.append(half_space([coordinate], side, side * end, name, **options))
    return faces


def keep_out(
    coordinates: Sequence[sp.Expr],
    center: Any,
    radius: Any,
    name: str = "obstacle",
    *,
    speed: float | None = None,
    **options: Any,
) -> Barrier:
    """Stay outside a ball, or with a radius for each coordinate, an ellipsoid.

    h is the distance to the ball. For an ellipsoid it is at most the distance, and 0 on the surface. With a
    top `speed`, in the coordinates' units a second, the centre is made of parameters that move.

    >>> x, y, ox, oy = sp.symbols("x y ox oy")
    >>> keep_out([x, y], [ox, oy], 0.3, speed=0.5, parameters={ox: 1, oy: 0}).values["speed"]
    0.5
    """
    position = symbolic.column("coordinates", coordinates)
    middle, radii = _entries("center", center, len(position)), _entries("radius", radius, len(position))
    round_ = len(set(radii)) == 1
    if not round_ and any(map(_is_symbolic, radii)):
        raise ValueError(f'The radii of the ellipsoid "{name}" must be numbers. A ball may have a symbol.')
    least = radii[0] if round_ else float(min(radii))
    if not _is_symbolic(least):
        checks.number(f'radius of "{name}"', least, positive=True)
    values: dict[sp.Symbol, float] = {}
    size, parts = _own("radius", least, values, positive=True), []
    for i, coordinate in enumerate(position):
        offset = coordinate - _own(f"center_{i}", middle[i], values, real=True)
        parts.append(
            offset if round_ else _own(f"squash_{i}", least / radii[i], values, positive=True) * offset
        )
    if speed is not None:
        moving = tuple(entry for entry in middle if _is_symbolic(entry))
        if not moving:
            raise ValueError(f'"{name}" has a speed, so its center must be symbols from parameters={{...}}.')
        options["moving"] = {**(options.get("moving") or {}), moving: speed}
    h = (norms.Length(*parts) if len(parts) > 1 else kinks.Abs(parts[0])) - size
    return built(h, name, values, [h], options)


def built(
    h: sp.Expr,
    name: str,
    values: Mapping[sp.Symbol, float],
    conditions: Sequence[sp.Expr],
    options: dict[str, Any],
) -> Barrier:
    """A builder's barrier. The user's parameters and conditions join the builder's own."""
    parameters = {**values, **symbolic.parameter_values(options.get("parameters"))}
    if options.get("conditions") is not None:
        conditions = [*conditions, *conditions_of(f'barrier "{name}"', options["conditions"])]
    settings: dict[str, Any] = options | {"parameters": parameters, "conditions": conditions}
    return Barrier(h, name, **settings)


def _is_symbolic(value: Any) -> bool:
    return isinstance(value, sp.Expr) and not value.is_number


def _entries(name: str, value: Any, size: int, finite: bool = True) -> list[Any]:
    """A number or an expression for each coordinate."""
    given = list(value) if isinstance(value, list | tuple | sp.MatrixBase) else [value] * size
    if not any(map(_is_symbolic, given)):
        return checks.vector(name, value, size, finite=finite).tolist()
    numbers = checks.vector(
        name, [0 if _is_symbolic(entry) else entry for entry in given], size, finite=finite
    )
    return [entry if _is_symbolic(entry) else float(n) for entry, n in zip(given, numbers, strict=True)]


def _own(name: str, value: Any, values: dict[sp.Symbol, float], **assumptions: bool) -> sp.Expr:
    """An expression as it is, or a new symbol for a number, which is entered in `values`."""
    if _is_symbolic(value):
        return value
    symbol = Own(name, **assumptions)
    values[symbol] = value
    return symbol
