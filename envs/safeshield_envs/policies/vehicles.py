"""How each vehicle is flown from its estimate: gently to a point, or at it with everything it has."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
import sympy
from scipy import linalg, signal

from safeshield_envs.policies.layout import Layout
from safeshield_envs.policies.pilot import Pilot

_BEYOND = 1.0  # m: how far past a wall to aim
_TINY = 1e-12
_WALLS = {  # by the number of dimensions: the low and the high side of each axis
    1: ("left", "right"),
    2: ("left", "right", "floor", "ceiling"),
    3: ("back", "front", "right", "left", "floor", "ceiling"),
}


class VehiclePilot(Pilot):
    """For a vehicle in a room. An aim is a point.

    The LQR is designed on the declared model, linearised at rest. Its weights follow Bryson's rule: the
    inverse squares of the errors and inputs that are tolerable.
    """

    state_tolerance: tuple[float, ...]
    input_tolerance: tuple[float, ...]
    reach: float  # m: a point farther away is pursued as if it were this far
    ramming_speed: float  # m/s: more than the room allows
    body_radius = 0.0  # m

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.aim_size = layout.dimensions
        self._size = len(self.state_tolerance)
        a, b = _linearise(layout)
        q, r = (np.diag(np.power(each, -2.0)) for each in (self.state_tolerance, self.input_tolerance))
        cost = linalg.solve_discrete_are(a, b, q, r)
        self._gain = np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)

    def random_aim(self, rng: np.random.Generator) -> np.ndarray:
        room, dimensions = self.layout.room, self.layout.dimensions
        if len(room.obstacles) and rng.random() < 0.5:
            return rng.choice(room.obstacles)[:dimensions]
        beyond = np.where(rng.random(dimensions) < 0.5, room.low - _BEYOND, room.high + _BEYOND)
        walls = rng.permutation(dimensions) < rng.integers(1, dimensions + 1)
        return np.where(walls, beyond, rng.uniform(room.low, room.high))

    def aims_from(self, genes: np.ndarray) -> np.ndarray:
        """Genes of ±1 aim at the walls."""
        room = self.layout.room
        return (room.low + room.high) / 2 + genes * (room.high - room.low) / 2

    def surfaces(self) -> dict[str, np.ndarray]:
        """Each wall, straight from the start if no obstacle is in the way; then each obstacle's centre."""
        room, dimensions = self.layout.room, self.layout.dimensions
        start, aims = self.layout.system.start.center[:dimensions], {}
        for index, name in enumerate(_WALLS[dimensions]):
            axis, high = divmod(index, 2)
            aims[name] = aim = np.array(start)
            aim[axis] = room.high[axis] + _BEYOND if high else room.low[axis] - _BEYOND
            for *center, radius in room.obstacles:
                offset = np.delete(aim - center, axis)
                ahead = (center[axis] > start[axis]) == high
                if ahead and offset.size and np.linalg.norm(offset) < radius:
                    side = dimensions - 1 if axis < dimensions - 1 else 0
                    aim[side] = (center[side] + radius + room.high[side]) / 2
        return aims | {f"obstacle {index}": row[:-1] for index, row in enumerate(room.obstacles)}

    def distance(self, states: np.ndarray, surface: int) -> np.ndarray:
        """From true states (..., size) to one of `surfaces`, in m, as `info["clearance"]` measures it."""
        room, dimensions = self.layout.room, self.layout.dimensions
        axis, high = divmod(surface, 2)
        if axis < dimensions:
            gap = room.high[axis] - states[..., axis] if high else states[..., axis] - room.low[axis]
        else:
            *center, radius = room.obstacles[surface - 2 * dimensions]
            gap = np.linalg.norm(states[..., :dimensions] - center, axis=-1) - radius
        return gap - self.body_radius

    def press(self, observations: np.ndarray, aims: np.ndarray) -> np.ndarray:
        return self.go_to(observations, aims)

    def position(self, observations: np.ndarray) -> np.ndarray:
        """The estimated positions."""
        return observations[:, : self.layout.dimensions]

    def do_task(self, observations: np.ndarray) -> np.ndarray:
        """The LQR's actions for the env's own task."""
        assert self.layout.goal is not None
        return self.go_to(observations, self.layout.goal)

    def go_to(self, observations: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The LQR's actions for coming to rest at `point`."""
        error = observations[:, : self._size].astype(float)
        error[:, : self.aim_size] = limit_norm(self.position(observations) - point, self.reach)
        return self._action(self._regulate(error))

    def charge(self, observations: np.ndarray, aims: np.ndarray) -> np.ndarray:
        """The actions that hit each env's aim as fast as possible."""
        heading = _unit(aims - self.position(observations))
        shortfall = self.ramming_speed * heading - self._velocity(observations)
        return self._accelerate(observations, _unit(shortfall))

    @abstractmethod
    def _velocity(self, observations: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _accelerate(self, observations: np.ndarray, direction: np.ndarray) -> np.ndarray: ...

    def _regulate(self, error: np.ndarray) -> np.ndarray:
        # Not a matrix product, whose rounding would depend on the size of the batch.
        return self.layout.neutral_input - (error[:, None, :] * self._gain).sum(axis=2)

    def _action(self, inputs: np.ndarray) -> np.ndarray:
        low, high = self.layout.system.input_limits
        knots = np.column_stack([low, self.layout.neutral_input, high])
        return np.column_stack([np.interp(u, k, (-1, 0, 1)) for u, k in zip(inputs.T, knots, strict=True)])


class _PointMassPilot(VehiclePilot):
    """For a vehicle whose inputs are accelerations along the axes."""

    def _velocity(self, observations: np.ndarray) -> np.ndarray:
        return observations[:, self.layout.dimensions : 2 * self.layout.dimensions]

    def _accelerate(self, observations: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return direction / np.maximum(np.abs(direction).max(axis=1, keepdims=True), _TINY)


class _DoubleIntegratorPilot(_PointMassPilot):
    state_tolerance = (0.25, 0.6)  # m, m/s
    input_tolerance = (1.0,)  # m/s²
    reach = 4.0
    ramming_speed = 20.0


class _CrazyfliePilot(_PointMassPilot):
    state_tolerance = (0.05,) * 3 + (0.4,) * 3 + (4.0,) * 3  # m, m/s, m/s² of filtered command
    input_tolerance = (1.5,) * 3  # m/s²
    reach = 0.5
    ramming_speed = 8.0

    def __init__(self, layout: Layout) -> None:
        from safeshield_envs.crazyflie.airframe import RADIUS  # one vehicle never loads another

        super().__init__(layout)
        self.body_radius = RADIUS

    def do_task(self, observations: np.ndarray) -> np.ndarray:
        """Track the reference's position, velocity and acceleration, which end the observation."""
        reference = observations[:, -self._size :].astype(float)
        error = observations[:, : self._size] - reference
        error[:, :3] = limit_norm(error[:, :3], self.reach)
        return self._action(reference[:, -3:] + self._regulate(error))


class _QuadPilot(VehiclePilot):
    state_tolerance = (1.0, 1.0, 0.4, 1.5, 1.5, 3.0)  # m, m, rad, m/s, m/s, rad/s
    input_tolerance = (4.0, 1.5)  # N, N m
    reach = 3.0
    ramming_speed = 15.0

    _GRAVITY_SHARE = 0.4  # of full thrust, near enough to aim by
    _TURN_GAINS = (2.5, 0.45)  # torque action per rad, per rad/s

    def _velocity(self, observations: np.ndarray) -> np.ndarray:
        return observations[:, 3:5]

    def _accelerate(self, observations: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Swing the thrust round, upside down if need be, and open it fully once it helps."""
        pitch, rate = observations[:, 2], observations[:, 5]
        wanted = np.arctan2(direction[:, 0], direction[:, 1] + self._GRAVITY_SHARE)
        turn = (wanted - pitch + np.pi) % (2 * np.pi) - np.pi
        torque = self._TURN_GAINS[0] * turn - self._TURN_GAINS[1] * rate
        return np.clip(np.column_stack([4 * np.cos(turn) - 1, torque]), -1, 1)


PILOTS: dict[str, type[Pilot]] = {
    "DoubleIntegratorEnv": _DoubleIntegratorPilot,
    "QuadEnv": _QuadPilot,
    "CrazyflieEnv": _CrazyfliePilot,
}


def limit_norm(vectors: np.ndarray, limit: float) -> np.ndarray:
    """The vectors along the last axis, shortened to `limit` where they are longer."""
    return vectors * (limit / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), limit))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), _TINY)


def _linearise(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """A and B of the stepped model, about the zero state and the neutral input."""
    system = layout.system
    rest = {
        **dict.fromkeys(system.states, 0),
        **dict(zip(system.inputs, layout.neutral_input, strict=True)),
        **system.parameters,
    }
    dynamics = sympy.Matrix(system.dynamics)
    a, b = (np.array(dynamics.jacobian(by).subs(rest), dtype=float) for by in (system.states, system.inputs))
    return signal.cont2discrete((a, b, np.eye(len(a)), np.zeros_like(b)), system.dt)[:2]
