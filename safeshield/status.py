"""Why a step is, or is not, certified."""

import enum


class Status(enum.IntEnum):
    """What the shield can say of a step. Of those that apply, the last two come first.

    A guaranteed observer's error set holds the true state unless the status is one of those two.

    >>> Status(2).name, Status.CERTIFIED.remedy
    ('INFEASIBLE', 'The promise covers this step.')
    """

    CERTIFIED = 0
    """The promise covers this step."""
    NO_CLAIM = 1
    """This approach or observer proves nothing, or a premise of the proof has run out."""
    INFEASIBLE = 2
    """No input within the limits meets every constraint."""
    NOT_INSIDE = 3
    """The error set is not yet known to lie inside the safe set."""
    BOUNDS_BROKEN = 4
    """A reading contradicted the declared bounds."""
    SET_LOST = 5
    """The error set can no longer be trusted to hold the state."""

    @property
    def remedy(self) -> str:
        """A sentence or two: what happened, and what to try."""
        return _REMEDIES[self]


_REMEDIES = {
    Status.CERTIFIED: "The promise covers this step.",
    Status.NO_CLAIM: (
        'This approach or observer proves nothing: for a proof, use approach 2, 1 or "predictive" with a '
        "guaranteed observer. Or the episode has outlasted its Gaussian noise: raise its steps. Or a state "
        "or input may lack the sign that its symbol declares: make that symbol with real=True alone."
    ),
    Status.INFEASIBLE: (
        "No input within the limits meets every constraint, or a barrier is singular in the error set. "
        "`limiting` names them: lower their deceleration, rates or alpha, or raise the input limits. If it "
        "happens at rest near the boundary, raise their softness. For the predictive approach there is no "
        "plan from here: start slower, or further from the boundary."
    ),
    Status.NOT_INSIDE: (
        "Part of the error set may be outside a barrier that `limiting` names, so the shield is steering "
        "in. Start further from the boundary, slower, or from a smaller start set."
    ),
    Status.BOUNDS_BROKEN: (
        "A reading contradicted the declared bounds, so nothing is certified until the next reset. Check the "
        "sensor, the model, its units and dt, or raise the bounds or the start set."
    ),
    Status.SET_LOST: (
        "The error set may no longer hold the state, so nothing is certified until the next reset. Smooth "
        "any singularity of the model, shorten dt, or measure more of the state."
    ),
}
