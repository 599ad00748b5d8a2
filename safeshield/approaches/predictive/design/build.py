"""From a system and its constraints to a design for each part, or to a refusal."""

from collections.abc import Iterator, Sequence

import numpy as np

from safeshield.approaches.predictive import refusals
from safeshield.approaches.predictive.design import horizon, parts, rehearsal, rows, tables
from safeshield.approaches.predictive.design.constraints import Shape
from safeshield.approaches.predictive.design.rows import Planned
from safeshield.approaches.predictive.design.search import FULL, Search
from safeshield.approaches.predictive.design.subsystem import Subsystem
from safeshield.approaches.predictive.design.tracker import Unstable
from safeshield.approaches.predictive.design.tube import Tube
from safeshield.approaches.predictive.online.model import Model
from safeshield.approaches.predictive.store import Refusal, Stored
from safeshield.barriers import Barrier
from safeshield.native import Block
from safeshield.sets import Box
from safeshield.system import System

_LEAST_SHARE = 1e-12
_CROWDED = 1.3  # stands for the share of its room that a tube takes, if a ball is in its way
_NO_TRACKER = 10.0  # and for that of a design that is refused outright
_NEAR_MISS = 1.2  # a proven tube that fills no more than this may fit if it is not polished
_TRIES = 6  # at a share of the bounds that would do, and up to as many more if none has been found
_SMALL_START = 0.01  # of the start set's size


def design(system: System, constraints: Sequence[Barrier], shapes: Sequence[Shape], advise: bool) -> Stored:
    """The planner's tables, and cautions for the user. It raises `Refusal` if no tube fits."""
    try:
        chosen = _choose_best(system, shapes)
    except Refusal:
        if (
            advise and _filled(system, constraints, shapes, 0.0) <= FULL
        ):  # It is the bounds that are at fault.
            raise refusals.bounds_too_large(_remedy(system, constraints, shapes, _NO_TRACKER)) from None
        raise
    if _worst(chosen) > FULL:
        tightest = max(chosen, key=lambda part: part.choice.worst)
        remedy = _remedy(system, constraints, shapes, _worst(chosen)) if advise else ""
        raise refusals.no_tube(tightest.system, tightest.choice, remedy)
    model = _lay_out(system, constraints, shapes, chosen)
    cautions = [caution for part in chosen for caution in refusals.cautions(part.system, part.choice)]
    if (
        rehearsal.starts_clear(system, shapes)
        and (blocked := rehearsal.blockers(system, constraints, model, system.start.center)) is not None
    ):
        crowded = refusals.no_gap(chosen, [constraints[k].name for k in blocked])
        if not rehearsal.fits_somewhere(system, constraints, model, chosen):
            remedy = _remedy(system, constraints, shapes, _CROWDED) if advise else ""
            raise Refusal(f"No tube fits: {crowded}\n{remedy}")
        cautions.append(
            f"From the start set, {crowded} Steps will not be assured until the plant has left it."
        )
    return Stored(model, cautions)


def _lay_out(
    system: System, constraints: Sequence[Barrier], shapes: Sequence[Shape], chosen: Sequence[Planned]
) -> Block[Model]:
    """Give each group of parts its horizon, and make the tables."""
    groups = []
    for members in parts.group([part.system.part for part in chosen], shapes):
        own = [chosen[k] for k in members]
        steps = max(horizon.choose_steps(part.system, part.choice, part.tube) for part in own)
        pieces = max(part.pieces for part in own)
        groups.append(
            [p._replace(family=rows.make_family(p.choice, p.tube, steps), pieces=pieces) for p in own]
        )
    return tables.lay_out(system, constraints, shapes, groups)


def _worst(chosen: Sequence[Planned]) -> float:
    return max(part.choice.worst for part in chosen)


def _choose_best(system: System, shapes: Sequence[Shape]) -> list[Planned]:
    """The polished choice. If its proven tube fails, the first choice that fitted may still serve."""
    try:
        polished = _choose(system, shapes, polish=True)
    except Refusal:
        return _choose(system, shapes, polish=False)
    if FULL < _worst(polished) < _NEAR_MISS:
        return min(polished, _choose(system, shapes, polish=False), key=_worst)
    return polished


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
    system: System, equations: parts.Equations, part: parts.PartIndices, shapes: Sequence[Shape], polish: bool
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


def _remedy(system: System, constraints: Sequence[Barrier], shapes: Sequence[Shape], worst: float) -> str:
    """Advice for a system whose tube fills `worst` of a room. A design has been found that follows it."""
    if share := _sufficient_share(system, constraints, shapes, worst):
        return refusals.smaller_bounds(share)
    tried = []
    for advice, changed in _other_changes(system):
        tried.append((advice, changed, _filled(changed, constraints, shapes, 1.0)))
        if tried[-1][-1] <= FULL:
            return refusals.other_change(advice, 1.0)
    for advice, changed, filled in tried:
        has_hope = _filled(changed, constraints, shapes, 0.0) <= FULL
        if has_hope and (share := _sufficient_share(changed, constraints, shapes, filled)):
            return refusals.other_change(advice, share)
    return refusals.no_remedy()


def _other_changes(system: System) -> Iterator[tuple[str, System]]:
    """What else can fill a tube than noise and disturbance, each as advice and the system that follows it."""
    periods = system.sensor_period
    while periods.max() > 1:
        periods = np.minimum(periods, periods.max() // 2)
        yield refusals.faster_sensors(periods), system.replace(sensor_period=periods)
    if system.state_rounding:
        yield refusals.DOUBLE_PRECISION, system.replace(precision="double")
    ranged = {
        symbol: float(np.mean(value)) for symbol, value in system.parameters.items() if np.ptp(value) > 0
    }
    if ranged:
        yield refusals.known_parameters(ranged), system.replace(parameters=ranged)
    if system.start.half_widths.any():
        start = Box(system.start.center, _SMALL_START * system.start.half_widths)
        yield refusals.smaller_start(_SMALL_START), system.replace(start=start)


def _filled(system: System, constraints: Sequence[Barrier], shapes: Sequence[Shape], share: float) -> float:
    """How much of the tightest room the tube takes, with this share of the noise and disturbance bounds."""
    bounds = {name: share * getattr(system, name) for name in ("noise_bound", "disturbance_bound")}
    trial = system.replace(**bounds)
    among_balls = rehearsal.starts_clear(system, shapes)
    try:
        chosen = _choose(trial, shapes, polish=among_balls)
        if not (among_balls and _worst(chosen) <= FULL):
            return _worst(chosen)
        model = _lay_out(trial, constraints, shapes, chosen)
    except Refusal:
        return _NO_TRACKER
    return 0.0 if rehearsal.blockers(trial, constraints, model, trial.start.center) is None else _CROWDED


def _sufficient_share(
    system: System, constraints: Sequence[Barrier], shapes: Sequence[Shape], worst: float
) -> float:
    """A share of the bounds for which a design was found, or 0 if none was found even without them.

    It takes the tube to grow in proportion to the bounds until a share fits, and then bisects.
    """
    good, bad = 0.0, 1.0
    share = 0.95 / worst
    for attempt in range(2 * _TRIES):
        share = float(f"{max(share, _LEAST_SHARE):.2g}")
        if not good < share < bad or (good and attempt >= _TRIES):
            break
        if attempt == 2 and not good and _filled(system, constraints, shapes, 0.0) > FULL:
            break
        worst = _filled(system, constraints, shapes, share)
        good, bad = (share, bad) if worst <= FULL else (good, share)
        if good > 0.9 * bad or (good == share and worst > 0.94):
            break
        share = (good * bad) ** 0.5 if good else share * (0.9 / worst) ** (1.5**attempt)
    return good
