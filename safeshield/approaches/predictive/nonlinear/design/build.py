"""From a problem to a design, or to a refusal.

1. Find a state of rest, and weights whose tail fits there. Raise the bounds step by step to get them.
2. Rehearse, which gives more states of rest and some paths in motion. Tune the weights on those.
3. Take the shortest horizon that gives nearly as much room and speed as any.
"""

import itertools

import numpy as np

from safeshield.approaches.predictive.nonlinear.design import guess, refusals, rehearsal, rests, weights
from safeshield.approaches.predictive.nonlinear.design.bench import LONGEST_HORIZON, Bench, Sample
from safeshield.approaches.predictive.nonlinear.design.rehearsal import Rehearsal
from safeshield.approaches.predictive.nonlinear.design.tables import Problem, lay_out
from safeshield.approaches.predictive.nonlinear.online.records import Model
from safeshield.approaches.predictive.store import Stored
from safeshield.native import Block

_HORIZONS = (12, 20, 32, 50, 80, 128, LONGEST_HORIZON)
_TRIAL_HORIZON = 32  # of the paths on which the weights are tuned
_TUNINGS = 2  # rounds of a rehearsal and a tuning
_MOST_WORK = 2.5e7  # multiplications in one check of a path
_ENOUGH = 0.93  # of the best rehearsal's merit
_TOO_LITTLE = 0.8  # of that merit, or of any one state's span
_FREE = 0.5  # of its periods, a rehearsal that is not stuck has a new plan
_SLIP = 1e-6  # of its range: an error of each input that the tuning assumes, so that no tube has no width
_LEAST_INPUT_SCALE = 0.02  # of its range
_LEAST_STATE_SCALE = 2e-3  # of what a jolt of the input does
_LEAST_SHARE = 1e-4  # of the bounds
_AMPLE_SHARE = 1.1
_CAUTIONS = (0.0, 0.25, 0.7, 2.0)  # to take in turn, when the share cannot be raised
_USUAL_CAUTION = 0.15  # keeps a tuning away from where the tail loses its bound
_TO_MOVE = 1.15  # A refusal offers a share this much below the one at which the plant could only stand.
_RAISES = np.array([2, 1.4, 1.2, 1.1, 1.05])  # of the share, to try


def design(problem: Problem) -> Stored:
    """The model for a problem. It raises a `Refusal` if no tube fits."""
    bench = Bench(problem)
    point = _find_home(bench)
    first = guess.guess(bench, point)
    bench.error_box, bench.pulse = first.error_box, first.pulse
    bench.units = first.units
    samples = [bench.stand(point, _TRIAL_HORIZON)]
    if bench.model.has_tail:
        logarithms, samples[0] = _fit_tail(bench, first.logarithms, samples[0])
    else:  # At rest, such a plant does not show what its tracker can do.
        samples += guess.nudged_paths(bench, point, _TRIAL_HORIZON)
        logarithms = weights.scan(bench, first.logarithms, samples)
    _tune(bench, logarithms, samples)
    steps, flown = _choose_horizon(bench, point)
    return Stored(_finish(bench, steps, flown), refusals.cautions(bench, flown.planned > 0))


def _find_home(bench: Bench) -> np.ndarray:
    """(X, u) of the rest nearest to the start, or of the start if there is none. It tells the model which."""
    model = bench.model
    start = model.home.copy()
    model.input_unit[:] = guess.input_units(bench, start)
    model.input_error[:] = _SLIP * model.input_unit
    units = guess.guess(bench, start).units
    rest = rests.find_rest(bench, start, units)
    model.can_rest = rest is not None
    model.has_tail = rest is not None and rests.can_be_held(rest, units)
    home = start if rest is None else rest.knots[0]["point"]
    model.home[:] = home
    return home


def _fit_tail(bench: Bench, guesses: list[np.ndarray], home: Sample) -> tuple[np.ndarray, Sample]:
    """Weights whose tube fits at a rest, and that rest with the share of the bounds that they were tuned for.

    The share goes past 1 if it can, which leaves something over for other rests and for motion. If it cannot
    reach 1, this refuses.
    """

    def measure(share: float) -> weights.Usage | None:
        return weights.measure(bench, home._replace(share=share))

    def fits(share: float) -> bool:
        usage = measure(share)
        return usage is not None and usage.shares.max() <= weights.FULL

    share, failure = 1.0, None
    while True:
        found = weights.scan(bench, guesses, [home._replace(share=share)])
        if measure(share) is not None:
            found = weights.descend(bench, found, [home._replace(share=share)], (2, 1))
        if fits(share):
            break
        failure = failure or measure(1.0)
        share = refusals.rounded_down(share / 4)
        if share < _LEAST_SHARE:
            raise refusals.no_tube(bench, failure, 0.0)
    while share < _AMPLE_SHARE:
        raised = (min(refusals.rounded_down(share * factor), _AMPLE_SHARE) for factor in _RAISES)
        higher = next(filter(fits, raised), share)
        if higher == share:
            if bench.caution == _CAUTIONS[-1] or (bench.caution == _CAUTIONS[-2] and share > 1):
                break
            bench.caution = _CAUTIONS[_CAUTIONS.index(bench.caution) + 1]
        # At the very edge every move loses the bound, so to get away from it, tune a little below.
        tuned_for = share / _TO_MOVE if higher == share else higher
        share = higher
        tuned = weights.descend(bench, found, [home._replace(share=tuned_for)], (1, 0.4))
        found = tuned if fits(share) else found
        weights.apply(bench, found)
    bench.caution = 0.0 if bench.is_large else _USUAL_CAUTION
    if share < 1:
        raise refusals.no_tube(bench, measure(1.0) or failure, refusals.rounded_down(share / _TO_MOVE))
    return found, home._replace(share=share)


def _tune(bench: Bench, logarithms: np.ndarray, samples: list[Sample]) -> None:
    """Rehearse and tune by turns. It leaves in the model the weights and the scale that rehearsed best.

    The first of the samples stands at home.
    """
    home, tried = samples[0], []
    point = home.knots["point"][0]
    far = rests.far_rests(bench) if bench.model.has_tail and not bench.is_large else []
    weights.apply(bench, logarithms)
    tunings = 1 if bench.is_large else _TUNINGS
    for turn in range(tunings + 1):
        _set_scale(bench, samples)
        flown = _rehearse(bench, point, _TRIAL_HORIZON)
        tried.append((flown, logarithms, samples))
        if turn < tunings:
            samples = [home, *_pick_samples(bench, flown, point), *_bounded(bench, far)]
            logarithms = weights.descend(bench, logarithms, samples, (1.5, 0.7, 1.0, 0.5))
    merits = _merits(bench, [flown for flown, _, _ in tried])
    _, logarithms, samples = tried[np.flatnonzero(merits >= _ENOUGH * merits.max())[-1]]
    weights.apply(bench, logarithms)
    _set_scale(bench, samples)


def _merits(bench: Bench, flights: list[Rehearsal]) -> np.ndarray:
    """The geometric mean of the states' spans, times the root of the share of periods with a new plan."""
    spans = np.array([flown.spans + bench.model.scale[: bench.steered] for flown in flights])
    return np.exp(np.log(spans).mean(axis=1)) * np.sqrt([flown.planned for flown in flights])


def _set_scale(bench: Bench, samples: list[Sample]) -> None:
    """Set the planner's units: the geometric mean, over the paths, of the tube's widest half-widths."""
    model, found = bench.model, []
    for sample in samples:
        if weights.measure(bench, sample._replace(share=min(sample.share, 1))) is not None:
            found.append(bench.widths["deviation"][: bench.tube.bounded].max(axis=0))
    if not found:
        raise refusals.undefined(bench)
    model.scale[:] = np.exp(np.log(np.maximum(found, 1e-300)).mean(axis=0))
    floor = np.r_[_LEAST_STATE_SCALE * bench.pulse.max(axis=0), _LEAST_INPUT_SCALE * model.input_unit]
    model.scale[:] = np.maximum(model.scale, floor + guess.TINY * model.scale[: bench.steered].max())
    steps = np.diff(bench.pulse, axis=0, prepend=0) / model.scale[: bench.size]
    model.least_motion = 1 + np.square(steps).sum()


def _rehearse(bench: Bench, home: np.ndarray, steps: int) -> Rehearsal:
    """Fly as the shield will, and leave the model ready for tuning."""
    model = bench.model
    model.input_error[:] = 0.0
    flown = rehearsal.rehearse(bench, steps, home)
    model.input_error[:] = _SLIP * model.input_unit
    return flown


def _pick_samples(bench: Bench, flown: Rehearsal, home: np.ndarray) -> list[Sample]:
    """Two paths that move much and have a bounded tube, and three rests that are far from one another."""
    scale = bench.model.scale

    def motion(draft: Sample) -> float:
        return np.square(np.diff(draft.knots["point"], axis=0) / scale)[:, : bench.steered].sum()

    drafts = [draft for draft in flown.drafts if np.isfinite(draft.knots["following"]).all()]
    bounded = [draft for draft in drafts if weights.measure(bench, draft) is not None]
    bounded.sort(key=motion, reverse=True)
    chosen = bounded[:: len(bounded) // 4 + 1][:2]
    ends, picked = np.array([draft.knots["point"][-1] for draft in drafts]), [home]
    for _ in range(3 if bench.model.has_tail and drafts else 0):
        distances = np.square((ends[:, None] - picked) / scale).sum(axis=2).min(axis=1)
        picked.append(ends[distances.argmax()])
    return chosen + _bounded(bench, [bench.stand(point) for point in picked[1:]])


def _bounded(bench: Bench, samples: list[Sample]) -> list[Sample]:
    """Each at the greatest share for which its tube has a bound, if any. That shows which way to tune."""
    found: list[Sample] = []
    for sample in samples:
        options = (sample._replace(share=share) for share in (_AMPLE_SHARE, 0.9, 0.7, 0.4, 0.1))
        found += itertools.islice((option for option in options if weights.measure(bench, option)), 1)
    return found


def _choose_horizon(bench: Bench, home: np.ndarray) -> tuple[int, Rehearsal]:
    """The shortest that loses little. A large model tries no shorter one once much is lost."""
    sizes = bench.problem.sizes
    delay = (bench.size - bench.steered) // sizes["inputs"]
    horizons = [steps for steps in _HORIZONS if steps > 2 * delay + 4]
    horizons = horizons[:1] + [
        steps for steps in horizons[1:] if bench.block_work * steps**2 / 2 < _MOST_WORK
    ]
    flights: dict[int, Rehearsal] = {}
    for steps in reversed(horizons):
        flights[steps] = _rehearse(bench, home, steps)
        merits = _merits(bench, list(flights.values()))
        if bench.is_large and merits[-1] < _TOO_LITTLE * merits.max():
            break
    chosen = max(flights, key=lambda steps: flights[steps].planned > _FREE)  # the longest that is not stuck
    widest = flights[chosen].spans
    for (steps, flown), merit in zip(flights.items(), merits, strict=True):
        widest = np.maximum(widest, flown.spans * (flown.planned > _FREE))
        if merit >= _ENOUGH * merits.max() and (flown.spans >= _TOO_LITTLE * widest).all():
            chosen = steps
    return chosen, flights[chosen]


def _finish(bench: Bench, steps: int, flown: Rehearsal) -> Block[Model]:
    """A model of the size that is needed, with the bench's choices and none of its addresses."""
    model = lay_out(bench.problem, steps, 3 * flown.memory + 16)
    fields = model.first
    for name in ("has_tail", "can_rest", "home", "weights", "scale", "least_motion", "input_unit"):
        setattr(fields, name, getattr(bench.model, name))
    return model
