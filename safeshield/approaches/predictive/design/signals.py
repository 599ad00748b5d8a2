"""The second half of (3) as matrices on the *signals*, for `online.model.Estimator`."""

import numpy as np

from safeshield.approaches.predictive.design.linear import Linear
from safeshield.approaches.predictive.design.search import Choice


def _bias(model: Linear) -> np.ndarray:
    """β. A slow channel's virtual reading has none."""
    return np.where(np.array(model.periods) > 1, 0.0, model.bias)


def update(choice: Choice) -> np.ndarray:
    """The matrix that takes the signals (x̃, the inputs in flight, u, y, 1) to the tracker's next state."""
    model, motion, L = choice.model, choice.motion, choice.tracker.L
    seen, size, inputs = motion.seen, len(L), model.B.shape[1]
    tracked = size + model.delay * inputs
    uncorrected = np.eye(size) - L @ seen.C
    update = np.eye(tracked, tracked + inputs + len(seen.C) + 1, inputs)  # The inputs move up the queue.
    update[:size] = 0
    update[:size, : size + inputs] = uncorrected @ np.hstack([seen.F, seen.widen(motion.G)])
    update[:size, tracked + inputs : -1] = L
    update[:size, -1] = uncorrected @ seen.widen(motion.spread) @ model.drift - L @ _bias(model)
    return update


def expectation(choice: Choice) -> np.ndarray:
    """The matrix that takes the signals to β + C·x⁻."""
    model, motion, seen = choice.model, choice.motion, choice.motion.seen
    unused = np.zeros((len(seen.C), model.delay * model.B.shape[1] + len(seen.C)))
    constant = seen.C @ seen.widen(motion.spread) @ model.drift + _bias(model)
    return np.column_stack([seen.C @ seen.F, seen.C @ seen.widen(motion.G), unused, constant])
