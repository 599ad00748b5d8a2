"""Room for the rounding of the steered states to single precision (predictive-proof.md, step 10).

*Weights* here multiply (|a plan's variables|, ē, an error for each source of rounding, 1). The sources are
the part's channels and then its states.
"""

import numpy as np

from safeshield.approaches.predictive.store import Refusal

_MOST_FEEDBACK = 0.5  # of a rounding error, through the size that it adds to the state
TOO_COARSE = (
    "The predictive shield cannot allow for a state that is kept in single precision: the tracker magnifies "
    'its rounding too much. If the plant does not round its state, give the System precision="double".'
)


def steered_jumps(share: float, origin: np.ndarray, offsets: np.ndarray, own: slice) -> np.ndarray:
    """For each steered state, weights that bound its jump in every period of a plan.

    A state that stays within D of the origin jumps by at most share·(|origin| + 3·D), since it changes by at
    most 2·D. D itself grows with the jumps, so this solves for them.

    Args:
        share: `System.state_rounding`.
        origin: Of the steered states, in their units.
        offsets: For each of them, weights that bound D.
        own: Where their own jumps are among the weights. The result has 0 there.
    """
    jumps = 3 * share * offsets
    jumps[:, -1] += share * np.abs(origin)
    feedback = jumps[:, own].copy()
    if not feedback.sum(axis=1).max() < _MOST_FEEDBACK:
        raise Refusal(TOO_COARSE)
    jumps[:, own] = 0
    return np.linalg.solve(np.eye(len(origin)) - feedback, jumps)


def substitute(weights: np.ndarray, jumps: np.ndarray, own: slice) -> np.ndarray:
    """The same bound, with `steered_jumps` in the place of those states' errors."""
    result = weights + weights[..., own] @ jumps
    result[..., own] = 0
    return result


def filter_allowance(share: float, extents: np.ndarray, per_jump: np.ndarray) -> float:
    """The factor on `per_jump` for what the jumps add to the own filter's box, and so to themselves."""
    feedback = 3 * share * extents @ per_jump
    if not feedback < _MOST_FEEDBACK:
        raise Refusal(TOO_COARSE)
    return 1 / (1 - feedback)
