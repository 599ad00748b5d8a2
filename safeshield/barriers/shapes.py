"""Plain constraints. A number of theirs may be a symbol of `parameters`, which an episode can set anew."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from safeshield.barriers.barrier import Barrier, Own, conditions_of
from safeshield.bounds import curves, kinks, norms
from safeshield.declaration import checks, symbolic

_SMOOTHING = 0.05  # of a polygon's least width
_STRAIGHT = 1e-6  # rad: a vertex with a smaller turn is no corner
_SPARE = 1e-6  # of a polygon's level, so that rounding leaves its corners inside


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


def keep_out_polygon(
    position: Sequence[sp.Expr],
    vertices: ArrayLike,
    name: str = "polygon",
    *,
    clearance: float = 0.0,
    smoothing: float | None = None,
    **options: Any,
) -> Barrier:
    """Stay outside a convex polygon.

        h = ‖(ramp(d₁, smoothing), ..., ramp(dₙ, smoothing))‖ − level

    dᵢ is how far the position is beyond side i. The norm is smooth and convex in the position, so over the
    polygon it is greatest at a vertex, and `level` is that value. Hence h < 0 everywhere inside. The curve
    h = 0 touches a corner, and passes each side within 0.4·smoothing or so. Further out, h is the distance
    to a rectangle; for other shapes it is less beyond a sharp corner, and more beyond a blunt one.

    Args:
        position: Two expressions of the state. For a polygon that moves, subtract parameters from them.
        vertices: Shape (corners, 2), in order round the polygon, in either direction.
        name: What messages call it.
        clearance: Every side is moved out by this much, such as a robot's radius.
        smoothing: In the position's unit. A smaller one fits closer, but bends h more sharply, which costs
            room when it is far below the error set's width. By default, 5% of the polygon's least width.

    >>> x, y = sp.symbols("x y")
    >>> table = keep_out_polygon([x, y], [[1, -1], [2, -1], [2, 1], [1, 1]], smoothing=0.02)
    >>> round(float(table.h.subs({**table.parameters, x: 0, y: 0})), 2)
    0.99
    """
    point = symbolic.column("position", position, 2)
    normals, offsets = _sides(name, vertices)
    corners = _corners(normals, offsets)
    if smoothing is None:
        smoothing = _SMOOTHING * (offsets - corners @ normals.T).max(axis=0).min()
    width = checks.number(f'smoothing of "{name}"', smoothing, positive=True)
    offsets = offsets + checks.number(f'clearance of "{name}"', clearance, minimum=0)
    beyond = (_corners(normals, offsets) @ normals.T - offsets) / width
    level = np.linalg.norm((beyond + np.hypot(beyond, 1)) / 2, axis=1).max() * (1 + _SPARE)

    values: dict[sp.Symbol, float] = {}
    unit, ramps = _own("unit", width, values, positive=True), []
    for k, (normal, offset) in enumerate(zip(normals, offsets, strict=True)):
        distance = -_own(f"offset_{k}", offset / width, values, real=True)
        for i in np.flatnonzero(normal):
            distance += _own(f"normal_{k}_{i}", normal[i] / width, values, real=True) * point[i]
        ramps.append(curves.Ramp(distance))
    h = unit * (_norm(ramps) - _own("level", level, values, positive=True))
    return built(h, name, values, [h], options)


def _norm(parts: list[sp.Expr]) -> sp.Expr:
    """The Euclidean norm, taken two at a time, which keeps its derivatives short."""
    half = len(parts) // 2
    return norms.Length(_norm(parts[:half]), _norm(parts[half:])) if half else parts[0]


def _sides(name: str, vertices: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The outward unit normals, and the offsets, of a convex polygon: inside, normals·p ≤ offsets."""
    points = checks.array(f'vertices of "{name}"', vertices)
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise ValueError(f'vertices of "{name}" must be finite pairs, as in [[0, 0], [1, 0], [0, 1]].')
    points = points[(points != np.roll(points, 1, axis=0)).any(axis=1)]
    edges = np.roll(points, -1, axis=0) - points
    headings = np.arctan2(edges[:, 1], edges[:, 0])
    turns = (headings - np.roll(headings, 1) + np.pi) % (2 * np.pi) - np.pi  # at each edge's start
    corner = np.abs(turns) > _STRAIGHT
    sense = np.sign(turns.sum())
    once_round = abs(abs(turns.sum()) - 2 * np.pi) < 1e-3 and np.abs(turns).max() < np.pi - _STRAIGHT
    if not once_round or (sense * turns[corner] < 0).any():
        raise ValueError(
            f'vertices of "{name}" must be three or more corners of a convex polygon, in order round it. '
            "Cover any other shape with several convex ones, which may overlap."
        )
    normals = sense * np.column_stack([edges[:, 1], -edges[:, 0]])[corner]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return normals, (points @ normals.T).max(axis=0)


def _corners(normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Where each side meets the one before it."""
    pairs = np.stack([np.roll(normals, 1, axis=0), normals], axis=1)
    return np.linalg.solve(pairs, np.column_stack([np.roll(offsets, 1), offsets])[..., None])[..., 0]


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
