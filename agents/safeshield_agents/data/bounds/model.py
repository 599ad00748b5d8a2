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


class Model:
    """The declared model, with a rate of error that may be added to every state.

    `parameters` and `steps` are set for the episode in hand.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.pieces = _PIECES if system.integrator == "continuous" else 1
        """Into how many equal parts a period is cut, over each of which the disturbance is constant."""
        self.parameters = np.array(list(system.nominal_parameters.values()))
        self.steps = 1
        states, inputs = system.states, system.inputs
        disturbance = sp.symbols(f"d:{system.disturbance_gain.cols}", cls=sp.Dummy)
        rates = system.dynamics + system.disturbance_gain * sp.Matrix(disturbance)
        self._rates = self._compile(rates, states, inputs, disturbance)
        self._measurement = self._compile(system.measurement, states)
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
            held = disturbance[..., piece, :]
            first = self._rates(states, inputs, held) + extra
            second = self._rates(states + step / 2 * first, inputs, held) + extra
            third = self._rates(states + step / 2 * second, inputs, held) + extra
            fourth = self._rates(states + step * third, inputs, held) + extra
            states = states + step / 6 * (first + 2 * (second + third) + fourth)
        return states

    def state_error(self, recorded: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Their difference, with angles taken the short way round."""
        return wrap(recorded - predicted, self._angles)

    def reading_error(self, measurements: np.ndarray, states: np.ndarray) -> np.ndarray:
        """y − c(x), likewise."""
        return wrap(measurements - self._measurement(states), list(self.system.angle_channels))

    def noise_gain(self, states: np.ndarray) -> np.ndarray:
        """c_d(x), a matrix for each row of `states`."""
        return self._noise_gain(states).reshape(len(states), *self.system.noise_gain.shape)


def wrap(differences: np.ndarray, angles: list[int]) -> np.ndarray:
    """Move these entries of `differences`, in place, by whole turns to within ±π."""
    differences[..., angles] -= 2 * np.pi * np.round(differences[..., angles] / (2 * np.pi))
    return differences
