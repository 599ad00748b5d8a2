"""Convex sets about a centre: start sets, and the error sets that observers report."""

import itertools
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safeshield.declaration import checks
from safeshield.declaration.frozen import Frozen

__all__ = ["Ball", "Box", "Ellipsoid", "Zonotope"]

_TOLERANCE = 1e-7  # of membership, relative to the half-widths
_TURN, _MOST_TURNS = 2 * np.pi, 100


class _Set(Frozen, ABC):
    """The image `center + generators @ ξ` of a unit ball in some norm."""

    _order: float  # of the dual norm, which gives the support function

    def __init__(self, center: ArrayLike, generators: ArrayLike) -> None:
        self.center = checks.vector("center", center)
        self.generators = checks.array("generators", generators).copy()
        if self.generators.ndim != 2 or len(self.generators) != len(self.center):
            raise ValueError(
                f"generators must have {len(self.center)} rows, not shape {np.shape(generators)}."
            )
        if not np.isfinite(self.generators).all():
            raise ValueError("generators must be finite.")
        self._plant_states: int | None = None  # how many leading coordinates a longer state shares
        self._angles: list[int] = []  # the coordinates that are compared modulo 2π

    def _hold(self, value: Any) -> Any:
        """The arrays are this set's own, so a change to them takes effect. A `System` seals its copy."""
        return value

    @property
    def half_widths(self) -> np.ndarray:
        """Half the side lengths of the smallest box around the set."""
        return np.linalg.norm(self.generators, self._order, axis=1)

    def contains(self, state: ArrayLike) -> bool:
        """Whether `state` lies in the set. A shorter vector is compared with the leading coordinates."""
        point = checks.vector("state", state)
        if len(point) > len(self.center):
            if self._plant_states is None:
                raise ValueError(f"state has {len(point)} entries, but the set has {len(self.center)}.")
            point = point[: self._plant_states]
        error = point - self.center[: len(point)]
        angles = [i for i in self._angles if i < len(point)]
        error[angles] -= _TURN * np.round(error[angles] / _TURN)
        most = np.minimum(self.half_widths[angles] / _TURN + 0.5, _MOST_TURNS).astype(int)
        for turns in itertools.product(*(range(-count, count + 1) for count in most)):
            if self._holds(error + _TURN * (np.array(turns) @ np.eye(len(error))[angles])):
                return True
        return False

    def _holds(self, error: np.ndarray) -> bool:
        size = len(error)
        widths = self.half_widths[:size]
        if (np.abs(error) > widths * (1 + _TOLERANCE) + 1e-12).any():
            return False
        wide = widths > 0
        if not wide.any():
            return True
        return self._spans(self.generators[:size][wide] / widths[wide, None], error[wide] / widths[wide])

    def outline(self, first: int = 0, second: int = 1) -> np.ndarray:
        """A polygon, shape (k, 2), that traces the set's shadow on two coordinates."""
        angles = np.linspace(0, 2 * np.pi, 64, endpoint=False) + 1e-3
        shadow = self.generators[[first, second]]
        scale = np.maximum(self.half_widths[[first, second]], 1e-300)
        pulls = np.column_stack([np.cos(angles), np.sin(angles)]) @ (shadow / scale[:, None])
        return self.center[[first, second]] + self._extremes(pulls) @ shadow.T

    @abstractmethod
    def _spans(self, generators: np.ndarray, error: np.ndarray) -> bool:
        """Whether some ξ in the unit ball has `generators @ ξ == error`."""

    @abstractmethod
    def _extremes(self, pulls: np.ndarray) -> np.ndarray:
        """For each row, the ξ in the unit ball that maximises the product with it."""

    def __eq__(self, other: Any) -> bool:
        return (
            type(other) is type(self)
            and np.array_equal(self.center, other.center)
            and np.array_equal(self.generators, other.generators)
        )

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(center={self.center.tolist()}, half_widths={self.half_widths.tolist()})"
        )


class Ellipsoid(_Set):
    """`{center + generators @ ξ : ‖ξ‖₂ ≤ 1}`. For `eᵀP⁻¹e ≤ 1`, pass the Cholesky factor of P.

    Args:
        center: Shape (states,), in the states' units.
        generators: Shape (states, k).

    >>> Ellipsoid([0, 0], [[2, 0], [0, 1]]).contains([1.9, 0.5])
    False
    """

    _order = 2

    def _spans(self, generators: np.ndarray, error: np.ndarray) -> bool:
        weights = _least_weights(generators, error)
        return weights is not None and bool(np.linalg.norm(weights) <= 1 + _TOLERANCE)

    def _extremes(self, pulls: np.ndarray) -> np.ndarray:
        return pulls / np.maximum(np.linalg.norm(pulls, axis=1, keepdims=True), 1e-300)


class Ball(Ellipsoid):
    """All points within `radius` of `center`, which has shape (states,).

    >>> Ball([0, 0], 1).contains([0.6, 0.8])
    True
    """

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self.radius = checks.number("radius", radius, minimum=0)
        super().__init__(center, self.radius * np.eye(np.size(center)))


class Zonotope(_Set):
    """`{center + generators @ ξ : every |ξ_j| ≤ 1}`: a box seen through a linear map.

    Args:
        center: Shape (states,), in the states' units.
        generators: Shape (states, k).

    >>> Zonotope([0, 0], [[1, 1], [0, 1]]).half_widths.tolist()
    [2.0, 1.0]
    """

    _order = 1

    def _spans(self, generators: np.ndarray, error: np.ndarray) -> bool:
        from scipy.optimize import linprog  # slow to import, and seldom needed

        weights = _least_weights(generators, error)
        if weights is None:
            return False
        if np.abs(weights).max() <= 1 + _TOLERANCE:
            return True
        # The largest t ≤ 2 for which t·error is in the set.
        count = generators.shape[1]
        result = linprog(
            np.append(np.zeros(count), -1.0),
            A_eq=np.column_stack([generators, -error]),
            b_eq=np.zeros(len(error)),
            bounds=[(-1, 1)] * count + [(0, 2)],
        )
        return bool(result.success and result.x[-1] >= 1 - _TOLERANCE)

    def _extremes(self, pulls: np.ndarray) -> np.ndarray:
        return np.sign(pulls)


class Box(Zonotope):
    """All points within `half_widths` of `center` in each coordinate.

    >>> Box([0, 0], [1, 0.5]).contains([0.9, -0.5])
    True
    """

    def __init__(self, center: ArrayLike, half_widths: ArrayLike) -> None:
        super().__init__(center, np.diag(checks.vector("half_widths", half_widths, np.size(center), 0)))


class Intersection(Box):
    """The membership observer's error set: the points of a box that lie in some polygons and a zonotope.

    `center`, `half_widths` and `generators` are those of the box.

    Attributes:
        polygons: For a pair of coordinates, the vertices in anticlockwise order, of shape (k, 2).
        zonotope: What the zonotope observer alone would report.
    """

    def __init__(
        self,
        center: ArrayLike,
        half_widths: ArrayLike,
        polygons: dict[tuple[int, int], np.ndarray],
        zonotope: Zonotope,
    ) -> None:
        super().__init__(center, half_widths)
        self.polygons, self.zonotope = polygons, zonotope

    def _holds(self, error: np.ndarray) -> bool:
        point = self.center[: len(error)] + error
        if (np.abs(error) > self.half_widths[: len(error)] * (1 + _TOLERANCE) + 1e-12).any():
            return False
        for pair, vertices in self.polygons.items():
            if max(pair) < len(point):
                edges, offsets = np.roll(vertices, -1, axis=0) - vertices, point[list(pair)] - vertices
                inward = edges[:, 0] * offsets[:, 1] - edges[:, 1] * offsets[:, 0]
                slack = _TOLERANCE * self.half_widths[list(pair)].prod() + 1e-12 * np.abs(edges).sum(axis=1)
                if (inward < -slack).any():
                    return False
        return self.zonotope.contains(point)

    def outline(self, first: int = 0, second: int = 1) -> np.ndarray:
        if (second, first) in self.polygons:
            return self.polygons[second, first][::-1, ::-1]
        return self.polygons.get((first, second), super().outline(first, second))

    def __eq__(self, other: Any) -> bool:
        return (
            super().__eq__(other)
            and self.zonotope == other.zonotope
            and all(np.array_equal(vertices, other.polygons.get(k)) for k, vertices in self.polygons.items())
        )


def _least_weights(generators: np.ndarray, error: np.ndarray) -> np.ndarray | None:
    weights = np.linalg.lstsq(generators, error, rcond=None)[0]
    return weights if np.abs(generators @ weights - error).max() <= _TOLERANCE else None
