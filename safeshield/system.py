"""The model that a user declares."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from safeshield import _checks, _symbolic, sets
from safeshield.bounds import curves, norms

MOST_STATES, MOST_INPUTS = 32, 12


class System:
    """A control-affine plant whose input is held for `dt` seconds between noisy measurements.

        dx/dt = f(x) + g(x)·u + g_d(x)·d(t)        y = c(x) + c_d(x)·v

    Args:
        states: The symbols of x.
        inputs: The symbols of u.
        dynamics: f(x) + g(x)·u, an expression for each state.
        measurement: c(x), an expression for each channel.
        dt: The period, in seconds.
        start: A set that holds the state at the first measurement. Its bounding box is used.
        input_limits: `(low, high)`, each a number or one for each input. None or ±inf is unlimited.
        noise_bound: The largest |v_j|: a number, or one for each entry of v.
        noise_gain: c_d(x), a row for each channel. The identity by default.
        disturbance_bound: A number bounds the Euclidean norm of d; a list bounds each |d_j|.
        disturbance_gain: g_d(x), a row for each state. Without it there is no disturbance.
        parameters: The values of the other symbols. Changing one does not recompile.
        reference_input: The input about which bounds are tightest. Zero, moved into the limits, by default.
        internal_states: How many trailing states are the controller's own, such as a command filter's.
            `error_set.contains` leaves them out when it is given a longer state of the real plant.

    >>> x, v, u = sp.symbols("x v u")
    >>> cart = System(states=[x, v], inputs=[u], dynamics=[v, u], measurement=[x], dt=0.02,
    ...               start=sets.Box([0, 0], 0.1), input_limits=(-2, 2), noise_bound=0.02)
    >>> cart.input_limits[1].tolist()
    [2.0]
    """

    def __init__(
        self,
        states: Sequence[sp.Symbol],
        inputs: Sequence[sp.Symbol],
        dynamics: Any,
        measurement: Any,
        *,
        dt: float,
        start: sets.Zonotope | sets.Ellipsoid,
        input_limits: tuple[ArrayLike, ArrayLike] | None = None,
        noise_bound: ArrayLike = 0.0,
        noise_gain: Any = None,
        disturbance_bound: ArrayLike = 0.0,
        disturbance_gain: Any = None,
        parameters: Mapping[sp.Symbol, float] | None = None,
        reference_input: ArrayLike | None = None,
        internal_states: int = 0,
    ) -> None:
        self.states = _symbolic.symbols("states", states, MOST_STATES)
        self.inputs = _symbolic.symbols("inputs", inputs, MOST_INPUTS)
        self.parameters = _symbolic.parameter_values(parameters)
        size = len(self.states)
        self.dynamics = _symbolic.column("dynamics", dynamics, size)
        self.measurement = _symbolic.column("measurement", measurement)
        channels = len(self.measurement)
        self.noise_gain = _symbolic.matrix(
            "noise_gain", sp.eye(channels) if noise_gain is None else noise_gain, channels
        )
        self.disturbance_gain = _symbolic.matrix(
            "disturbance_gain", [0] * size if disturbance_gain is None else disturbance_gain, size
        )
        self.noise_bound = _checks.vector("noise_bound", noise_bound, self.noise_gain.cols, minimum=0)
        self.disturbance_bound: float | np.ndarray = (
            _checks.number("disturbance_bound", disturbance_bound, minimum=0)
            if _checks.array("disturbance_bound", disturbance_bound).ndim == 0
            else _checks.vector("disturbance_bound", disturbance_bound, self.disturbance_gain.cols, minimum=0)
        )
        if disturbance_gain is None and np.any(self.disturbance_bound):
            raise ValueError("disturbance_bound needs a disturbance_gain that says which states d pushes.")
        self.dt = _checks.number("dt", dt, positive=True)
        if not isinstance(start, sets.Zonotope | sets.Ellipsoid) or len(start.center) != size:
            raise ValueError(
                f"start must be a set of {size} states, such as sets.Box(center, half_widths), not {start!r}."
            )
        self.start = start
        self.input_limits = self._limits(input_limits)
        reference = 0.0 if reference_input is None else reference_input
        self.reference_input = np.clip(
            _checks.vector("reference_input", reference, len(self.inputs)), *self.input_limits
        )
        self.internal_states = _checks.choice("internal_states", internal_states, range(size))
        self._check_symbols()

    def _limits(self, limits: Any) -> tuple[np.ndarray, np.ndarray]:
        limits = (-np.inf, np.inf) if limits is None else limits
        if (
            not isinstance(limits, list | tuple | np.ndarray)
            or not getattr(limits, "ndim", 1)
            or len(limits) != 2
        ):
            raise ValueError(
                f"input_limits must be a pair (lows, highs), such as ([0, -1], [5, 1]), not {limits!r}."
            )
        low, high = (_checks.vector("input_limits", end, len(self.inputs), finite=False) for end in limits)
        for symbol, least, most in zip(self.inputs, low, high, strict=True):
            if least >= most:
                raise ValueError(
                    f"input_limits of {symbol} are {least:g} to {most:g}: low must be below high. "
                    "Give all the lows, then all the highs."
                )
        return low, high

    def _check_symbols(self) -> None:
        declared = [*self.states, *self.inputs, *self.parameters]
        for symbol in declared:
            if declared.count(symbol) > 1:
                raise ValueError(f"{symbol} is declared twice. Each symbol is one state, input or parameter.")
        _symbolic.require_declared("dynamics", self.dynamics, declared, ())
        for name in ("measurement", "noise_gain", "disturbance_gain"):
            _symbolic.require_declared(
                name, getattr(self, name), [*self.states, *self.parameters], self.inputs
            )
        for name in ("dynamics", "measurement", "noise_gain", "disturbance_gain"):
            _symbolic.require_defined(name, getattr(self, name), self.parameters)
        for i, state in enumerate(self.states):
            for j, symbol in enumerate(self.inputs):
                if self._input_gain[i, j].has(*self.inputs):
                    raise ValueError(
                        f"dynamics are not affine in the input {symbol}: d{state}/dt = {self.dynamics[i]}. "
                        f"Make the nonlinear term the input, or make {symbol} a state and its rate the input."
                    )

    @cached_property
    def _input_gain(self) -> sp.ImmutableMatrix:
        """g(x)."""
        return _symbolic.jacobian(self.dynamics, self.inputs)

    def _gradient(self, function: sp.Expr) -> sp.ImmutableMatrix:
        """∂function/∂x, as a row."""
        return _symbolic.jacobian([function], self.states)

    def _relative_degree(self, function: sp.Expr) -> int | None:
        """How often the function must be differentiated before an input appears; None if it never does."""
        return _symbolic.relative_degree(function, self.states, self.inputs, self.dynamics)

    @cached_property
    def _disturbance_limits(self) -> dict[sp.Symbol, float]:
        """d̄ as named parameters: one for a ball, or one an axis."""
        bounds = np.atleast_1d(self.disturbance_bound)
        return {_Bound(f"disturbance_bound_{j}"): float(bound) for j, bound in enumerate(bounds)}

    @cached_property
    def _noise_limits(self) -> dict[sp.Symbol, float]:
        """v̄ as named parameters."""
        return {_Bound(f"noise_bound_{j}"): float(bound) for j, bound in enumerate(self.noise_bound)}

    def _worst_push(self, row: Any) -> sp.Expr:
        """The largest value of row·d over all disturbances."""
        limits = list(self._disturbance_limits)
        terms = [entry for entry in row if entry != 0]
        if len(limits) > 1 or len(terms) <= 1:
            bounds = limits if len(limits) > 1 else limits * len(row)
            return sp.Add(*(bound * curves.Abs(entry) for bound, entry in zip(bounds, row, strict=True)))
        squares = sp.Add(*(entry**2 for entry in terms))
        # A unit normal cancels to 1 over a common denominator; its two parts bounded apart would not.
        merged = sp.together(norms.written_out(squares))
        norm = sp.sqrt(merged if merged.is_number else squares)
        return limits[0] * (norm if squares.is_Add else curves.Abs(norm))

    @cached_property
    def _constants(self) -> dict[sp.Symbol, float]:
        """Every number that generated code reads at run time."""
        return self._noise_limits | self._disturbance_limits | self.parameters

    @cached_property
    def _text(self) -> str:
        """All that determines generated code."""
        model = (self.dynamics, self.measurement, self.noise_gain, self.disturbance_gain)
        return sp.srepr((self.states, self.inputs, tuple(self._constants), model))


class _Bound(sp.Symbol):
    """The symbol of a declared bound, which cannot be mistaken for a user's."""
