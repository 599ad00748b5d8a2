"""Choose a part's gains, domain and equilibrium. Nothing here is part of the proof: any choice is sound."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from safeshield.approaches.predictive.design import linear, tracker
from safeshield.approaches.predictive.design.sensing import STRAY_SHARE
from safeshield.approaches.predictive.design.subsystem import Subsystem

FULL = 0.97
"""The most of any room that the tube may fill."""

_EASY = 0.6  # a share of the room from which it is safe to go on to the second stage
_EVALUATIONS = 1500  # in each stage
_EVALUATIONS_PER_KNOB = 20  # and more for each number that is chosen
_FADED = 0.005  # of a deviation: where the estimate of a tube stops
_OCTAVE = 24  # samples of an impulse response for each doubling of time
_FAILED = 1e3  # the cost of a choice that has no stable tracker

# The first stage's cost is the logarithm of the fullest room's share.
_SOFT_MAXIMUM = 24  # the norm that stands for the fullest: smooth, so that the next fullest count too
_TIE_BREAK_WEIGHT = 0.02  # of `_nuisance`, which only settles what the rooms leave open

# The second stage's cost is less the logarithm of the volume that is left to a plan, and these terms.
_CROWDED = 0.9  # a share of a room beyond which the logarithm gives way to a steep line,
_CROWDED_WEIGHT = 30.0  # of this slope, which keeps the tube below `FULL`
_USER_RANGE_WEIGHT = 10.0  # of a domain that reaches the user's constraints: range comes before a thin tube
_NARROW_WEIGHT = 0.15  # of a narrow tube for its own sake, which gaps between obstacles need,
_NARROW_ENOUGH = 0.01  # down to this share of a room
_FIRST_PLAN_SHARE = 0.85  # of a room that the first plan's tube may fill at no cost
_FIRST_PLAN_WEIGHT = 10.0  # of more than that, since an episode should be assured from its first step

# The terms of `_nuisance`.
_PATIENCE = 150  # periods that the tracker may take to settle at little cost
_SETTLING_WEIGHT = 0.3  # of longer, which needs a longer horizon and so a slower step
_SLOWEST_MODE_PATIENCE = 10  # times `_PATIENCE`, for its slowest mode to die away
_SLOWEST_MODE_WEIGHT = 0.1  # of longer, which only lengthens the design's sums
_WANDER_WEIGHT = 0.5  # of an equilibrium far from the start, on a side that no limit closes

# A slow channel's stray is noise that grows with the estimate's error, which grows with the noise.
_STRAY_MARGIN = 1.25  # of its bound over the estimate of it
_GENEROUS_STRAY = 5.0  # times that, for an observer whose set is wider than the tracker's,
_CHEAP_STRAY = 0.5  # while it adds no more than this share to the channel's noise
_MOST_STRAY_GAIN = 0.9  # of that loop. Beyond it no bound is sought, and `Choice.strain` shows the lack
_EASY_STRAIN = 0.9
_STRAIN_WEIGHT = 10.0  # in both stages, of a strain above that

# What the regulator and the filter are given besides the knobs, so that their Riccati equations have answers.
_ANCHORING_COST = 1e-4  # on every state, in its unit
_INPUT_JITTER = 1e-3  # a made-up error of each input, in its unit
_LEAST_PUSH = 1e-7  # and of each state
_LEAST_NOISE = 1e-4  # and of each channel, as a share of its swing
_PUSH_OVER_NOISE = 2.0  # A disturbance can keep one sign for long, which a variance does not show.

# The range of the search.
_LOG_RANGE = 8.0  # of each knob
_WIDEST_OPEN_DOMAIN = 20.0  # in a quantity's scale, on a side that no limit closes
_NARROWEST_DOMAIN = 0.01
_START_COVER = 1.2  # The domain reaches at least this many times as far as the start set.
_SHIFT_PER_KNOB = 0.25  # of the equilibrium, in the states' units


class Choice(NamedTuple):
    """A model and a tracker, with estimates of their tube. Arrays have an entry for each quantity.

    The tube is that of a plan made when the error set has settled. `first` is that of the first plan.
    """

    model: linear.Linear
    motion: linear.Period
    tracker: tracker.ClosedLoop
    origin: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rows: np.ndarray  # the quantities, as functions of (X, u)
    scale: np.ndarray
    rooms: np.ndarray  # (2, quantities): from the origin down to `low`, and up to `high`
    tube: np.ndarray
    first: np.ndarray
    widths: np.ndarray  # of the settled error set
    settling: float  # periods that a deviation takes to matter little
    memory: float  # and that its slowest mode takes to die away
    strain: float = 0.0  # the share of its bound that a slow channel's stray takes, at most

    def filled(self, tube: np.ndarray) -> np.ndarray:
        """The share of each room that a tube takes. It is above 1 if the origin is outside."""
        floor = np.minimum(0.01 * np.minimum(self.scale, self.high - self.low), tube + 1e-12 * self.scale)
        return (tube + np.maximum(floor - self.rooms, 0) * 2) / np.maximum(self.rooms, floor)

    @property
    def worst(self) -> float:
        """The share of its room that the tube takes where it is tightest."""
        return float(np.nan_to_num(np.append(self.filled(self.tube), self.strain), nan=_FAILED).max())


class _Knobs(NamedTuple):
    """The numbers that are searched. All but the last are logarithms."""

    weights: np.ndarray  # the regulator's, on each output and input
    rates: np.ndarray  # and on each output's change
    anchoring: np.ndarray  # and on every state, without which a motion along a wall is never stopped
    pushes: np.ndarray  # the filter's, on each state's disturbance
    jitter: np.ndarray  # on a made-up error of the input, without which an undisturbed state gets no gain
    noises: np.ndarray  # and on each channel's noise
    sizes: np.ndarray  # of the domain, for each curved quantity
    shifts: np.ndarray  # which equilibrium is the origin


class Search:
    """A local search over the regulator's weights, the filter's, the domain, and the equilibrium."""

    def __init__(self, system: Subsystem) -> None:
        self.system, self._curved, part = system, list(system.curved), system.part
        counts = system.inputs.stop, system.outputs, 1, system.size, 1, len(part.channels), len(self._curved)
        self._cuts = [0, *np.cumsum([*counts, len(part.inputs)]).tolist()]
        self._centre = np.clip(system.rows @ system.anchor, system.low, system.high)
        reach = np.abs(system.rows @ system.start - self._centre)
        reach += np.abs(system.rows[:, : system.size]) @ system.start_widths
        reach[system.outputs :] = 0
        widest = np.maximum(self._centre - system.low, system.high - self._centre) / system.scale
        widest = np.where(
            np.isfinite(widest), widest, np.maximum(_WIDEST_OPEN_DOMAIN, 2 * reach / system.scale)
        )
        narrowest = np.clip(_START_COVER * reach / system.scale, _NARROWEST_DOMAIN, widest)
        self._bounds = np.array([(-_LOG_RANGE, _LOG_RANGE)] * self._cuts[-1])
        self._knobs(self._bounds).sizes[:] = np.log([narrowest, widest]).T[self._curved]
        self._linear: dict[bytes, tuple[linear.Linear, np.ndarray, linear.Period]] = {}

    def _knobs(self, numbers: np.ndarray) -> _Knobs:
        return _Knobs(*(numbers[first:end] for first, end in itertools.pairwise(self._cuts)))

    def run(self, polish: bool = True) -> Choice:
        """Make the tube fit; then, if `polish`, leave as much room as can be. One that fits is proven."""
        numbers = self._descend(self._overflow, self._first_guess(), enough=np.log(_EASY))
        choice = self.evaluate(numbers)
        if choice.worst > FULL:
            return choice
        if polish:
            with contextlib.suppress(tracker.Unstable):
                choice = self.evaluate(self._descend(self._loss, numbers, enough=-np.inf), proven=True)
                if choice.worst <= FULL:
                    return choice
        return self.evaluate(numbers, proven=True)

    def _first_guess(self) -> np.ndarray:
        guesses = []
        sizes = (1.0, 0.0, -1.0, -2.0, -3.0, -4.5) if self._curved else (0.0,)
        for size, gain, extra in itertools.product(sizes, (0.0, -2.0, 2.0, 4.0, 6.0), (0.0, 4.0)):
            knobs = self._knobs(guess := np.zeros(len(self._bounds)))
            knobs.weights[: len(knobs.rates)], knobs.rates[:] = gain, gain - 1.5
            knobs.sizes[:], knobs.jitter[:], knobs.anchoring[:] = size, extra, 1.5 * extra
            guesses.append(np.clip(guess, *self._bounds.T))
        return min(guesses, key=lambda guess: self._cost(self._overflow, guess))

    def _cost(self, cost: Callable[[Choice], float], numbers: np.ndarray) -> float:
        try:
            choice = self.evaluate(numbers)
            value = cost(choice) + _STRAIN_WEIGHT * np.log(max(choice.strain / _EASY_STRAIN, 1.0))
        except (tracker.Unstable, np.linalg.LinAlgError):
            return _FAILED
        return value if value < _FAILED else _FAILED

    def _descend(self, cost: Callable[[Choice], float], numbers: np.ndarray, enough: float) -> np.ndarray:
        """Quasi-Newton steps on coarse differences, which pass over small kinks; again while that gains."""
        best = self._cost(cost, numbers), numbers
        left = _EVALUATIONS + _EVALUATIONS_PER_KNOB * len(numbers)

        def tried(point: np.ndarray) -> float:
            nonlocal best, left
            if best[0] < enough or left == 0:
                raise StopIteration
            value, left = self._cost(cost, point), left - 1
            best = (value, point.copy()) if value < best[0] else best
            return min(value, best[0] + 5)

        with contextlib.suppress(StopIteration):
            for step in (0.02, -0.02, 0.003, -0.003):
                before, options = best[0], {"eps": step, "ftol": 2e-4, "maxls": 8}
                minimize(tried, best[1], method="L-BFGS-B", bounds=self._bounds, options=options)
                if step < 0 and best[0] > before - 0.01:
                    break
        return best[1]

    def _overflow(self, choice: Choice) -> float:
        """The first stage's cost, which is below 0 once the tube fits."""
        filled = choice.filled(choice.tube)
        fullest = np.linalg.norm(filled.ravel(), _SOFT_MAXIMUM)
        return float(np.log(fullest + 1e-9) + _TIE_BREAK_WEIGHT * self._nuisance(choice))

    def _loss(self, choice: Choice) -> float:
        """The second stage's cost."""
        system = self.system
        filled = choice.filled(choice.tube)
        closed = np.isfinite(choice.rooms).all(axis=0)
        rooms = np.where(closed, np.maximum(choice.rooms / system.scale, 1e-3), 1.0)
        lost = -np.log(rooms * (1 - np.minimum(filled, _CROWDED)))
        lost += _CROWDED_WEIGHT * np.maximum(filled - _CROWDED, 0)
        lost -= _USER_RANGE_WEIGHT * system.wanted * np.log(np.where(closed, rooms.sum(axis=0), 1.0))
        width = np.log(choice.tube / system.scale + _NARROW_ENOUGH) @ system.wanted
        late = np.log1p(np.log(np.maximum(choice.filled(choice.first) / _FIRST_PLAN_SHARE, 1)).max())
        total = lost.sum() / 2 + _NARROW_WEIGHT * width + _FIRST_PLAN_WEIGHT * late
        return float(total + self._nuisance(choice))

    def _nuisance(self, choice: Choice) -> float:
        """A slow tracker needs a long plan, and an equilibrium that no limit holds back must not wander."""
        system = self.system
        away = (system.rows @ choice.origin - self._centre) / system.scale
        open_sided = ~np.isfinite(choice.rooms).all(axis=0)
        times = np.array([choice.settling, choice.memory / _SLOWEST_MODE_PATIENCE])
        slow = np.log1p((times / _PATIENCE) ** 2) @ [_SETTLING_WEIGHT, _SLOWEST_MODE_WEIGHT]
        return float(slow + _WANDER_WEIGHT * np.log1p(away**2) @ open_sided)

    def evaluate(self, numbers: np.ndarray, proven: bool = False) -> Choice:
        """The choice that these numbers stand for."""
        system, knobs = self.system, self._knobs(numbers)
        reach = np.full(len(system.rows), np.inf)
        reach[self._curved] = np.exp(knobs.sizes) * system.scale[self._curved] * (1 + 1e-12)
        low = np.maximum(system.low, self._centre - reach)
        high = np.minimum(system.high, self._centre + reach)
        key = knobs.sizes.tobytes() + knobs.shifts.tobytes() + bytes(proven)
        if key not in self._linear:
            model, origin = system.linearise(low, high, knobs.shifts * _SHIFT_PER_KNOB, proven)
            self._linear[key] = model, origin, linear.period(model)
        model, origin, motion = self._linear[key]

        scaled = system.rows * system.unit
        in_flight = np.zeros((len(scaled), len(motion.ahead) - model.steered))
        rows = np.hstack([scaled[:, : model.steered], in_flight, scaled[:, system.size :]])
        levels = rows[: system.outputs, : len(motion.ahead)] / system.scale[: system.outputs, None]
        K, cost = _regulator(motion, levels, knobs)
        L = _filter_gain(model, motion, knobs)
        strain = 0.0
        if motion.seen.slow:
            motion, strain = self._bound_strays(model, motion, K, L, cost)
        loop = tracker.join(model, motion, K, L, cost)
        rooms = np.array([system.rows @ origin - low, high - system.rows @ origin])
        tubes = self._tubes(model, loop, loop.on_deviation(rows), system.scale, motion.spread @ model.E)
        return Choice(model, motion, loop, origin, low, high, rows, system.scale, rooms, *tubes, strain)

    def _bound_strays(
        self, model: linear.Linear, motion: linear.Period, K: np.ndarray, L: np.ndarray, cost: np.ndarray
    ) -> tuple[linear.Period, float]:
        """The motion with a bound on each slow channel's stray, and the most of its bound that one takes."""
        seen, size = motion.seen, self.system.size
        widest, bends = map(np.array, zip(*(each.stray_terms() for each in seen.slow), strict=True))
        errors = np.pad(np.vstack([widest, np.eye(size)]), ((0, 0), (len(cost), len(seen.F) - size)))

        def strays(bounds: np.ndarray) -> np.ndarray:
            loop = tracker.join(model, motion._replace(seen=seen.with_strays(bounds)), K, L, cost)
            tubes = self._tubes(model, loop, errors, np.ones(len(errors)), motion.spread @ model.E)
            own, states = np.split(np.maximum(*tubes[:2]), [len(widest)])
            return (own + bends @ states) / STRAY_SHARE + 1e-100

        least = strays(np.zeros(len(widest)))
        loop_gain = min(_STRAY_MARGIN * (strays(least) / least - 1).max(), _MOST_STRAY_GAIN)
        bounds = _STRAY_MARGIN * least / (1 - loop_gain)
        noises = np.abs(seen.V[[each.channel for each in seen.slow]]).sum(axis=1)
        bounds = np.maximum(bounds, np.minimum(_GENEROUS_STRAY * bounds, _CHEAP_STRAY * noises))
        return motion._replace(seen=seen.with_strays(bounds)), float((strays(bounds) / bounds).max())

    def _tubes(
        self,
        model: linear.Linear,
        loop: tracker.ClosedLoop,
        rows: np.ndarray,
        scale: np.ndarray,
        pushed: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, float]:
        """The fields of a `Choice` from `tube` to `memory`, for functions of the deviation.

        The error set is taken to be that of the tracker's filter.
        """
        system, size = self.system, self.system.size
        times, powers = _thinned_powers(loop.M)
        spans = np.diff(times, append=2 * times[-1] - times[-2])
        sources = np.hstack([loop.pushed @ pushed, loop.misread])
        responses = rows @ powers
        gains = spans[:, None] * linear.support(responses @ sources, model.round)
        totals = gains.cumsum(axis=0) - gains

        some = _spaced(len(times), 24)
        errors = (responses[some] @ loop.placed).reshape(-1, size)
        first_error = len(loop.cost)
        past = spans[:, None, None] * powers[:, first_error:, first_error:][:, :size] @ sources[first_error:]
        past = np.add.reduceat(past, _spaced(len(times), 40)[:-1])
        settled = linear.support(errors @ past, model.round).sum(axis=0)
        widths = system.start_widths / system.unit[:size]
        prompt = np.array(system.periods) == 1  # A slow channel may be missing from the first reading.
        for row, spread in zip(model.C[prompt], np.abs(model.V[prompt]).sum(axis=1), strict=True):
            others = np.abs(row) @ widths - np.abs(row) * widths
            widths = np.fmin(widths, (spread + others) / np.abs(row))
        tube, first = (
            (totals[some] + part.reshape(len(some), -1)).max(axis=0)
            for part in (settled, np.abs(errors) @ widths)
        )
        lingering = spans * (np.abs(responses @ loop.placed).sum(axis=2) @ (1 / scale))
        memory = times[-1] * np.log(_FADED) / np.log(np.abs(powers[-1]).sum(axis=1).max() + 1e-300)
        return tube, first, np.abs(past).sum(axis=(0, 2)), 3 * times @ lingering / lingering.sum(), memory


def _regulator(motion: linear.Period, levels: np.ndarray, knobs: _Knobs) -> tuple[np.ndarray, np.ndarray]:
    """The linear-quadratic regulator's gain and cost to go, for outputs whose rooms are about 1."""
    changes = levels @ motion.ahead - levels
    changes /= np.linalg.norm(changes, axis=1, keepdims=True) + 1e-300
    on_outputs, on_inputs = np.exp(knobs.weights[: len(levels)]), np.exp(knobs.weights[len(levels) :])
    costly = [
        on_outputs[:, None] * levels,
        np.exp(knobs.rates)[:, None] * changes,
        _ANCHORING_COST * np.exp(knobs.anchoring) * np.eye(len(motion.ahead)),
    ]
    root = np.vstack(costly)
    return tracker.regulate(motion.ahead, motion.lever, root.T @ root, on_inputs**2, "steer")


def _filter_gain(model: linear.Linear, motion: linear.Period, knobs: _Knobs) -> np.ndarray:
    """Kalman's gain, with the weighted bounds for standard deviations."""
    jitter = _INPUT_JITTER * np.exp(knobs.jitter) * model.B
    columns = np.hstack([_PUSH_OVER_NOISE * model.E, jitter, _LEAST_PUSH * np.eye(len(model.A))])
    seen = motion.seen
    sources = seen.widen(motion.spread @ (np.exp(knobs.pushes)[:, None] * columns))
    bounds = np.abs(seen.V).sum(axis=1) + _LEAST_NOISE * np.abs(model.C).sum(axis=1)
    noise = np.exp(knobs.noises) * (bounds + 1e-150)
    _, prior = tracker.regulate(seen.F.T, seen.C.T, sources @ sources.T, noise**2, "estimate")
    return np.linalg.solve(seen.C @ prior @ seen.C.T + np.diag(noise**2), seen.C @ prior).T


def _thinned_powers(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some exponents and their powers: all at first, then as many an octave, until they have died away."""
    times, powers = [np.arange(2 * _OCTAVE)], [linear.powers(np.eye(len(matrix)), matrix, 2 * _OCTAVE)]
    while not np.abs(powers[-1][-1]).sum(axis=1).max() < _FADED:
        if 8 * times[-1][-1] > tracker.LONGEST_MEMORY:
            raise tracker.Unstable("steer")
        times.append(2 * times[-1][-_OCTAVE:])
        powers.append(powers[-1][-_OCTAVE:] @ powers[-1][-_OCTAVE:])
    return np.concatenate(times), np.concatenate(powers)


@functools.cache
def _spaced(count: int, most: int) -> np.ndarray:
    """Indices from the first to the last, which lie closer together at first."""
    return np.unique(np.round((count - 1) * np.linspace(0, 1, most) ** 1.7)).astype(int)
