"""The family of plans: paths of the linear model, as linear functions of a few numbers."""

from typing import NamedTuple

import numpy as np

from safeshield.approaches.predictive.design.linear import Linear, Period

_KNOTS = 9
_LANDING = 100.0  # the cost of ending a whole room away from the equilibrium, against full input throughout
_REDUNDANT = 1e-5


class Family(NamedTuple):
    """Each array's last axis meets the plan's numbers: its first state, its first input, and then its shape.

    A shape of 0 is the plan of least effort, and the shape's norm is the root mean square of the extra input.

    Attributes:
        path: (Z, v) at each step up to the horizon. From there on, v = v_eq + K·(Z − Z_eq).
        rest: The equilibrium (Z_eq, v_eq).
    """

    path: np.ndarray
    rest: np.ndarray


def equilibria(model: Linear) -> np.ndarray:
    """Columns that span the equilibria (X, u)."""
    steered = model.steered
    slopes = np.hstack([model.A[:steered, :steered], model.B[:steered]])
    rests = np.linalg.svd(slopes / np.abs(slopes).max(axis=1, keepdims=True))[2][steered:].T
    return np.vstack([rests, *[rests[steered:]] * model.delay])


def plans(model: Linear, motion: Period, K: np.ndarray, terminal: np.ndarray, steps: int) -> Family:
    """After the first input, a plan follows a piecewise-linear wish, changed by as little as lands it.

    A wish that lands on the equilibrium is not changed, so a plan can brake at a limit for as long as it
    needs. The change is computed as feedback, which keeps the paths of an unstable plant accurate.
    """
    A, B = motion.ahead, motion.lever
    (length, inputs), rests = B.shape, equilibria(model)
    knots = np.unique(np.round(1 + (steps - 2) * np.linspace(0, 1, _KNOTS) ** 2))
    hats = np.array([np.interp(np.arange(steps), knots, row) for row in np.eye(len(knots))]).T
    first, count = length + inputs, length + (len(knots) + 2) * inputs
    wishes, rest = np.zeros((steps, inputs, count)), np.zeros((first, count))
    wishes[:, :, first:-inputs] = np.kron(hats[:, None, :], np.eye(inputs))
    rest[:, -inputs:] = rests

    cost = 0.1 * _LANDING * steps * terminal.T @ terminal
    pull = -cost @ rest[:length]  # The cost to go is Z·cost·Z + 2·Z·pull.
    laws = [(K, rest[length:] - K @ rest[:length])]
    for wish in wishes[:0:-1]:
        inverse = np.linalg.inv(np.eye(inputs) + B.T @ cost @ B)
        gain, offset = -inverse @ B.T @ cost @ A, inverse @ (wish - B.T @ pull)
        closed = A + B @ gain
        pull = closed.T @ (pull + cost @ B @ wish)
        cost = closed.T @ cost @ closed + gain.T @ gain
        laws.append((gain, offset))
    path = np.empty((steps + 1, first, count))
    path[0] = np.eye(first, count)
    for k, (gain, offset) in enumerate(reversed(laws), 1):
        path[k, :length] = A @ path[k - 1, :length] + B @ path[k - 1, length:]
        path[k, length:] = gain @ path[k, :length] + offset

    miss = terminal @ (path[steps] - rest)[:length]
    effort = np.vstack([path[1:, length:].reshape(-1, count) / np.sqrt(steps), np.sqrt(_LANDING) * miss])
    left, sizes, right = np.linalg.svd(effort[:, first:], full_matrices=False)
    kept = sizes > _REDUNDANT * min(sizes[0], 10.0)
    shapes = right[kept].T / sizes[kept]
    change = np.eye(count, first + int(kept.sum()))
    change[first:] = np.hstack([-shapes @ left[:, kept].T @ effort[:, :first], shapes])
    return Family(path @ change, rest @ change)
