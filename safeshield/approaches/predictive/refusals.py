"""What a user is told when there is no design, or when the design gives less than was asked for."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from safeshield.approaches.predictive.design.rows import Planned
from safeshield.approaches.predictive.design.search import FULL, Choice
from safeshield.approaches.predictive.design.sensing import LONGEST_PERIOD
from safeshield.approaches.predictive.design.subsystem import Subsystem
from safeshield.approaches.predictive.store import Refusal

_INSTEAD = (
    "Or use Approach 2 (approach=2), which proves one step at a time. It needs barriers: wrap each "
    "constraint on a position in barriers.braking(...)."
)
_NO_SHARE = "No share of the noise and disturbance bounds would do"
DOUBLE_PRECISION = 'give the System precision="double", if the plant does not keep its state in float32'
_CAUSES = {
    "steer": "cannot steer {states} to rest: about the start, the linearised model has a mode that neither "
    "dies away nor answers to an input, or one that takes over 24,000 periods to settle. A wheeled robot at "
    "rest is such a model. So is one with a clock, or another vehicle's speed, among its states: make that a "
    "ranged parameter or a disturbance.",
    "estimate": "cannot estimate {states}: the linearised model has a mode that neither dies away nor shows "
    "in the measurement. Declare a sensor for it"
    f" whose sensor_period is at most {LONGEST_PERIOD}.",
    "enclose": "cannot bound the model of {states}: it is undefined somewhere near the start set. Narrow the "
    "start set or the parameters' ranges.",
}
_FAR = 5.0  # in an output's scale
_MOST_LINES = 4


def no_tracker(cause: str, states: Sequence[sp.Symbol]) -> Refusal:
    """For the argument of a `tracker.Unstable`."""
    reason = _CAUSES[cause].format(states=", ".join(map(str, states)))
    return Refusal(f"The predictive shield {reason} {_INSTEAD}")


def no_tube(system: Subsystem, choice: Choice, remedy: str) -> Refusal:
    """The limits that are short, the tightest first, and then the remedy."""
    lines = ["No tube fits: the predictive shield cannot keep the worst noise and disturbance in the limits."]
    filled = choice.filled(choice.tube)
    for k in np.argsort(-filled.max(axis=0))[:_MOST_LINES]:
        side = int(filled[:, k].argmax())
        if filled[side, k] <= FULL:
            break
        (name, factor), end = system.limits[k][side], (choice.low, choice.high)[side][k]
        if end != (system.low, system.high)[side][k]:
            name, factor = (
                f"the range in which {system.labels[k]} keeps the model nearly linear ({end:.3g})",
                1.0,
            )
        need, room = factor * choice.tube[k] / FULL, factor * choice.rooms[side, k]
        where = f"has {room:.3g}" if room >= 0 else f"the best equilibrium is {-room:.3g} beyond it"
        lines.append(
            f"- {name} is short by {max(need - room, 0):.3g}: the tube needs {need:.3g} of room, and {where}"
        )
    if choice.strain > FULL:
        lines.append("- the readings are too far apart: the estimate's error would grow from one to the next")
    return Refusal("\n".join([*lines, remedy]))


def bounds_too_large(remedy: str) -> Refusal:
    """For a model that has a tracker without noise and disturbance, and none with them."""
    return Refusal(f"No tube fits: the predictive shield finds no tracker for such large bounds.\n{remedy}")


def no_gap(parts: Sequence[Planned], names: Sequence[str]) -> str:
    """For a tube that fits the limits, and that these constraints leave no room for."""
    widths = [
        f"±{p.choice.tube[k]:.3g} in {p.system.labels[k]}"
        for p in parts
        for k in np.flatnonzero(p.system.wanted)
    ]
    beside = ", ".join(f'"{name}"' for name in names) or "the obstacles"
    return f"the predictive shield finds no room beside {beside} for its tube of {', '.join(widths)}."


def smaller_bounds(share: float) -> str:
    """For a share of the bounds that would do."""
    advice = f"{100 * share:g}% of the declared noise and disturbance bounds would do"
    return f"{advice}: multiply both by {share:g}. {_INSTEAD}"


def other_change(advice: str, share: float) -> str:
    """For a change that would do, together with this share of the bounds."""
    also = f", and multiply both bounds by {share:g}" if share < 1 else ""
    return f"{_NO_SHARE} by itself. This would: {advice}{also}. {_INSTEAD}"


def known_parameters(values: Mapping[sp.Symbol, float]) -> str:
    return "narrow the parameters' ranges, as far as " + ", ".join(f"{s} = {v:g}" for s, v in values.items())


def faster_sensors(periods: np.ndarray) -> str:
    return f"read the sensors more often, as with sensor_period={periods.tolist()}"


def smaller_start(share: float) -> str:
    return f"multiply the start set's half-widths by {share:g}"


def no_remedy() -> str:
    """When no tube was found even without noise or disturbance."""
    return (
        f"{_NO_SHARE}: no tube was found even with none. Widen the limits above, so that the plant can rest "
        f"well inside them, with some of each input to spare. {_INSTEAD}"
    )


def lost_range(system: Subsystem, choice: Choice) -> list[str]:
    """A caution for each state that a part's domain confines more than a user would expect."""
    found = []
    for k, i in system.curved.items():
        lost = np.array([choice.low[k] - system.low[k], system.high[k] - choice.high[k]])
        narrowed = (lost[np.isfinite(lost)] > 0.2 * system.scale[k]).any()
        # A cap on a speed that nobody constrained is to be expected. One on a position is not.
        near = np.isinf(lost) & ((choice.rooms[:, k] < _FAR * system.scale[k]) | (i in system.angles))
        if k < system.outputs and (narrowed or (near.any() and np.abs(system.rests[i]).max() > 0.05)):
            found.append(
                f"The predictive shield keeps {system.labels[k]} between {choice.low[k]:.3g} and "
                f"{choice.high[k]:.3g}, well inside its constraints, because further out the model is too "
                "far from linear. approach=2 can use the whole range."
            )
    return found


def cautions(system: Subsystem, choice: Choice) -> list[str]:
    """What a user would not expect of a part's design."""
    found = lost_range(system, choice)
    first = choice.filled(choice.first)
    if first.max() > 1:
        name = system.limits[first.max(axis=0).argmax()][first.max(axis=1).argmax()][0]
        found.append(
            f"The start set is so wide that the first plan's tube may not fit within {name}. Steps will not "
            "be assured until readings have narrowed the set. Declare a smaller start set if you can."
        )
    return found
