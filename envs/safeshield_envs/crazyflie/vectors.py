"""Three-vectors and rotations as tuples, which kernels can use without allocating."""

import numpy as np

from safeshield.native import kernel, math

Vector = tuple[float, float, float]
Rotation = tuple[Vector, Vector, Vector]
"""The body's x, y and z axes in world coordinates."""

ZERO = (0.0, 0.0, 0.0)
UP = (0.0, 0.0, 1.0)


@kernel
def load(array: np.ndarray, start: int) -> Vector:
    return array[start], array[start + 1], array[start + 2]


@kernel
def store(vector: Vector, array: np.ndarray, start: int) -> None:
    array[start], array[start + 1], array[start + 2] = vector


@kernel
def scaled(factor: float, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@kernel
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    """a + factor·b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@kernel
def minus(a: Vector, b: Vector) -> Vector:
    return plus(a, -1.0, b)


@kernel
def times(a: Vector, b: Vector) -> Vector:
    """The product entry by entry."""
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@kernel
def to_body(rotation: Rotation, a: Vector) -> Vector:
    return dot(rotation[0], a), dot(rotation[1], a), dot(rotation[2], a)


@kernel
def to_world(rotation: Rotation, a: Vector) -> Vector:
    return plus(plus(scaled(a[0], rotation[0]), a[1], rotation[1]), a[2], rotation[2])


@kernel
def rotation_of(angles: Vector) -> Rotation:
    """Roll about x, then pitch about y, then yaw about z, all fixed axes, as in PyBullet."""
    sr, sp, sy = math.sin(angles[0]), math.sin(angles[1]), math.sin(angles[2])
    cr, cp, cy = math.cos(angles[0]), math.cos(angles[1]), math.cos(angles[2])
    return (
        (cy * cp, sy * cp, -sp),
        (cy * sp * sr - sy * cr, sy * sp * sr + cy * cr, cp * sr),
        (cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr),
    )


@kernel
def angles_of(imaginary: Vector, w: float) -> Vector:
    """Roll, pitch and yaw of a unit quaternion."""
    x, y, z = imaginary
    return (
        math.atan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y)),
        math.asin(min(max(2 * (w * y - z * x), -1.0), 1.0)),
        math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z)),
    )
