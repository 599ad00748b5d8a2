"""How each vehicle is flown from its estimate: gently to a point, or at it with everything it has."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import sympy
from scipy import linalg, signal

from safeshield_agents.evaluation.catalogue import CRAZYFLIE, DOUBLE_INTEGRATOR, QUAD, Entry, Layout, Scenario


class Pilot(ABC):
    """Turns wrapped observations (n, size) into actions (n, inputs).

    The LQR is designed on the declared model, linearised at rest. Its weights follow Bryson's rule: the
    inverse squares of the errors and inputs that are tolerable.
    """

    state_tolerance: tuple[float, ...]
    input_tolerance: tuple[float, ...]
    reach: float  # m: a point farther away is pursued as if it were this far
    ramming_speed: float  # m/s: more than the room allows

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.inputs = len(layout.neutral_input)
        self._size = len(self.state_tolerance)
        a, b = _linearise(layout)
        q, r = (np.diag(np.power(each, -2.0)) for each in (self.state_tolerance, self.input_tolerance))
        cost = linalg.solve_discrete_are(a, b, q, r)
        self._gain = np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)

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
        error[:, : len(point)] = limit_norm(self.position(observations) - point, self.reach)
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


class _PointMassPilot(Pilot):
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

    def do_task(self, observations: np.ndarray) -> np.ndarray:
        """Track the reference's position, velocity and acceleration, which end the observation."""
        reference = observations[:, -self._size :].astype(float)
        error = observations[:, : self._size] - reference
        error[:, :3] = limit_norm(error[:, :3], self.reach)
        return self._action(reference[:, -3:] + self._regulate(error))


class _QuadPilot(Pilot):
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


_PILOTS: dict[Entry, type[Pilot]] = {
    DOUBLE_INTEGRATOR: _DoubleIntegratorPilot,
    QUAD: _QuadPilot,
    CRAZYFLIE: _CrazyfliePilot,
}
_TINY = 1e-12


def make_pilot(scenario: Scenario) -> Pilot:
    """The pilot for a scenario's vehicle."""
    return _PILOTS[scenario.env](scenario.layout())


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
