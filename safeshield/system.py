"""The model that a user declares."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from safeshield import sets
from safeshield.declaration import channels, checks, symbolic
from safeshield.declaration import inputs as declared_inputs
from safeshield.declaration.frozen import Frozen, FrozenDict, read_only
from safeshield.declaration.structure import Structure
from safeshield.gaussian import Gaussian

MOST_STATES, MOST_INPUTS, MOST_DELAY, MOST_PERIOD = 32, 12, 64, 1000

# Their defaults and sizes follow other arguments, so `replace` needs them as they were given.
_AS_GIVEN = (
    *("input_limits", "input_rate_limits", "reference_input", "disturbance_gain"),
    *("noise_bound", "noise_gain", "sensor_delay", "sensor_period"),
)

SINGLE = 2.0**-24
"""The most by which one rounding to single precision changes a number, as a share of its size."""


class System(Frozen):
    """A plant whose input is held for `dt` seconds between noisy measurements.

        dx/dt = f(x, u) + g_d(x)·d(t)        y = c(x) + c_d(x)·v

    Args:
        states: The symbols of x.
        inputs: The symbols of u.
        dynamics: f(x, u), an expression for each state. Only the predictive approach takes any that are not
            `affine` in the input.
        measurement: c(x), an expression for each channel.
        dt: The period, in seconds.
        start: A set that holds the state at the first measurement. Its bounding box is used.
        input_limits: `(low, high)`, each a number or one for each input. None or ±inf is unlimited.
        noise_bound: The largest |v_j|: a number, or one for each entry of v. Or a `Gaussian`.
        noise_gain: c_d(x), a row for each channel. The identity by default.
        disturbance_bound: A number bounds the Euclidean norm of d; a list bounds each |d_j|.
        disturbance_gain: g_d(x), a row for each state. Without it there is no disturbance.
        parameters: The other symbols: each has a number, or a pair (low, high) if it is constant and known
            only to that range. New numbers compile nothing.
        reference_input: The input about which bounds are tightest. Zero, moved into the limits, by default.
            With `delay` or `input_rate_limits`, it is also the input with which the plant starts.
        internal_states: How many trailing states are the controller's own, such as a command filter's.
            `error_set.contains` leaves them out when it is given a longer state of the real plant.
        delay: Whole periods between `filter` and the plant, which gets `reference_input` until then.
        angles: The states that are angles in radians. A channel that rises by 2π in a turn of one is read
            modulo 2π.
        integrator: "continuous"; or "euler" or "semi-implicit" if the plant is a simulator that takes one
            such step a period. The latter moves each position, a state whose rate is another state, by that
            velocity's new value. A velocity is no position, even if its own rate is a state.
        precision: "single" allows for the plant's input and its state being rounded to float32 in every
            period. "double" is your claim that neither is. A reading may be rounded under both. By default
            it is "single", but for the state of a continuous plant that starts too far from 0 for float32.
        input_choices: The only inputs that there are, a row each: action i of a `Discrete` space is row i.
            `input_limits` are then their least and greatest by default.
        input_rate_limits: The most that each input may change in a second: |u[k] − u[k−1]| ≤ rate·dt.
        input_constraints: Inequalities that are linear in the inputs, such as `ax + ay <= 2.5`.
        sensor_delay: For each channel, how many periods old its values are when they arrive.
        sensor_period: For each channel, it is read at least once in so many periods, and is NaN between.

    Attributes:
        input_rows: (A, b), of shapes (rows, inputs) and (rows,): the `input_constraints` as A·u ≤ b.

    A system cannot be changed. `replace` gives a changed copy.

    >>> x, v, u = sp.symbols("x v u")
    >>> cart = System(states=[x, v], inputs=[u], dynamics=[v, u], measurement=[x], dt=0.02,
    ...               start=sets.Box([0, 0], 0.1), input_limits=(-2, 2), noise_bound=0.02)
    >>> cart.input_limits[1].tolist()
    [2.0]
    >>> cart.replace(noise_bound=0.05).noise_bound.tolist()
    [0.05]
    """

    how_to_change = "Use system.replace(...) for a changed copy, and make a new shield with it."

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
        noise_bound: ArrayLike | Gaussian = 0.0,
        noise_gain: Any = None,
        disturbance_bound: ArrayLike = 0.0,
        disturbance_gain: Any = None,
        parameters: Mapping[sp.Symbol, float | tuple[float, float]] | None = None,
        reference_input: ArrayLike | None = None,
        internal_states: int = 0,
        delay: int = 0,
        angles: Sequence[sp.Symbol] = (),
        integrator: str = "continuous",
        precision: str | None = None,
        input_choices: ArrayLike | None = None,
        input_rate_limits: ArrayLike | None = None,
        input_constraints: Sequence[Any] = (),
        sensor_delay: ArrayLike = 0,
        sensor_period: ArrayLike = 1,
    ) -> None:
        given = dict(locals())
        self.states = symbolic.symbols("states", states, MOST_STATES)
        self.inputs = symbolic.symbols("inputs", inputs, MOST_INPUTS)
        self.parameters = symbolic.parameter_values(parameters, ranged=True)
        size = len(self.states)
        self.dynamics = symbolic.column("dynamics", dynamics, size)
        self.measurement = symbolic.column("measurement", measurement)
        count = len(self.measurement)
        self.noise_gain = symbolic.matrix(
            "noise_gain", sp.eye(count) if noise_gain is None else noise_gain, count
        )
        self.disturbance_gain = symbolic.matrix(
            "disturbance_gain", [0] * size if disturbance_gain is None else disturbance_gain, size
        )
        self.gaussian = noise_bound if isinstance(noise_bound, Gaussian) else None
        noises = self.noise_gain.cols
        bound = self.gaussian.bound(noises) if self.gaussian else noise_bound
        self.noise_bound = checks.vector("noise_bound", bound, noises, minimum=0)
        self.disturbance_bound: float | np.ndarray = (
            checks.number("disturbance_bound", disturbance_bound, minimum=0)
            if checks.array("disturbance_bound", disturbance_bound).ndim == 0
            else checks.vector("disturbance_bound", disturbance_bound, self.disturbance_gain.cols, minimum=0)
        )
        if disturbance_gain is None and np.any(self.disturbance_bound):
            raise ValueError("disturbance_bound needs a disturbance_gain that says which states d pushes.")
        self.dt = checks.number("dt", dt, positive=True)
        self.start = start_set(start, size)
        self.internal_states = checks.choice("internal_states", internal_states, range(size))
        if isinstance(delay, bool) or not isinstance(delay, int | np.integer) or not 0 <= delay <= MOST_DELAY:
            raise ValueError(
                f"delay must be a whole number of periods from 0 to {MOST_DELAY}, not {delay!r}."
            )
        self.delay = int(delay)
        listed = [] if angles is None else np.ravel(angles).tolist()
        self.angles = symbolic.symbols("angles", listed, size) if listed else ()
        self.integrator = checks.choice("integrator", integrator, ("continuous", "euler", "semi-implicit"))
        self.precision = checks.choice("precision", precision, (None, "single", "double"))
        self.sensor_delay = channels.periods("sensor_delay", sensor_delay, count, 0, MOST_DELAY)
        self.sensor_period = channels.periods("sensor_period", sensor_period, count, 1, MOST_PERIOD)
        self.structure = Structure(
            self.states,
            self.inputs,
            tuple(self.parameters),
            tuple(symbol for symbol, value in self.parameters.items() if isinstance(value, tuple)),
            self.dynamics,
            self.measurement,
            self.noise_gain,
            self.disturbance_gain,
            np.size(self.disturbance_bound) > 1,
            self.integrator,
            self.precision != "double",
        )
        self._check_symbols()
        self.input_choices = declared_inputs.choices(input_choices, self.inputs)
        self.input_limits = declared_inputs.limits(input_limits, self.inputs, self.input_choices)
        self.input_rate_limits = declared_inputs.rate_limits(input_rate_limits, self.inputs)
        self.input_constraints = () if input_constraints is None else tuple(sp.flatten([input_constraints]))
        self.input_rows = declared_inputs.rows(self.input_constraints, self.inputs, self.parameters)
        self.reference_input = declared_inputs.reference(
            reference_input, self.input_limits, self.input_rows, self.input_choices, self._reference_use()
        )
        self._check_options()
        self._arguments = {name: copy.deepcopy(given[name]) for name in _AS_GIVEN}
        self._arguments |= {name: getattr(self, name) for name in given.keys() - {"self", *_AS_GIVEN}}

    def _reference_use(self) -> str | None:
        """When the plant really has the reference input, if ever."""
        if np.isfinite(self.input_rate_limits).any():
            return "from which the input_rate_limits start"
        return f"until the first decision arrives, after delay={self.delay} periods" if self.delay else None

    def _check_symbols(self) -> None:
        declared = [*self.states, *self.inputs, *self.parameters]
        for symbol in declared:
            if declared.count(symbol) > 1:
                raise ValueError(f"{symbol} is declared twice. Each symbol is one state, input or parameter.")
        symbolic.require_declared("dynamics", self.dynamics, declared, ())
        for name in ("measurement", "noise_gain", "disturbance_gain"):
            symbolic.require_declared(
                name, getattr(self, name), [*self.states, *self.parameters], self.inputs
            )
        for name in ("dynamics", "measurement", "noise_gain", "disturbance_gain"):
            for end in (np.min, np.mean, np.max) if self.structure.ranged else (np.min,):
                values = {symbol: float(end(value)) for symbol, value in self.parameters.items()}
                symbolic.require_defined(name, getattr(self, name), values)

    def _check_options(self) -> None:
        for angle in set(self.angles) - set(self.states):
            raise ValueError(f"angles must be states, and {angle} is not one of {self.states}.")
        channels.check_angles(list(self.measurement), self.angles, self.states)
        if "input_rate_limits" in self.features_in_use:
            steps = self.input_rate_limits * self.dt
            declared_inputs.check_first_step(self.reference_input, steps, self.input_rows, self.input_choices)
        if self.integrator == "semi-implicit" and not self.structure.positions:
            raise ValueError(
                'integrator="semi-implicit" needs a position: a state whose rate is exactly another state. '
                'Without one it is the same as integrator="euler": use that.'
            )

    def _hold(self, value: Any) -> Any:
        if isinstance(value, sets.Zonotope | sets.Ellipsoid):
            value = copy.copy(value)
            vars(value).update(center=read_only(value.center), generators=read_only(value.generators))
        return read_only(value)

    def replace(self, **changes: Any) -> "System":
        """A copy with some of the arguments changed. `parameters` need name only those that change.

        Barriers that were built on this system serve the copy too, as long as its equations are the same.
        """
        for name in changes:
            checks.choice("An argument of System", name, self._arguments)
        arguments = self._arguments | changes
        declared = sp.flatten([arguments["states"], arguments["inputs"]])
        kept = {symbol: value for symbol, value in self.parameters.items() if symbol not in declared}
        given = symbolic.parameter_values(arguments["parameters"], True) if "parameters" in changes else {}
        arguments["parameters"] = kept | given
        result = System(**arguments)
        used = sp.Tuple(result.dynamics, result.measurement, result.noise_gain, result.disturbance_gain)
        for symbol in given.keys() - kept.keys() - used.free_symbols:
            message = f"{symbol} is in none of the equations, whose parameters are {list(kept)}."
            if str(symbol) in map(str, kept):
                raise ValueError(f"{message} Use that very symbol: other assumptions make another one.")
            warnings.warn(f"{message} That is right only if a barrier uses it.", stacklevel=2)
        return result

    @property
    def affine(self) -> bool:
        """Whether the dynamics have the form f(x) + g(x)·u, which Approaches 1 and 2 need."""
        return not self.structure.curved_inputs

    @property
    def features_in_use(self) -> frozenset[str]:
        """The names of those of the five arguments on inputs and sensors that are in use."""
        used = {
            "input_choices": self.input_choices is not None,
            "input_rate_limits": np.isfinite(self.input_rate_limits).any(),
            "input_constraints": len(self.input_constraints),
            "sensor_delay": self.sensor_delay.any(),
            "sensor_period": self.sensor_period.max() > 1,
        }
        return frozenset(name for name in used if used[name])

    @property
    def state_rounding(self) -> float:
        """The share of its size, and of its change, by which a state may be rounded in a period.

        A simulator is allowed four roundings to single precision, and any other plant two.
        """
        if self.precision == "double":
            return 0.0
        if self.structure.discrete:
            return 4 * SINGLE
        too_far = (2 * SINGLE * np.abs(self.start.center) > self._resolution) & (self._resolution > 0)
        return 0.0 if self.precision is None and too_far.any() else 2 * SINGLE

    @property
    def _resolution(self) -> np.ndarray:
        """For each state, about how well it is known at first."""
        return np.maximum(self.start.half_widths, self.noise_bound.max())

    @property
    def nominal_parameters(self) -> dict[sp.Symbol, float]:
        """The parameters, with the middle of each range."""
        return FrozenDict({symbol: float(np.mean(value)) for symbol, value in self.parameters.items()})

    @property
    def constants(self) -> dict[sp.Symbol, Any]:
        """The value or range of every fixed symbol: the parameters, and the bounds that barriers may use."""
        values = [*self.noise_bound, *np.atleast_1d(self.disturbance_bound), *self.parameters.values()]
        return FrozenDict(zip(self.structure.constants, values, strict=True))

    @property
    def angle_channels(self) -> dict[int, int]:
        """For each channel that is read modulo 2π, the index of the angle that it measures."""
        found = channels.wrapped(list(self.measurement), self.angles)
        return FrozenDict({j: self.states.index(angle) for j, angle in found.items()})


def start_set(start: Any, size: int) -> sets.Zonotope | sets.Ellipsoid:
    """A checked start set."""
    if not isinstance(start, sets.Zonotope | sets.Ellipsoid) or len(start.center) != size:
        raise ValueError(
            f"start must be a set of {size} states, such as sets.Box(center, half_widths), not {start!r}."
        )
    return start
