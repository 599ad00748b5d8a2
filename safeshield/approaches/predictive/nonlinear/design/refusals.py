"""What a user is told when there is no nonlinear design, or when it gives less than was asked for."""

import math

import numpy as np

from safeshield.approaches.predictive.nonlinear.design import weights
from safeshield.approaches.predictive.nonlinear.design.bench import LONGEST_MEMORY, Bench
from safeshield.approaches.predictive.nonlinear.design.weights import Usage
from safeshield.approaches.predictive.store import Refusal
from safeshield.native import raw

_HEAD = "No tube fits: the predictive shield cannot keep the worst noise and disturbance in the limits."
_INSTEAD = "Or use Approach 2 (approach=2), which needs barriers and proves one step at a time."
_UNBOUNDED = (
    "- even at rest the tube has no bound: the model is too far from linear across it, or takes over "
    f"{LONGEST_MEMORY} periods to settle"
)
_MOST_LINES = 4


def undefined(bench: Bench) -> Refusal:
    names = ", ".join(bench.problem.state_names)
    return Refusal(
        f"The predictive shield cannot bound the model of {names}: near the start set it has no second "
        "derivative, or it is too stiff. Look for a division by 0, and for a log or a fractional power at 0: "
        "write sqrt(v**2 + small**2) for |v| there. If a time constant is under a tenth of dt, shorten dt."
    )


def no_tube(bench: Bench, usage: Usage | None, share: float) -> Refusal:
    """For the best tube at rest, or None if it had no bound; and a share of the bounds that would do."""
    causes = [_UNBOUNDED] if usage is None else _shortfalls(bench, usage)
    advice = (
        f"{100 * share:g}% of the declared noise and disturbance bounds would do: multiply both by {share:g}."
        if share
        else "No share of the noise and disturbance bounds was found that would do. Narrow the parameters' "
        "ranges, or widen the limits."
    )
    return Refusal("\n".join([_HEAD, *causes, f"{advice} {_INSTEAD}"]))


def _shortfalls(bench: Bench, usage: Usage) -> list[str]:
    """A line for each limit that lacks room, the tightest first."""
    lines, names = [], _limit_names(bench)
    for k in np.argsort(-usage.shares)[:_MOST_LINES]:
        need, room = usage.margins[k] / weights.FULL, usage.rooms[k]
        if need > room:
            figures = f"the tube needs {need:.3g} of room, and has {room:.3g}"
            lines.append(f"- {names[k]} is short by {need - room:.3g}: {figures}")
    return lines


def rounded_down(share: float) -> float:
    """To two figures, as a refusal prints it."""
    unit = 10.0 ** (math.floor(math.log10(share)) - 1)
    return float(f"{math.floor(share / unit + 1e-9) * unit:.2g}")


def _limit_names(bench: Bench) -> list[str]:
    """One for each entry of a `Usage`."""
    problem = bench.problem
    names = [
        f'the constraint "{problem.constraint_names[c]}"' for c in raw(bench.model.outputs)["constraint"]
    ]
    for normal, bound in problem.fields["input_limits"]:
        inputs = [problem.input_names[j] for j in np.flatnonzero(normal)]
        if len(inputs) > 1:
            names.append(f"the limit that joins the inputs {', '.join(inputs)}")
        else:
            names.append(
                f"the input limit {inputs[0]} {'<=' if sum(normal) > 0 else '>='} {bound / sum(normal):g}"
            )
    return names


def cautions(bench: Bench, starts: bool) -> list[str]:
    """What a user would not expect. `starts` is whether a plan was found at the start."""
    found, names = [], ", ".join(bench.problem.state_names)
    if not bench.model.has_tail:
        cause = (
            "At rest, some of them neither settle nor answer to a small input, or cannot be seen. A car is "
            "such a plant, and so is a drive with a dead zone."
            if bench.model.can_rest
            else "They have no state of rest within the limits."
        )
        found.append(
            f"The predictive shield cannot hold {names} in place for all time. {cause} So steps are "
            "certified, but not assured: if a plan runs out before the next is found, they are INFEASIBLE."
        )
    if not starts:
        found.append(
            "From the start set, the predictive shield finds no plan whose tube has room. Steps will not be "
            "certified until the plant has left it. Start further from the constraints."
        )
    return found
