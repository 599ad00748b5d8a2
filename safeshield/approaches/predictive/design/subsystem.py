"""A part in numbers: its limits, an equilibrium, units for its states, and its linear model on a domain."""

import itertools
from collections.abc import Sequence

import numpy as np
import sympy as sp
from scipy.linalg import block_diag
from scipy.optimize import linprog

from safeshield.approaches.predictive.design import linear, tracker
from safeshield.approaches.predictive.design.constraints import Shape
from safeshield.approaches.predictive.design.parts import Equations, PartIndices
from safeshield.approaches.predictive.design.remainder import Fit, Functions
from safeshield.bounds.intervals import PAD
from safeshield.system import System

SINGLE = 2.0**-22
"""The relative error of a reading or an input that was rounded to single precision."""

_CROSSING = 10  # periods: an unlimited input's unit takes an output across its room in this time
_LOPSIDED = 20.0  # of the room on an input's limited side: the window on its other
_WINDOW = 10.0  # in that unit: how much of an unlimited input a plan uses after its first step


class Subsystem:
    """The *quantities* are the part's outputs, its inputs, and then the left sides of its input constraints.

    A *point* is its states and its inputs.

    Attributes:
        rows: The quantities, as functions of a point.
        outputs, inputs: How many of them are outputs, and the slice of the inputs.
        low, high: Their limits. An unlimited input has a finite window.
        limits: For messages, what set each of those, and its own units in one of the quantity's.
        scale: The size of each quantity's room.
        wanted: Which quantities the user constrained.
        curved: The quantities on which the remainder depends, with the index of each in a point.
        anchor: An equilibrium near the start.
        unit: A power of two for each entry of a point, about as large as it can become.
        rests: Columns that span the other equilibria, in those units.
        angles: Which of the part's states are angles.
        wrapped: Which of the part's channels are read modulo 2π.
        sources: How many channels and states it has, which are the sources of rounding.
        ranges: The size of reading, for each channel, up to which single precision is allowed for.
    """

    def __init__(
        self, system: System, equations: Equations, part: PartIndices, shapes: Sequence[Shape]
    ) -> None:
        self.part, self.size, self.delay = part, len(part.states), system.delay
        self.sources = len(part.channels) + self.size
        self.state_rounding = system.state_rounding
        self._stepped = equations.stepped
        self.symbols = [*(system.states[i] for i in part.states), *(system.inputs[j] for j in part.inputs)]
        self.wrapped = [j for j, channel in enumerate(part.channels) if channel in system.angle_channels]
        self.angles = [k for k, i in enumerate(part.states) if system.states[i] in system.angles]
        self._read_functions(equations)
        self.outputs = len(part.directions)
        self.inputs = slice(self.outputs, self.outputs + len(part.inputs))
        self.periods = tuple(system.sensor_period[part.channels].tolist())
        normals, bounds = system.input_rows
        own = normals[:, part.inputs].any(axis=1)
        self._normals, self._bounds = normals[own][:, part.inputs], bounds[own]
        on_inputs = np.vstack([np.eye(len(part.inputs)), self._normals])
        self.rows = block_diag(np.array(part.directions)[:, part.states], on_inputs)
        self.labels = [str(sp.nsimplify(row @ self.symbols, rational=True).evalf(3)) for row in self.rows]
        self.start = np.concatenate([system.start.center[part.states], system.reference_input[part.inputs]])
        self.start_widths = system.start.half_widths[part.states]
        self.input_limits = np.array(system.input_limits)[:, part.inputs]
        self._read_limits(system, shapes)
        axes = {
            int(np.argmax(row)): k
            for k, row in enumerate(self.rows[: self.inputs.stop])
            if np.count_nonzero(row) == 1
        }
        bent = np.flatnonzero(self._functions.curved[:, : len(self.symbols)].any(axis=0))
        self.curved = {axes[i]: i for i in bent.tolist()}
        self.anchor = self._find_anchor()
        self._choose_units()

    def _read_functions(self, equations: Equations) -> None:
        functions = [equations.rates[i] for i in self.part.states]
        functions += [equations.readings[j] for j in self.part.channels]
        present = sp.Tuple(*functions).free_symbols
        pushes, noises = (
            [s for s in kind if s in present] for kind in (equations.disturbances, equations.noises)
        )
        errors = [*pushes, *noises]
        others = [*errors, *(s for s in equations.ranges if s in present and s not in errors)]
        self._functions = Functions(functions, [*self.symbols, *others], len(self.symbols) + len(errors))
        self._ranges = np.array([equations.ranges[s] for s in others]).reshape(-1, 2)
        self._pushes, self._errors = len(pushes), len(errors)
        self._round = len(pushes) if equations.round and len(pushes) > 1 else 0

    def _read_limits(self, system: System, shapes: Sequence[Shape]) -> None:
        least, most = self._reachable_inputs()
        self.low = np.concatenate(
            [np.full(self.outputs, -np.inf), least, np.full(len(self._bounds), -np.inf)]
        )
        self.high = np.concatenate([np.full(self.outputs, np.inf), most, self._bounds])
        self.limits = [
            [(f"the {end} limit of {label}", 1.0) for end in ("lower", "upper")] for label in self.labels
        ]
        start, reach = self.rows @ self.start, np.zeros(len(self.rows))
        for shape in shapes:
            for side in (side for side in shape.sides if side.direction in self.part.directions):
                k, level = self.part.directions.index(side.direction), -side.offset.value / side.factor
                radius = abs(shape.radius.value / side.factor) if shape.radius else 0.0
                spread = np.abs(self.rows[k, : self.size]) @ self.start_widths
                reach[k] = max(reach[k], abs(level - start[k]), radius, 2 * spread) or 1.0
                face = f'the constraint "{shape.name}"', abs(side.factor)
                if shape.radius is None and side.factor > 0 and level > self.low[k]:
                    self.low[k], self.limits[k][0] = level, face
                if shape.radius is None and side.factor < 0 and level < self.high[k]:
                    self.high[k], self.limits[k][1] = level, face
        for k in np.flatnonzero(self.low >= self.high).tolist():
            (first, _), (second, _) = self.limits[k]
            raise ValueError(f"No state meets both {first} and {second}. Check their signs.")
        self.wanted = reach > 0
        width = self.high - self.low
        self.scale = np.where(np.isfinite(width), width / 2, np.where(self.wanted, reach, np.inf))
        spans = np.where(self._normals != 0, self.scale[self.inputs], 0.0)
        self.scale[self.inputs.stop :] = (np.abs(self._normals) * spans).sum(axis=1)

    def _reachable_inputs(self) -> np.ndarray:
        """The least and the greatest value of each input, within its limits and the input constraints."""
        ends = self.input_limits.copy()
        for j, (side, sign) in itertools.product(range(ends.shape[1]), enumerate((1, -1))):
            if self._normals[:, j].any():
                cost = sign * np.eye(ends.shape[1])[j]
                found = linprog(cost, self._normals, self._bounds, bounds=self.input_limits.T)
                ends[side, j] = found.x[j] if found.success else ends[side, j]
        return ends

    def _fit(self, low: np.ndarray, high: np.ndarray, share: float = 1.0, proven: bool = False) -> Fit:
        ranges = self._ranges.copy()
        ranges[: self._errors] *= share
        return self._functions.fit(np.append(low, ranges[:, 0]), np.append(high, ranges[:, 1]), proven)

    def _tangent(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and values of the rates and readings at a point."""
        step = 1e-5 * (1e-2 + np.abs(point))
        fit = self._fit(point - step, point + step, share=1e-6)
        slopes = fit.slopes[:, : len(point)]
        return slopes, slopes @ point + fit.offset

    def _find_anchor(self) -> np.ndarray:
        """Newton's method, drawn towards the start, or the nearest place that is well inside the limits."""
        inset = np.where(np.isfinite(self.scale), 0.2 * self.scale, 0.0)
        target = np.clip(self.rows @ self.start, self.low + inset, self.high - inset)
        weights = np.where(self.wanted, 1.0, 0.01) / self.scale
        point = self.start + np.linalg.lstsq(self.rows, target - self.rows @ self.start)[0]
        loose = np.diag(1e-5 / (1 + np.abs(point)))
        pull = np.vstack([weights[:, None] * self.rows, loose])
        goal, step = np.append(weights * target, loose @ point), 0 * point
        for count in range(60):
            slopes, values = (table[: self.part.steered] for table in self._tangent(point + step))
            if not np.isfinite(slopes.sum() + values.sum()):
                step /= 2
                continue
            point = point + step
            step, rests = -np.linalg.lstsq(slopes, values)[0], self._null_space(slopes)
            step += rests @ np.linalg.lstsq(pull @ rests, goal - pull @ (point + step))[0] * (count < 40)
        if not np.isfinite(sum(table.sum() for table in self._tangent(point))):
            raise ValueError(
                f"The model is undefined near {dict(zip(self.symbols, point.tolist(), strict=True))}, where "
                "the predictive shield looked for an equilibrium. Move the start set away from there."
            )
        return point

    def _null_space(self, slopes: np.ndarray) -> np.ndarray:
        """The changes of the steered states and the inputs that leave the steered states' rates alone."""
        own = np.r_[: self.part.steered, self.size : len(self.symbols)]
        levelled = slopes[:, own] / (np.abs(slopes).max(axis=1, keepdims=True) + 1e-300)
        result = np.zeros((len(self.symbols), len(self.part.inputs)))
        result[own] = np.linalg.svd(levelled)[2][self.part.steered :].T
        return result

    def _choose_units(self) -> None:
        """A state's unit is how far it can be displaced before a plain regulator fills some room."""
        size, steered, outputs = self.size, self.part.steered, self.outputs
        slopes, values = self._tangent(self.anchor)
        spread = np.eye(steered) if self._stepped else linear.integral(slopes[:steered, :steered], 1.0)
        F, G = np.eye(steered) + slopes[:steered, :steered] @ spread, spread @ slopes[:steered, size:]
        at_anchor = self.rows @ self.anchor
        guess = np.where(np.isfinite(self.scale), self.scale, 1 + np.abs(at_anchor))
        rows = self.rows[:outputs, :steered] / guess[:outputs, None]
        effect = np.abs((linear.powers(rows, F, _CROSSING) @ G).cumsum(axis=0)).max(axis=(0, 1))
        for k, size_of_effect in enumerate(effect, outputs):
            window = _WINDOW / size_of_effect if size_of_effect > 0 else guess[k]
            if self.scale[k] > (10 * window if size_of_effect > 0 else 1e300):
                centre = np.clip(at_anchor[k], self.low[k], self.high[k])
                near = min(centre - self.low[k], self.high[k] - centre)
                window = np.clip(_LOPSIDED * near, window / 100, window)
                self.low[k], self.high[k] = np.clip(
                    [centre - window, centre + window], self.low[k], self.high[k]
                )
                guess[k] = (self.high[k] - self.low[k]) / 2
        K, _ = tracker.regulate(F, G, rows.T @ rows + 1e-14 * np.eye(steered), guess[self.inputs] ** -2, None)
        responses = linear.powers(np.vstack([rows, K / guess[self.inputs, None]]), F + G @ K, 1024)
        peaks = np.abs(responses).max(axis=(0, 1))
        unit = np.concatenate(
            [1 / np.where(peaks > 1e-12, peaks, 1.0), np.zeros(size - steered), guess[self.inputs]]
        )
        for _ in range(size - steered):
            unit[steered:size] = np.maximum(unit[steered:size], np.abs(slopes[steered:size]) @ unit)
        self.unit = np.exp2(np.round(np.log2(np.where(unit > 0, unit, 1.0))))
        self.scale = np.where(
            np.isfinite(self.scale) & self.wanted, self.scale, np.abs(self.rows) @ self.unit
        )
        self.scale[self.inputs] = guess[self.inputs]
        self.rests = self._null_space(slopes[:steered] * self.unit)
        noise = np.abs(self._fit(self.anchor - 1e-6 * self.unit, self.anchor + 1e-6 * self.unit).slopes)
        noise = noise[size:, len(self.unit) :] @ self._ranges[:, 1]
        swing, affordable = 100 * np.abs(slopes[size:]) @ self.unit, noise / SINGLE / 100
        near = np.maximum(swing, affordable)
        self.ranges = near + np.minimum(np.abs(values[size:]), np.maximum(100 * swing, 5 * affordable))
        self.ranges[self.wrapped] += 2 * np.pi

    def linearise(
        self, low: np.ndarray, high: np.ndarray, shift: np.ndarray, proven: bool = False
    ) -> tuple[linear.Linear, np.ndarray]:
        """The linear model while the quantities are within these bounds, and the equilibrium at its origin.

        Args:
            shift: Which equilibrium: it is near anchor + unit·rests·shift.
            proven: Whether to enclose the remainder. If not, it is sampled.
        """
        size, steered, unit, count = self.size, self.part.steered, self.unit, len(self.unit)
        ends = np.array([self.anchor, self.anchor])
        for k, i in self.curved.items():
            rounding = 2 * SINGLE * max(abs(low[k]), abs(high[k]))
            ends[:, i] = low[k] - rounding, high[k] + rounding
        fit = self._fit(ends[0], ends[1], proven=proven)
        if not np.isfinite(fit.bound.sum() + fit.slopes.sum()):
            raise tracker.Unstable("enclose")
        per = np.append(unit[:size], np.ones(len(self.part.channels)))
        slopes, offset, bound = fit.slopes / per[:, None], fit.offset / per, fit.bound / per
        errors = slopes[:, count : count + self._errors] * self._ranges[: self._errors, 1]
        slopes = slopes[:, :count]
        origin = self.anchor + unit * (self.rests @ shift)
        origin -= unit * np.linalg.lstsq(slopes[:steered] * unit, (slopes @ origin + offset)[:steered])[0]
        values = slopes @ origin + offset
        rounding = np.abs(slopes[:, size:]) @ (SINGLE * np.maximum(-low, high)[self.inputs])
        excess = (bound * self._functions.curved[:, size:count].any(axis=1) + rounding)[:size]
        bound = bound + rounding + PAD * (np.abs(slopes) @ (1e-3 * np.abs(origin) + unit))
        bound[:steered] += np.abs(values[:steered])
        bound[size:] += SINGLE * self.ranges
        values[:steered] = 0
        slopes = slopes * unit
        model = linear.Linear(
            A=slopes[:size, :size],
            B=slopes[:size, size:],
            drift=values[:size],
            E=np.hstack([errors[:size, : self._pushes], np.diag(bound[:size])]),
            C=slopes[size:, :size],
            bias=values[size:],
            V=np.hstack([errors[size:, self._pushes :], np.diag(bound[size:])]),
            round=self._round,
            excess=np.diag(excess),
            steered=steered,
            stepped=self._stepped,
            delay=self.delay,
            periods=self.periods,
        )
        return model, origin
