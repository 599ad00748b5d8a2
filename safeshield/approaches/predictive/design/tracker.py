"""The tracker that holds the plant near a plan, and the dynamics of its deviation from the plan."""

from typing import NamedTuple

import numpy as np

from safeshield.approaches.predictive.design.linear import Linear, Period
from safeshield.approaches.predictive.design.sensing import EstimatorModel

_DOUBLINGS = 24
LONGEST_MEMORY = 2**17
"""The most periods that a deviation may take to die away."""


class Unstable(ArithmeticError):
    """No gain makes the deviation die away. Its argument is "steer" or "estimate"."""


class ClosedLoop(NamedTuple):
    """u = v + K·(X̃ − Z), for a plan with inputs v and states Z, and an estimate X̃ corrected with the gain L.

    The deviation s is X − Z followed by the error e = x − x̃. It obeys s⁺ = M·s + pushed·w − misread·ν,
    where w is the disturbance's effect over a period, and it starts at `placed`·e. u − v is `feedback`·s.
    """

    K: np.ndarray
    L: np.ndarray
    cost: np.ndarray  # the regulator's cost to go, as a matrix
    M: np.ndarray
    pushed: np.ndarray
    misread: np.ndarray
    placed: np.ndarray
    feedback: np.ndarray
    seen: EstimatorModel  # the model of the estimate, which has registers after x if a channel is slow

    def on_deviation(self, rows: np.ndarray) -> np.ndarray:
        """Functions of (X, u), as functions of the deviation."""
        length = self.K.shape[1]
        result = rows[..., length:] @ self.feedback
        result[..., :length] += rows[..., :length]
        return result


def regulate(
    A: np.ndarray, B: np.ndarray, state_cost: np.ndarray, input_cost: np.ndarray, task: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The linear-quadratic regulator's gain and cost to go. `input_cost` is the diagonal.

    It doubles the horizon at each pass, which is many times as fast as SciPy's solver on small matrices.
    If the loop does not settle it raises `Unstable(task)`, or with no task, gives a long horizon's gain.
    """
    size = len(A)
    power, reach, cost, identity = A, (B / input_cost) @ B.T, state_cost, np.eye(size)
    try:
        for count in range(_DOUBLINGS):
            both = np.linalg.solve(identity + reach @ cost, np.concatenate([power, reach], axis=1))
            cost = cost + power.T @ cost @ both[:, :size]
            reach = reach + power @ both[:, size:] @ power.T
            power = power @ both[:, :size]
            if np.vdot(power, power) < 1e-10 or (task is None and count == _DOUBLINGS - 8):
                return -np.linalg.solve(np.diag(input_cost) + B.T @ cost @ B, B.T @ cost @ A), cost
    except np.linalg.LinAlgError:
        pass
    raise Unstable(task or "steer")


def join(model: Linear, motion: Period, K: np.ndarray, L: np.ndarray, cost: np.ndarray) -> ClosedLoop:
    """The tracker with these gains."""
    seen, states = motion.seen, len(model.A)
    size, length = len(seen.F), len(motion.ahead)
    pick = np.eye(length, size)
    pick[model.steered :] = 0
    uncorrected = np.eye(size) - L @ seen.C
    feedback = np.hstack([K, -K @ pick])
    M = np.zeros((length + size, length + size))
    M[:length] = motion.lever @ feedback
    M[:length, :length] += motion.ahead
    M[length:, length:] = uncorrected @ seen.F
    misread = np.vstack([np.zeros((length, seen.V.shape[1])), L @ seen.V])
    pushed, placed = (np.vstack([pick, below])[:, :states] for below in (uncorrected, np.eye(size)))
    return ClosedLoop(K, L, cost, M, pushed, misread, placed, feedback, seen)


def memory(matrix: np.ndarray, small: float) -> tuple[int, np.ndarray]:
    """A power of two p for which the rows of |matrixᵖ| each sum to less than `small`, and matrixᵖ."""
    count = 1
    while not np.abs(matrix).sum(axis=1).max() < small:
        if count == LONGEST_MEMORY:
            raise Unstable("steer")
        count, matrix = 2 * count, matrix @ matrix
    return count, matrix
