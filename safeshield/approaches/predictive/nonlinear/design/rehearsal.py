"""Flights of the planner on the model without noise, under rough policies. They show what a design allows."""

from typing import NamedTuple

import numpy as np

from safeshield.approaches.predictive.nonlinear.design.bench import Bench, Sample
from safeshield.approaches.predictive.online.keeping import NO_PLAN
from safeshield.native import raw

_PERIODS, _FEWER_PERIODS = 240, 90  # of a flight, for a small model and for a large one
_EVERY = 8  # periods between the plans that are noted


class Rehearsal(NamedTuple):
    spans: np.ndarray  # the range that each state covered
    planned: float  # the share of the periods that had a new plan
    drafts: list[Sample]  # some of the paths that were tried, accepted or not
    memory: int  # the longest of a tail


def rehearse(bench: Bench, steps: int, rest: np.ndarray) -> Rehearsal:
    """Fly from the (X, u) of a rest with this horizon."""
    bench.model.steps = steps
    flights = [_fly(bench, rest, pumps) for pumps in (False, True)]
    states = np.concatenate([flight[0] for flight in flights])
    planned = sum(flight[1] for flight in flights) / (len(flights) * _periods(bench))
    drafts = [draft for flight in flights for draft in flight[2]]
    return Rehearsal(np.ptp(states, axis=0), planned, drafts, max(flight[3] for flight in flights))


def _fly(bench: Bench, rest: np.ndarray, pumps: bool) -> tuple:
    question, state, size = bench.question, bench.state, bench.size
    box, unit = raw(bench.model.input_box), bench.model.input_unit
    low, high = np.maximum(box["low"], rest[size:] - unit), np.minimum(box["high"], rest[size:] + unit)
    kept = raw(state.kept.plan.path.knots)
    knot = bench.stand(rest).knots[0]
    visited, planned, drafts, memory = [rest[: bench.steered]], 0, [], 0
    for k in range(_periods(bench)):
        question.followed = k > 0
        question.center[:], question.half_widths[:] = knot["point"][:size], bench.error_box
        question.reading[:] = knot["expected"]
        question.desired[:] = np.where(
            _pump(bench, knot, rest) if pumps else _corner(k / _periods(bench), len(low)), high, low
        )
        bench.seek()
        age, end = int(state.ages.flown), int(bench.model.steps) + 1
        if k % _EVERY == 0:
            drafts.append(Sample(bench.knots[:end].copy(), bench.faces[:end].copy()))
        if age == NO_PLAN:
            break
        planned += not bench.work.result.is_kept_input
        memory = max(memory, int(bench.work.checker.tail.memory))
        knot = (bench.knots[1] if age == 0 else kept[min(age + 1, end - 1)]).copy()
        visited.append(knot["point"][: bench.steered])
    return np.array(visited), planned, drafts, memory


def _periods(bench: Bench) -> int:
    return _FEWER_PERIODS if bench.is_large else _PERIODS


def _corner(elapsed: float, inputs: int) -> np.ndarray:
    """Which inputs are at their upper limits, by the share flown: all, then none, then every other one."""
    return (np.ones(inputs, bool), np.zeros(inputs, bool), np.arange(inputs) % 2 == 0)[int(3 * elapsed)]


def _pump(bench: Bench, knot: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Each input pushes the way that the state which it moves most has already gone, as on a swing."""
    steered, scale = bench.steered, bench.model.scale[: bench.steered]
    effects = knot["step"][:steered, steered : steered + len(bench.model.input_unit)] / scale[:, None]
    strongest = np.abs(effects).argmax(axis=0)
    offsets = (knot["point"][:steered] - rest[:steered])[strongest]
    return effects[strongest, np.arange(len(strongest))] * offsets >= 0
