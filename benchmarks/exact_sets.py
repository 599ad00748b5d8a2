"""The exact error sets of the double integrator and the quadrotor, axis by axis.

They share no code with the observer. An axis is a convex polygon of (position, rate) with any number of
vertices. Its acceleration may be anywhere in an interval at each of three Gauss-Legendre nodes of a period.
"""

import itertools

import numpy as np
from scipy.spatial import ConvexHull

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_ENDS = np.array(list(itertools.product((0, 1), repeat=3)))
_ROUNDING = 1e-6  # of a reading, which is in single precision


class Axis:
    """The positions and rates that the start set, the readings and the accelerations so far allow."""

    def __init__(self, system, position, rate):
        pair, corners = [position, rate], np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
        self.ring = system.start.center[pair] + corners * system.start.half_widths[pair]
        self.dt, self.noise = system.dt, system.noise_bound[position] + _ROUNDING

    def read(self, reading):
        for side in (-1, 1):
            ring, beyond = self.ring, side * (self.ring[:, 0] - reading) - self.noise
            ahead, beyond_ahead = np.roll(ring, -1, axis=0), np.roll(beyond, -1)
            crosses = beyond * beyond_ahead < 0
            share = beyond / np.where(crosses, beyond - beyond_ahead, 1)
            points = np.stack([ring, ring + share[:, None] * (ahead - ring)], axis=1)
            self.ring = points[np.column_stack([beyond <= 0, crosses])]

    def move(self, low, high):
        """One period, with the acceleration between `low` and `high`: numbers, or one for each node."""
        pushes = self.dt * _WEIGHTS[:, None] * np.column_stack([self.dt * (1 - _NODES), np.ones(3)])
        drifted = self.ring @ [[1, 0], [self.dt, 1]]
        if np.all(low == high):
            self.ring = drifted + low * pushes.sum(axis=0)
        else:
            points = (drifted[:, None] + np.where(_ENDS, high, low) @ pushes).reshape(-1, 2)
            self.ring = points[ConvexHull(points).vertices]

    def positions(self, acceleration):
        """The least and the greatest position at each node of the coming period."""
        times = self.dt * _NODES
        paths = self.ring[:, :1] + self.ring[:, 1:] * times + acceleration * times**2 / 2
        return paths.min(axis=0), paths.max(axis=0)

    def half_widths(self):
        return np.ptp(self.ring, axis=0) / 2


def _sine(low, high):
    """The range of the sine over intervals."""

    def holds(angle):
        return np.floor((high - angle) / (2 * np.pi)) >= np.ceil((low - angle) / (2 * np.pi))

    ends = np.sin([low, high])
    return np.where(holds(-np.pi / 2), -1, ends.min(axis=0)), np.where(holds(np.pi / 2), 1, ends.max(axis=0))


def _move_quadrotor(axes, thrust, torque, bound):
    """Its mass is 1 kg and its inertia 0.25 kg m²."""
    low, high = axes[2].positions(torque / 0.25)
    for axis, turn, gravity in zip(axes, (0, np.pi / 2), (0, 9.81), strict=False):
        least, most = _sine(low + turn, high + turn)
        axis.move(thrust * least - gravity - bound, thrust * most - gravity + bound)
    axes[2].move(torque / 0.25, torque / 0.25)


def half_widths(system, readings, inputs):
    """A row for each reading, in the order of the states. `inputs[k]` was held from reading k to the next."""
    count, bound, rows = len(system.states) // 2, system.disturbance_bound, []
    axes = [Axis(system, i, count + i) for i in range(count)]
    for step, reading in enumerate(readings):
        if step and count == 1:
            axes[0].move(inputs[step - 1][0] - bound, inputs[step - 1][0] + bound)
        elif step:
            _move_quadrotor(axes, *inputs[step - 1], bound)
        for axis, value in zip(axes, reading, strict=True):
            axis.read(value)
        rows.append(np.column_stack([axis.half_widths() for axis in axes]).ravel())
    return np.array(rows)
