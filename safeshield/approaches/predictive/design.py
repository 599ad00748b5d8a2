"""From a system and its constraints to a design for each part, or to a refusal."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safeshield.approaches.predictive import horizon, nominal, parts, refusals, rows
from safeshield.approaches.predictive.constraints import Shape
from safeshield.approaches.predictive.refusals import Refusal
from safeshield.approaches.predictive.search import FULL, Choice, Search
from safeshield.approaches.predictive.subsystem import Subsystem
from safeshield.approaches.predictive.tracker import Unstable
from safeshield.approaches.predictive.tube import Tube
from safeshield.system import System

_LEAST_SHARE = 1e-3
_TRIES = 6  # at a share of the bounds that would do


class Planned(NamedTuple):
    """A part with all that its tables are made from."""

    system: Subsystem
    choice: Choice
    tube: Tube
    family: nominal.Family
    pieces: int


def design(system: System, shapes: Sequence[Shape]) -> list[list[Planned]]:
    """The groups of parts that are planned together. It raises `Refusal` if no tube fits."""
    chosen = _choose(system, shapes, polish=True)
    if _worst(chosen) > FULL:
        tightest = max(chosen, key=lambda part: part.choice.worst)
        share = _sufficient_share(system, shapes, _worst(chosen))
        raise refusals.no_tube(tightest.system, tightest.choice, share)
    groups = []
    for members in parts.group([part.system.part for part in chosen], shapes):
        own = [chosen[k] for k in members]
        steps = max(horizon.choose_steps(part.system, part.choice, part.tube) for part in own)
        pieces = max(part.pieces for part in own)
        groups.append(
            [p._replace(family=rows.make_family(p.choice, p.tube, steps), pieces=pieces) for p in own]
        )
    return groups


def _worst(chosen: Sequence[Planned]) -> float:
    return max(part.choice.worst for part in chosen)


def _choose(system: System, shapes: Sequence[Shape], polish: bool) -> list[Planned]:
    """The smallest parts if they fit, and otherwise those that use every sensor, if they do better."""
    equations = parts.write_equations(system)
    smallest, thorough = (parts.split(system, equations, shapes, thorough) for thorough in (False, True))
    options = [smallest] if smallest == thorough else [smallest, thorough]
    options.sort(key=lambda option: not all(part.channels for part in option))
    found, errors = [], []
    for option in options:
        try:
            found.append([_plan_part(system, equations, part, shapes, polish) for part in option])
        except Refusal as error:
            errors.append(error)
        if found and _worst(found[-1]) <= FULL:
            break
    if not found:
        raise errors[-1]
    return min(found, key=_worst)


def _plan_part(
    system: System, equations: parts.Equations, part: parts.Part, shapes: Sequence[Shape], polish: bool
) -> Planned:
    """With the shortest horizon. The search only estimates the tube, so the proven one is measured here."""
    try:
        if not part.inputs:
            raise Unstable("steer")
        subsystem = Subsystem(system, equations, part, shapes)
        choice = Search(subsystem).run(polish)
        tube = Tube(choice.model, choice.tracker, choice.rows / choice.scale[:, None])
        family = rows.make_family(choice, tube, horizon.shortest(subsystem))
        pieces = rows.choose_pieces(subsystem, choice, tube)
    except (Unstable, np.linalg.LinAlgError) as error:
        cause = error.args[0] if isinstance(error, Unstable) else "steer"
        raise refusals.no_tracker(cause, [system.states[i] for i in part.states]) from None
    bands = rows.make_bands(subsystem, choice, tube, family, pieces)[: len(choice.tube)]
    proven = choice.scale * [band.rows.steady.max() + band.slack[-1] for band in bands]
    return Planned(subsystem, choice._replace(tube=np.maximum(choice.tube, proven)), tube, family, pieces)


def _sufficient_share(system: System, shapes: Sequence[Shape], worst: float) -> float:
    """A share of the bounds for which a design was found, or 0. For a tenth more, about, none was."""
    good, bad, share = 0.0, 1.0, 0.95 / worst
    for attempt in range(_TRIES):
        share = float(f"{max(share, _LEAST_SHARE):.2g}")
        if not good < share < bad:
            break
        bounds = {name: share * getattr(system, name) for name in ("noise_bound", "disturbance_bound")}
        worst = 10.0
        with contextlib.suppress(Refusal):
            worst = _worst(_choose(system.replace(**bounds), shapes, polish=False))
        good, bad = (share, bad) if worst <= FULL else (good, share)
        if good > 0.9 * bad or (good == share and worst > 0.94):
            break
        share = (good * bad) ** 0.5 if good else share * (0.9 / worst) ** (2**attempt)
    return good
