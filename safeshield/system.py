"""The model that a user declares."""

import copy
import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from safeshield import sets
from safeshield.declaration import checks, symbolic
from safeshield.declaration.frozen import Frozen, FrozenDict, read_only
from safeshield.declaration.structure import Structure
from safeshield.gaussian import Gaussian

MOST_STATES, MOST_INPUTS, MOST_DELAY = 32, 12, 64

# Their defaults and sizes follow other arguments, so `replace` needs them as they were given.
_AS_GIVEN = ("input_limits", "noise_bound", "noise_gain", "disturbance_gain", "reference_input")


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
        internal_states: How many trailing states are the controller's own, such as a command filter's.
            `error_set.contains` leaves them out when it is given a longer state of the real plant.
        delay: Whole periods between `filter` and the plant, which gets `reference_input` until then.
        angles: The states that are angles in radians. A channel that measures one is read modulo 2π.
        integrator: "continuous"; or "euler" or "semi-implicit" if the plant is a simulator that takes one
            such step a period. The latter moves each position, a state whose rate is another state, by that
            velocity's new value. A velocity is no position, even if its own rate is a state.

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
    ) -> None:
        given = dict(locals())
        self.states = symbolic.symbols("states", states, MOST_STATES)
        self.inputs = symbolic.symbols("inputs", inputs, MOST_INPUTS)
        self.parameters = symbolic.parameter_values(parameters, ranged=True)
        size = len(self.states)
        self.dynamics = symbolic.column("dynamics", dynamics, size)
        self.measurement = symbolic.column("measurement", measurement)
        channels = len(self.measurement)
        self.noise_gain = symbolic.matrix(
            "noise_gain", sp.eye(channels) if noise_gain is None else noise_gain, channels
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
        self.input_limits = self._limits(input_limits)
        reference = 0.0 if reference_input is None else reference_input
        self.reference_input = np.clip(
            checks.vector("reference_input", reference, len(self.inputs)), *self.input_limits
        )
        self.internal_states = checks.choice("internal_states", internal_states, range(size))
        if isinstance(delay, bool) or not isinstance(delay, int | np.integer) or not 0 <= delay <= MOST_DELAY:
            raise ValueError(
                f"delay must be a whole number of periods from 0 to {MOST_DELAY}, not {delay!r}."
            )
        self.delay = int(delay)
        listed = [] if angles is None else np.ravel(angles).tolist()
        self.angles = symbolic.symbols("angles", listed, size) if listed else ()
        self.integrator = checks.choice("integrator", integrator, ("continuous", "euler", "semi-implicit"))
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
        )
        self._check_symbols()
        self._check_options()
        self._arguments = {name: copy.deepcopy(given[name]) for name in _AS_GIVEN}
        self._arguments |= {name: getattr(self, name) for name in given.keys() - {"self", *_AS_GIVEN}}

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
        low, high = (checks.vector("input_limits", end, len(self.inputs), finite=False) for end in limits)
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
        unread = set(self.angles) - {self.states[i] for i in self.angle_channels.values()}
        for angle, channel in itertools.product(unread, self.measurement):
            slope = symbolic.jacobian([channel], [angle])[0]
            if slope not in (0, 1, -1, 1.0, -1.0) and not slope.has(*self.states):
                raise ValueError(
                    f"The channel {channel} scales the angle {angle}, so it cannot be read modulo 2π. "
                    f"Convert the reading to radians and measure {angle}, or leave it out of angles."
                )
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
        found = {}
        for angle, (j, channel) in itertools.product(self.angles, enumerate(self.measurement)):
            if symbolic.jacobian([channel], [angle])[0] in (1, -1, 1.0, -1.0):
                found[j] = self.states.index(angle)
        return FrozenDict(found)


def start_set(start: Any, size: int) -> sets.Zonotope | sets.Ellipsoid:
    """A checked start set."""
    if not isinstance(start, sets.Zonotope | sets.Ellipsoid) or len(start.center) != size:
        raise ValueError(
            f"start must be a set of {size} states, such as sets.Box(center, half_widths), not {start!r}."
        )
    return start
