"""From a problem to a design, or to a refusal.

1. Find a state of rest, and weights whose tail fits there. Raise the bounds step by step to get them.
2. Rehearse, which gives more states of rest and some paths in motion. Tune the weights on those.
3. Take the shortest horizon beyond which the rehearsals get little more room or speed.
"""

import numpy as np

from safeshield.approaches.predictive.nonlinear.design import refusals, rehearsal, rests, weights
from safeshield.approaches.predictive.nonlinear.design.bench import LONGEST_HORIZON, Bench, Sample
from safeshield.approaches.predictive.nonlinear.design.rehearsal import Rehearsal
from safeshield.approaches.predictive.nonlinear.design.tables import Problem, lay_out
from safeshield.approaches.predictive.nonlinear.online.records import Model
from safeshield.approaches.predictive.store import Stored
from safeshield.native import Block, raw

_HORIZONS = (12, 20, 32, 50, 80, 128, LONGEST_HORIZON)
_FIRST_HORIZON = 32  # of the rehearsal that gives the samples
_MOST_WORK = 6e7  # multiplications in one check of a path
_ENOUGH = 0.93  # of the best horizon's room and speed
_SLIP = 2e-4  # of its range: an error of each input that the search assumes, so that no tube has no width
_LEAST_SCALE = 0.02  # likewise, for the planner's units
_LEAST_SHARE = 1e-3  # of the bounds
_RAISES = np.array([2, 1.4, 1.2, 1.1])  # of the share, to try
_GLIMPSE = 10  # periods over which errors are summed for a first guess of the tube
_LOOSE, _TIGHT = 1e-2, 1e-4  # `Model.gain_tolerance` in flight, where each period goes on from the last


def design(problem: Problem) -> Stored:
    """The model for a problem. It raises a `Refusal` if no tube fits."""
    bench = Bench(problem)
    model = bench.model
    start = np.r_[problem.start[0], model.rest_input]
    model.input_unit[:] = _input_units(bench, start)
    model.input_error[:] = _SLIP * model.input_unit
    units, logarithms = _first_guess(bench, start)
    rest = rests.find_rest(bench, units)
    model.can_rest = rest is not None
    model.has_tail = rest is not None and rests.can_be_held(rest, units)
    rest = rest or bench.stand(start)
    point = rest.knots[0]["point"]
    model.rest_input[:] = point[bench.size :]
    if model.has_tail:
        logarithms = _fit_tail(bench, _first_guess(bench, point)[1], rest)
    else:
        rest = bench.stand(point, _FIRST_HORIZON)

    weights.apply(bench, logarithms)
    samples = [rest]
    for _ in range(2):
        _set_scale(bench, samples)
        samples = [rest, *_samples(bench, _rehearse(bench, rest, _FIRST_HORIZON))]
        logarithms = weights.descend(bench, logarithms, samples, (1.0,))
    _set_scale(bench, samples)
    steps, flown = _choose_horizon(bench, rest)
    return Stored(_finish(bench, steps, flown), refusals.cautions(bench, flown.planned > 0))


def _input_units(bench: Bench, point: np.ndarray) -> np.ndarray:
    """Each input's range. Without one, the input that moves some state by 1 in `_GLIMPSE` periods."""
    box = raw(bench.model.input_box)
    step = bench.stand(point).knots[0]["step"]
    effects = _GLIMPSE * np.abs(step[: bench.steered, bench.steered :][:, : len(box)]).max(axis=0)
    ranges = box["high"] - box["low"]
    return np.where(np.isfinite(ranges), ranges, 1 / np.where(effects > 0, effects, 1.0))


def _first_guess(bench: Bench, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Units for (X, u), and the weights' logarithms, from the errors of one period at a point."""
    model, size = bench.model, bench.size
    has_tail, model.has_tail = model.has_tail, False
    weights.apply(bench, np.zeros(2 * size + len(model.input_unit) + len(model.wrapped)))
    sample = bench.stand(point, 1)
    sample.knots["point"][1, :size] = sample.knots["following"][0]
    bench.check(sample)
    model.has_tail = has_tail
    if not bench.tube.bounded:
        raise refusals.undefined(bench)
    process, noise = bench.widths["deviation"][1, :size].copy(), bench.widths["surprise"][1].copy()
    knot, reach = sample.knots[0], process.copy()
    seen = np.abs(knot["sensor"]) > 0
    reach += (
        np.where(seen, noise[:, None] / np.abs(knot["sensor"]), np.inf)
        .min(axis=0, initial=np.inf)
        .clip(max=np.where(seen.any(axis=0), bench.problem.start[1], 0))
    )
    powers = [np.linalg.matrix_power(knot["step"][:, :size], k) for k in range(_GLIMPSE)]
    reach += sum(np.abs(power) @ process for power in powers)
    reach[bench.steered :] = np.resize(model.input_unit, size - bench.steered)
    reach = np.maximum(reach, 1e-4 * reach[: bench.steered].max())  # for a state that nothing disturbs
    units = np.r_[reach, 0.1 * model.input_unit]
    return units, 2 * np.log(np.r_[1 / units, np.maximum(process, 1e-3 * reach), noise])


def _fit_tail(bench: Bench, logarithms: np.ndarray, rest: Sample) -> np.ndarray:
    """Weights whose tail fits at a rest. Failing that, it refuses, with a share of the bounds that does."""

    def fits(share: float) -> bool:
        bench.set_share(share)
        usage = weights.measure(bench, rest)
        return usage is not None and usage.shares.max() <= weights.FULL

    bench.model.gain_tolerance = _TIGHT
    share, failure = 1.0, None
    while True:
        bench.set_share(share)
        found = weights.scan(bench, logarithms, [rest])
        weights.apply(bench, found)
        if weights.measure(bench, rest) is not None:
            found = weights.descend(bench, found, [rest], (2, 1))
        if fits(share):
            break
        failure = failure or weights.measure(bench, rest)
        share = refusals.rounded_down(share / 4)
        if share < _LEAST_SHARE:
            raise refusals.no_tube(bench, failure, 0.0)
    while share < 1:
        higher = next((s for s in map(refusals.rounded_down, share * _RAISES) if fits(min(s, 1.0))), None)
        if higher is None:
            bench.set_share(1.0)
            raise refusals.no_tube(bench, weights.measure(bench, rest) or failure, share)
        share = min(higher, 1.0)
        tuned = weights.descend(bench, found, [rest], (1, 0.5))
        found = tuned if fits(share) else found
        weights.apply(bench, found)
    return found


def _set_scale(bench: Bench, samples: list[Sample]) -> None:
    """Set the planner's units: the geometric mean, over the paths, of the tube's widest half-widths."""
    model, found = bench.model, []
    for sample in samples:
        if weights.measure(bench, sample) is not None:
            found.append(bench.widths["deviation"][: bench.tube.bounded].max(axis=0))
    if not found:
        raise refusals.undefined(bench)
    model.scale[:] = np.exp(np.log(np.maximum(found, 1e-300)).mean(axis=0))
    model.scale[:] = np.maximum(model.scale, 1e-4 * model.scale[: bench.steered].max())
    model.scale[bench.size :] = np.maximum(model.scale[bench.size :], _LEAST_SCALE * model.input_unit)


def _rehearse(bench: Bench, rest: Sample, steps: int) -> Rehearsal:
    """Fly with the tracker's own error at a rest for the observer's. The model is left ready for tuning."""
    model = bench.model
    weights.measure(bench, rest)
    errors = bench.widths["error"][bench.tube.bounded - 1]
    half_widths = np.where(np.arange(bench.size) < bench.steered, errors, 0.0)
    model.input_error[:], model.gain_tolerance = 0.0, _LOOSE
    flown = rehearsal.rehearse(bench, steps, rest.knots[0]["point"], half_widths)
    model.input_error[:], model.gain_tolerance = _SLIP * model.input_unit, _TIGHT
    return flown


def _samples(bench: Bench, flown: Rehearsal) -> list[Sample]:
    """The rests furthest from one another, and the paths that move most, among those with a bounded tube."""
    drafts = [draft for draft in flown.drafts if np.isfinite(draft.knots["following"]).all()]
    scale = bench.model.scale[: bench.size]
    drafts.sort(
        key=lambda d: -np.square((d.knots["following"] - d.knots["point"][:, : bench.size]) / scale).sum()
    )
    moving = [draft for draft in drafts if weights.measure(bench, draft) is not None]
    chosen = moving[: len(moving) // 2 + 1 : len(moving) // 4 + 1][:2]
    if not bench.model.has_tail or not drafts:
        return chosen
    ends = np.array([draft.knots["point"][-1] for draft in drafts])
    picked = [flown.drafts[0].knots["point"][0]]
    for _ in range(3):
        distances = np.square((ends[:, None] - picked) / bench.model.scale).sum(axis=2).min(axis=1)
        picked.append(ends[distances.argmax()])
    return chosen + [bench.stand(point) for point in picked[1:]]


def _choose_horizon(bench: Bench, rest: Sample) -> tuple[int, Rehearsal]:
    sizes = bench.problem.sizes
    work = 3 * sizes["augmented"] ** 2 * sizes["columns"]  # to move one block over one period
    delay = (bench.size - bench.steered) // sizes["inputs"]
    horizons = [steps for steps in _HORIZONS if steps > 2 * delay + 4]
    horizons = horizons[:1] + [steps for steps in horizons[1:] if work * steps**2 / 2 < _MOST_WORK]
    flights = [_rehearse(bench, rest, steps) for steps in horizons]
    # A plant that is stuck gains nothing from its spans, so they count by the share of new plans.
    spans = np.array([flown.spans + bench.model.scale[: bench.steered] for flown in flights])
    merits = np.exp(np.log(spans).mean(axis=1)) * [flown.planned for flown in flights]
    first = int(np.argmax(merits >= _ENOUGH * merits.max()))
    return horizons[first], flights[first]


def _finish(bench: Bench, steps: int, flown: Rehearsal) -> Block[Model]:
    """A model of the size that is needed, with the bench's choices, and none of its addresses."""
    model = lay_out(bench.problem, steps, 3 * flown.memory + 16)
    fields = model.first
    for name in ("has_tail", "can_rest", "rest_input", "weights", "scale", "input_unit"):
        setattr(fields, name, getattr(bench.model, name))
    fields.gain_tolerance = _LOOSE
    return model
