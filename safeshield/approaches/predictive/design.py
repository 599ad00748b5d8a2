"""From a system and its constraints to a design for each part, or to a refusal that says what is short."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safeshield.approaches.predictive import horizon, nominal, parts, rows
from safeshield.approaches.predictive.constraints import Shape
from safeshield.approaches.predictive.search import Choice, Search
from safeshield.approaches.predictive.subsystem import Subsystem
from safeshield.approaches.predictive.tracker import Unstable
from safeshield.approaches.predictive.tube import Tube
from safeshield.system import System

_LEAST_SHARE = 1e-3
_TRIES = 7  # at a share of the bounds that would do
_INSTEAD = "Or use approach=2, which needs barriers, and proves one step at a time."
_OBSTACLES = {
    "steer": "cannot steer {states} to rest: about the start, the linearised model has a mode that neither dies "
    "away nor answers to an input, or one that takes over 30,000 periods to settle. A wheeled robot at rest "
    "is such a model, and so is one with a clock or a constant among its states.",
    "estimate": "cannot estimate {states}: the linearised model has a mode that neither dies away nor shows in "
    "the measurement. Add a sensor for it.",
    "enclose": "cannot bound the model of {states}: it is undefined somewhere near the start set. Narrow the "
    "start set or the parameters' ranges.",
}


class Refusal(ValueError):
    """No design was found. The message says why."""


class Planned(NamedTuple):
    """A part with all that its tables are made from."""

    system: Subsystem
    choice: Choice
    tube: Tube
    family: nominal.Family
    pieces: int


def design(system: System, shapes: Sequence[Shape]) -> list[list[Planned]]:
    """The groups of parts that are planned together. It raises `Refusal` if no tube fits."""
    equations = parts.write_equations(system)
    try:
        chosen = _choose(system, equations, shapes, thorough=False)
    except Unstable:
        chosen = _choose(system, equations, shapes, thorough=True)
    if short := [(search, choice) for search, choice in chosen if not search.fits(choice)]:
        raise Refusal(_refusal(short))
    groups = []
    for members in parts.group([search.system.part for search, _ in chosen], shapes):
        own = [
            (chosen[k][0].system, chosen[k][1], rows.make_tube(chosen[k][0].system, chosen[k][1]))
            for k in members
        ]
        steps = max(horizon.choose_steps(*part) for part in own)
        pieces = max(rows.choose_pieces(*part) for part in own)
        groups.append([Planned(*part, _family(*part[1:], steps), pieces) for part in own])
    return groups


def _family(choice: Choice, tube: Tube, steps: int) -> nominal.Family:
    return nominal.plans(choice.model, choice.motion, choice.tracker.K, tube.terminal, steps)


def _choose(
    system: System, equations: parts.Equations, shapes: Sequence[Shape], thorough: bool
) -> list[tuple[Search, Choice]]:
    chosen = []
    for part in parts.split(system, equations, shapes, thorough):
        try:
            if not (part.inputs and part.channels):
                raise Unstable("estimate" if part.inputs else "steer")
            search = Search(Subsystem(system, equations, part, shapes))
            chosen.append((search, search.run()))
        except Unstable as error:
            if error.args[0] == "estimate" and not thorough:
                raise
            states = ", ".join(str(system.states[i]) for i in part.states)
            reason = _OBSTACLES[error.args[0]].format(states=states)
            raise Refusal(f"The predictive shield {reason} {_INSTEAD}") from None
    return chosen


def _refusal(short: list[tuple[Search, Choice]]) -> str:
    search, choice = max(short, key=lambda pair: pair[0].worst(pair[1]))
    system, lines = search.system, []
    filled = choice.filled(choice.tube, system.scale)
    for k in [k for k in np.argsort(-filled.max(axis=0)) if filled[:, k].max() > 0.9][:4]:
        side = int(filled[:, k].argmax())
        end, declared = ((choice.low, system.low), (choice.high, system.high))[side]
        limit = system.limits[k][side]
        if end[k] != declared[k]:
            limit = f"{end[k]:.3g}, the end of the range in which the model is near enough to linear,"
        need, room = choice.tube[k] / search.FULL, choice.rooms[side, k]
        if need > room:
            lines.append(
                f"- {limit} is short by {need - room:.3g}: {system.labels[k]} needs {need:.3g} of room from "
                f"its equilibrium, and has {room:.3g}"
            )
    share = min(_sufficient_share(*pair) for pair in short)
    remedy = (
        f"{100 * share:g}% of the declared noise and disturbance bounds would do: multiply both by {share:g}."
        if share
        else "No share of the declared noise and disturbance bounds would do: there is no equilibrium well "
        "inside the limits, or the model is too far from linear over the start set and its parameters' ranges."
    )
    head = (
        "No tube fits: the predictive shield cannot keep the worst noise and disturbance inside the limits."
    )
    return "\n".join([head, *lines, f"{remedy} {_INSTEAD}"])


def _sufficient_share(search: Search, choice: Choice) -> float:
    """A share at which a design was found, or 0. It is within about a tenth of one at which none was."""
    good, bad, share = 0.0, 1.0, 0.92 / search.worst(choice)
    for attempt in range(_TRIES):
        share = float(f"{max(share, _LEAST_SHARE):.2g}")
        if not good < share < bad:
            break
        trial = Search(search.system, share)
        try:
            worst = trial.worst(trial.run(polish=False))
        except Unstable:
            worst = 10.0
        good, bad = (share, bad) if worst <= 0.98 * search.FULL else (good, share)
        if good > 0.9 * bad or (good == share and worst > 0.9):
            break
        share = (good * bad) ** 0.5 if good else share * (0.9 / worst) ** (2**attempt)
    return good


def cautions(groups: Sequence[Sequence[Planned]]) -> list[str]:
    """What a user would not expect of a design."""
    found = []
    for system, choice, *_ in (part for group in groups for part in group):
        for k in np.flatnonzero(system.wanted):
            lost = np.array([choice.low[k] - system.low[k], system.high[k] - choice.high[k]])
            if (lost[np.isfinite(lost)] > 0.2 * system.scale[k]).any():
                found.append(
                    f"The predictive shield keeps {system.labels[k]} between {choice.low[k]:.3g} and "
                    f"{choice.high[k]:.3g}, well inside its constraints, because further out the model is too "
                    "far from linear. approach=2 can use the whole range."
                )
    return found
