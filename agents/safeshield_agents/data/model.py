"""A `System`'s equations in NumPy, for many samples at once. The last axis of an array is the vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from safeshield import System

_PIECES = 8
_STEP = 0.03  # the longest Runge-Kutta step, in the model's fastest time constant
_MOST_STEPS = 64  # a piece
_BATCH = 8192  # samples; more would not stay in the processor's cache


class Model:
    """The declared model, with a rate of error that may be added to every state.

    `parameters` and `steps` are set for the episode in hand.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.pieces = _PIECES if system.integrator == "continuous" else 1
        """Into how many equal parts a period is cut, over each of which the disturbance is constant."""
        self.reset_parameters()
        self._ranges = np.reshape([np.broadcast_to(v, 2) for v in system.parameters.values()], (-1, 2))
        self.has_ranges = bool(np.ptp(self._ranges, axis=1).any())
        self.steps = 1
        states, inputs = system.states, system.inputs
        disturbance = sp.symbols(f"d:{system.disturbance_gain.cols}", cls=sp.Dummy)
        rates = system.dynamics + system.disturbance_gain * sp.Matrix(disturbance)
        self._rates = self._compile(rates, states, inputs, disturbance)
        self.measurement = self._compile(system.measurement, states)
        """c(x), for each row of states."""
        self._noise_gain = self._compile(system.noise_gain, states)
        self._angles = [states.index(angle) for angle in system.angles]

    def _compile(self, entries: Any, *vectors: Sequence[sp.Symbol]) -> Callable[..., np.ndarray]:
        arguments = [*map(list, vectors), list(self.system.parameters)]
        function = sp.lambdify(arguments, list(entries), "numpy", dummify=True, cse=True)

        def evaluate(*arrays: np.ndarray) -> np.ndarray:
            values = function(*(array.T for array in arrays), self.parameters)
            result = np.empty((len(values), *arrays[0].T.shape[1:]))
            for index, value in enumerate(values):
                result[index] = value
            return result.T

        return evaluate

    def reset_parameters(self) -> None:
        self.parameters = np.array(list(self.system.nominal_parameters.values()))

    def fit_parameters(
        self, states: np.ndarray, inputs: np.ndarray, measurements: np.ndarray, input_effects: np.ndarray
    ) -> None:
        """Give ranged parameters the values that fit an episode best. Any would be sound, but less tight.

        `inputs` and `input_effects` have a row for each period, and the others one for each sample.
        """
        after = states[1:] - input_effects
        rows = ~np.isnan(np.hstack([states[:-1], inputs, after])).any(axis=1)
        if not (self.has_ranges and rows.any()):
            return
        from scipy.optimize import least_squares  # slow to import

        free = np.flatnonzero(np.ptp(self._ranges, axis=1))
        low, high = self._ranges[free].T

        def errors(shares: np.ndarray) -> np.ndarray:
            self.parameters[free] = low + shares * (high - low)
            motion = self.state_error(after[rows], self.advance(states[:-1][rows], inputs[rows]))
            readings = self.reading_error(measurements, states)
            return np.nan_to_num(np.append(motion / self.system.dt, readings))

        errors(least_squares(errors, np.full(len(free), 0.5), bounds=(0, 1), gtol=1e-14, xtol=1e-12).x)

    def with_internal_states(self, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The controller's own states, if they were not recorded, follow the model from the start set."""
        first = states.shape[1] - self.system.internal_states
        if first == states.shape[1] or not np.isnan(states[:, first:]).all():
            return states
        states = states.copy()
        states[0, first:] = self.system.start.center[first:]
        for row in range(len(states) - 1):
            states[row + 1, first:] = self.advance(states[row], inputs[row])[first:]
        return states

    def choose_steps(self, states: np.ndarray, inputs: np.ndarray) -> None:
        """Make the integration fine enough for the fastest motion at these samples."""
        some = np.s_[:: 1 + len(states) // 64, None]
        nudge, calm = 1e-6, np.zeros(self.system.disturbance_gain.cols)
        nudged = states[some] + nudge * np.eye(states.shape[1])
        slopes = (
            self._rates(nudged, inputs[some], calm) - self._rates(states[some], inputs[some], calm)
        ) / nudge
        fastest = np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max(initial=0)
        self.steps = min(max(math.ceil(fastest * self.system.dt / self.pieces / _STEP), 1), _MOST_STEPS)

    def advance(
        self,
        states: np.ndarray,
        inputs: np.ndarray,
        disturbance: np.ndarray | None = None,
        extra: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """The states a period later. `disturbance` has a vector for each piece; `extra` adds to dx/dt."""
        system = self.system
        if disturbance is None:
            disturbance = np.zeros((*states.shape[:-1], self.pieces, system.disturbance_gain.cols))
        if system.integrator != "continuous":
            change = system.dt * (self._rates(states, inputs, disturbance[..., 0, :]) + extra)
            if system.integrator == "semi-implicit":
                for position, velocity in system.structure.positions.items():
                    change[..., position] += system.dt * change[..., velocity]
            return states + change
        step = system.dt / self.pieces / self.steps
        for piece in np.repeat(range(self.pieces), self.steps):
            states = self._runge_kutta(states, inputs, disturbance[..., piece, :], extra, step)
        return states

    def flow(
        self, states: np.ndarray, inputs: np.ndarray, seconds: np.ndarray, extra: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Each row of `states` after its own time, in continuous time and with no disturbance but `extra`."""
        result, extra = np.empty_like(states), np.broadcast_to(extra, states.shape)
        calm = np.zeros(self.system.disturbance_gain.cols)
        longest_step = self.system.dt / max(self.pieces * self.steps, _PIECES)
        for first in range(0, len(states), _BATCH):
            rows = slice(first, first + _BATCH)
            count = max(math.ceil(seconds[rows].max() / longest_step), 1)
            moved, step = states[rows], seconds[rows, None] / count
            for _ in range(count):
                moved = self._runge_kutta(moved, inputs[rows], calm, extra[rows], step)
            result[rows] = moved
        return result

    def _runge_kutta(
        self, states: np.ndarray, inputs: np.ndarray, disturbance: np.ndarray, extra: Any, step: Any
    ) -> np.ndarray:
        first = self._rates(states, inputs, disturbance) + extra
        second = self._rates(states + step / 2 * first, inputs, disturbance) + extra
        third = self._rates(states + step / 2 * second, inputs, disturbance) + extra
        fourth = self._rates(states + step * third, inputs, disturbance) + extra
        return states + step / 6 * (first + 2 * (second + third) + fourth)

    def state_error(self, recorded: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Their difference, with angles taken the short way round."""
        return wrap(recorded - predicted, self._angles)

    def reading_error(self, measurements: np.ndarray, states: np.ndarray) -> np.ndarray:
        """y − c(x), likewise."""
        return wrap(measurements - self.measurement(states), list(self.system.angle_channels))

    def noise_gain(self, states: np.ndarray) -> np.ndarray:
        """c_d(x), a matrix for each row of `states`."""
        return self._noise_gain(states).reshape(len(states), *self.system.noise_gain.shape)


def wrap(differences: np.ndarray, angles: list[int]) -> np.ndarray:
    """Move these entries of `differences`, in place, by whole turns to within ±π."""
    differences[..., angles] -= 2 * np.pi * np.round(differences[..., angles] / (2 * np.pi))
    return differences
