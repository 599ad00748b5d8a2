"""An affine fit to functions over a box, and bounds on what it leaves out: the remainder."""

import functools
import heapq
import itertools
import math
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from safeshield.bounds import codegen, intervals
from safeshield.declaration import symbolic

_LEVELS = {1: 33, 2: 13, 3: 7}  # samples along each axis, by the number of axes; 5 beyond these
_MOST_SAMPLES = 1024
_MOST_BOXES = 1200  # for each end of each remainder
_TOLERANCE = 0.03  # of the sampled remainder: a proven bound this close to it is good enough


class Fit(NamedTuple):
    """function(p) = slopes·p + offset + remainder, with |remainder| ≤ bound, a row for each function."""

    slopes: np.ndarray
    offset: np.ndarray
    bound: np.ndarray


class Functions:
    """Functions of some variables, of which the first `fitted` get a slope. The others are parameters.

    Attributes:
        curved: For each function and variable, whether the remainder depends on it.
    """

    def __init__(self, functions: Sequence[sp.Expr], variables: Sequence[sp.Symbol], fitted: int) -> None:
        self._variables, self._fitted = list(variables), fitted
        slopes = symbolic.jacobian(functions, variables)
        self.curved = np.array([[bool(s.free_symbols) for s in row] for row in slopes.tolist()])
        self.curved[:, fitted:] = [[function.has(s) for s in variables[fitted:]] for function in functions]
        self._slopes = np.zeros(slopes.shape)
        self._curves = []
        for i, function in enumerate(functions):
            straight = np.flatnonzero(~self.curved[i]).tolist()
            self._slopes[i, straight] = [float(slopes[i, j]) for j in straight]
            self._curves.append(function.xreplace({variables[j]: sp.Integer(0) for j in straight}))
        self._samplers = [
            _Curve(curve, [variables[j] for j in np.flatnonzero(row).tolist()], int(row[:fitted].sum()))
            for curve, row in zip(self._curves, self.curved, strict=True)
        ]

    def fit(self, low: np.ndarray, high: np.ndarray, proven: bool = False) -> Fit:
        """The least-squares fit over a box. Only the ends of curved variables are read.

        The bound is sampled, which serves a search, unless `proven`. It is NaN where a function is undefined.
        """
        slopes, offset, bound = self._slopes.copy(), np.zeros(len(self.curved)), np.zeros(len(self.curved))
        for i, (curve, row) in enumerate(zip(self._samplers, self.curved, strict=True)):
            slopes[i, row], least, most = curve.fit(low[row], high[row], proven)
            offset[i], bound[i] = (least + most) / 2, (most - least) / 2
        return Fit(slopes, offset, bound)


class _Curve:
    """One function, of the variables in which it is not affine."""

    def __init__(self, function: sp.Expr, variables: list[sp.Symbol], fitted: int) -> None:
        self._function, self._variables, self._fitted = function, variables, fitted
        if not variables:
            self._constant = float(function)
            return
        count = len(variables)
        levels = np.cos(np.linspace(0, np.pi, _LEVELS.get(count, 5)))  # Chebyshev's, for a nearly minimax fit
        if len(levels) ** count <= _MOST_SAMPLES:
            self._grid = np.array(list(itertools.product(levels, repeat=count))).T
        else:
            half = np.random.default_rng(0).choice([*levels, -1, 1], (count, _MOST_SAMPLES // 2))
            self._grid = np.hstack([half, -half])
        self._solver = np.linalg.pinv(self._grid[:fitted].T)
        self._values = sp.lambdify(
            variables, function, [_own_functions(function), "numpy"], cse=True, dummify=True
        )

    def fit(self, low: np.ndarray, high: np.ndarray, proven: bool) -> tuple[np.ndarray, float, float]:
        """The slopes, and the least and greatest of function − slopes·p."""
        slopes = np.zeros(len(low))
        if not self._variables:
            return slopes, self._constant, self._constant
        half = (high - low) / 2
        points = (low + half)[:, None] + half[:, None] * self._grid
        values = self._values(*points)
        slopes[: self._fitted] = self._solver @ (values - values.mean()) / half[: self._fitted]
        rest = values - slopes @ points
        least, most = rest.min(), rest.max()
        if proven and np.isfinite(most - least):
            slack = _TOLERANCE * (most - least) / 2
            rounding = intervals.PAD * (np.abs(values).max() + np.abs(slopes) @ np.maximum(-low, high))
            least = -self._greatest(-1.0, slopes, low, high, slack - least) - rounding
            most = self._greatest(1.0, slopes, low, high, slack + most) + rounding
        return slopes, least, most

    @functools.cached_property
    def _enclosures(self) -> tuple[Callable[..., Any], Callable[..., Any], list[bool]]:
        """Interval forms of the function, and of it with its gradient; and where it is affine in one axis."""
        gradient = list(symbolic.jacobian([self._function], self._variables))
        affine = [not slope.has(s) for slope, s in zip(gradient, self._variables, strict=True)]
        return (
            _enclosure([self._function], self._variables),
            _enclosure([self._function, *gradient], self._variables),
            affine,
        )

    def _greatest(self, sign: float, slopes: np.ndarray, low: Any, high: Any, enough: float) -> float:
        """An upper bound on sign·(function − slopes·p) over the box, by branch and bound.

        The queue's boxes always hold a point at which the greatest value is taken.
        """
        order, tilts = itertools.count(), slopes.tolist()

        def entry(box: list[intervals.Interval]) -> tuple[float, int, int, list[intervals.Interval]]:
            bound, axis = self._bound(sign, tilts, box, high - low)
            return -bound, next(order), axis, box

        queue = [entry(list(zip(low.tolist(), high.tolist(), strict=True)))]
        for _ in range(_MOST_BOXES // 2):
            bound, _, axis, box = queue[0]
            first, last = box[axis]
            if -bound <= enough or first == last:
                break
            heapq.heappop(queue)
            middle = (first + last) / 2
            affine = self._enclosures[2][axis]
            for half in ((first, first), (last, last)) if affine else ((first, middle), (middle, last)):
                heapq.heappush(queue, entry([*box[:axis], half, *box[axis + 1 :]]))
        return -queue[0][0]

    def _bound(
        self, sign: float, slopes: list[float], box: list[intervals.Interval], whole: np.ndarray
    ) -> tuple[float, int]:
        """The lesser of the plain and the mean-value bound, and the axis to split.

        Along an axis on which the remainder only rises or only falls, `box` is cut down to its best face.
        """
        alone, with_gradient, _ = self._enclosures

        def upper(value: intervals.Interval, over: list[intervals.Interval]) -> float:
            line = sum(max(-sign * s * a, -sign * s * b) for s, (a, b) in zip(slopes, over, strict=True))
            return intervals.scale(value, sign)[1] + line if intervals.defined(value) else math.inf

        value, *gradient = with_gradient(box)
        plain, spreads = upper(value, box), []
        for j, (slope, (first, last)) in enumerate(zip(gradient, box, strict=True)):
            least, most = intervals.scale(intervals.shift(slope, -slopes[j]), sign)
            if first < last and not (plain < math.inf and intervals.defined(slope)):
                spreads.append(math.inf)
            elif first == last or least >= 0 or most <= 0:
                box[j] = (last, last) if least >= 0 else (first, first)
                spreads.append(0.0)
            else:
                spreads.append(max(-least, most) * (last - first) / 2)
        middle = [((first + last) / 2,) * 2 for first, last in box]
        bound = min(plain, upper(alone(middle)[0], middle) + sum(spreads))
        axis = max(range(len(box)), key=lambda j: (spreads[j], (box[j][1] - box[j][0]) / whole[j]))
        return bound, axis


def _own_functions(function: sp.Expr) -> dict[str, Callable[..., Any]]:
    """NumPy forms of the functions that SymPy cannot translate, such as `barriers.ramp`."""

    @functools.cache
    def rule(kind: Any, count: int) -> Callable[..., Any]:
        arguments = sp.symbols(f"z:{count}", cls=sp.Dummy)
        return _enclosure([kind(*arguments)], arguments)

    def twin(kind: Any) -> Callable[..., Any]:
        return np.vectorize(lambda *values: rule(kind, len(values))([(z, z) for z in values])[0][0])

    kinds = {part.func for part in function.atoms(sp.Function)}
    return {kind.__name__: twin(kind) for kind in kinds if not hasattr(sp, kind.__name__)}


def _enclosure(functions: Sequence[sp.Expr], variables: Sequence[sp.Symbol]) -> Callable[..., Any]:
    """A function from a box, as a list of pairs, to a pair that encloses each expression over it."""
    program = codegen.Program("box", "result")
    bindings = {symbol: codegen.Value(f"box[{i}]", True) for i, symbol in enumerate(variables)}
    program.enclose(codegen.entries("result", functions), bindings)
    run, spans = program.function(), [types.SimpleNamespace() for _ in functions]

    def enclose(box: list[intervals.Interval]) -> list[intervals.Interval]:
        run(box, spans)
        return [(span.low, span.high) for span in spans]

    return enclose
