"""Barriers, and builders for the usual ones.

`half_space`, `box` and `keep_out` state a constraint. If the input acts on it directly, it is a barrier
already. Otherwise `braking` or `high_order` makes one of it. The builders keep their numbers as named
parameters, so a hundred obstacles share one piece of compiled code.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from safeshield import _checks, _symbolic
from safeshield.bounds import curves, norms
from safeshield.system import System

__all__ = ["Barrier", "box", "braking", "half_space", "high_order", "keep_out", "ramp", "stopping_speed"]

Curve = Callable[[sp.Expr], sp.Expr]

LEVEL = sp.Symbol("h", real=True)
_KAPPAS = {"constant": sp.Integer(1), "sigmoid": 2 / (1 + sp.exp(sp.Min(LEVEL, 50)))}


class Barrier:
    """A function h of the state that the shield keeps at or above 0, by dh/dt ≥ −α(h).

    Args:
        h: A SymPy expression in the states and parameters, or an inequality such as `speed <= 30`.
        name: What messages call it.
        alpha: A rate in 1/s, at most 1/dt, for α(h) = alpha·h; or an increasing function of a SymPy
            expression with α(0) = 0, such as `lambda h: h + h**3`.
        kappa: The share of the worst disturbance that Approach 2 allows for, as a function of h:
            "constant" is 1, "sigmoid" is 2/(1 + exp(h)); or a non-increasing function with κ(0) = 1.
        parameters: The values of the symbols that are this barrier's own.
        conditions: Expressions that stay at or above 0 for as long as h does, if they start so: the
            constraint that h stands for. The start set must meet them. By default, h itself. The builders
            set these; any that you give are taken on trust.
        weight: How much a shortfall of this barrier counts when no input meets them all.
    """

    def __init__(
        self,
        h: sp.Expr,
        name: str = "barrier",
        *,
        alpha: float | Curve = 1.0,
        kappa: str | Curve = "constant",
        parameters: Mapping[sp.Symbol, float] | None = None,
        conditions: Sequence[sp.Expr] | None = None,
        weight: float = 1.0,
    ) -> None:
        self.name = str(name)
        label = f'barrier "{self.name}"'
        self.h = _symbolic.constraint(label, h)
        self.conditions = (
            (self.h,) if conditions is None else tuple(_symbolic.column(f"conditions of {label}", conditions))
        )
        self.parameters = _symbolic.parameter_values(parameters)
        self.weight = _checks.number(f"weight of {label}", weight, positive=True)
        self.alpha: float | sp.Expr = (
            _curve(f"alpha of {label}", alpha, at_zero=0, direction=1)
            if callable(alpha)
            else _checks.number(f"alpha of {label}", alpha, positive=True)
        )
        self.kappa = (
            _curve(f"kappa of {label}", kappa, at_zero=1, direction=-1)
            if callable(kappa)
            else _KAPPAS[_checks.choice("kappa", kappa, _KAPPAS)]
        )

    def with_values(self, **values: float) -> "Barrier":
        """A copy with new values for named parameters, `alpha` or `weight`."""
        result = copy.copy(self)
        result.parameters = dict(self.parameters)
        for name, value in values.items():
            _checks.choice(f'A parameter of barrier "{self.name}"', name, self.values)
            own = [symbol for symbol in self.parameters if symbol.name == name]
            if own:
                result.parameters |= {symbol: _symbolic.parameter_value(symbol, value) for symbol in own}
            else:
                setattr(result, name, _checks.number(name, value, positive=True))
        return result

    @property
    def values(self) -> dict[str, float]:
        """The numbers that `with_values` can change, by name."""
        rate = {"alpha": self.alpha} if isinstance(self.alpha, float) else {}
        return rate | {"weight": self.weight} | {s.name: value for s, value in self.parameters.items()}

    def _degree(self, system: System) -> int:
        """The relative degree. It refuses a barrier that does not belong to this system."""
        label = f'barrier "{self.name}"'
        for symbol in set(self.parameters) & {*system.states, *system.inputs, *system.parameters}:
            raise ValueError(f"{symbol} is a parameter of {label} and also a symbol of the system. Keep one.")
        declared = [*system.states, *system._constants, *self.parameters]
        _symbolic.require_declared(label, sp.Tuple(self.h, *self.conditions), declared, system.inputs)
        degree = system._relative_degree(self.h)
        if degree is None:
            raise ValueError(
                f"No input can move {label} = {self.h}, at any order. "
                "Check the dynamics, or constrain a state that an input reaches."
            )
        return degree

    def __repr__(self) -> str:
        return f"Barrier({self.name!r}, {self.values})"


def half_space(
    coordinates: Sequence[sp.Expr], normal: ArrayLike, offset: float, name: str = "wall", **options: Any
) -> Barrier:
    """The constraint normal·coordinates ≤ offset, with h the distance to the plane.

    `options` here and in the other builders are `Barrier`'s.
    """
    position = _symbolic.column("coordinates", coordinates)
    direction = _checks.vector("normal", normal, len(position))
    length = float(np.linalg.norm(direction))
    if length == 0:
        raise ValueError(f'normal of "{name}" must not be zero.')
    values = {_Named("offset", real=True): _checks.number("offset", offset) / length}
    (h,) = values
    for i in np.flatnonzero(direction):
        component = _Named(f"normal_{i}", real=True)
        values[component] = direction[i] / length
        h -= component * position[i]
    return _built(h, name, values, options)


def box(coordinates: Sequence[sp.Expr], low: ArrayLike, high: ArrayLike, **options: Any) -> list[Barrier]:
    """The constraints low ≤ coordinates ≤ high: a half-space for each finite end, the low one first."""
    position = _symbolic.column("coordinates", coordinates)
    ends = [_checks.vector(n, end, len(position), finite=False) for n, end in (("low", low), ("high", high))]
    faces = []
    for coordinate, least, most in zip(position, *ends, strict=True):
        if least >= most:
            raise ValueError(f"The box for {coordinate} is {least:g} to {most:g}: low must be below high.")
        for side, relation, end in ((-1, ">=", least), (1, "<=", most)):
            if np.isfinite(end):
                name = f"{coordinate} {relation} {end:g}"
                faces.append(half_space([coordinate], side, side * end, name, **options))
    return faces


def keep_out(
    coordinates: Sequence[sp.Expr],
    center: ArrayLike,
    radius: ArrayLike,
    name: str = "obstacle",
    **options: Any,
) -> Barrier:
    """Stay outside a ball, or with a radius for each coordinate, an ellipsoid.

    h is the distance to the ball. For an ellipsoid it is at most the distance, and 0 on the surface.
    """
    position = _symbolic.column("coordinates", coordinates)
    middle = _checks.vector("center", center, len(position))
    radii = _checks.vector("radius", radius, len(position))
    least = _Named("radius", positive=True)
    values = {least: _checks.number(f'radius of "{name}"', float(radii.min()), positive=True)}
    parts = []
    for i, coordinate in enumerate(position):
        offset, squash = _Named(f"center_{i}", real=True), _Named(f"squash_{i}", positive=True)
        values[offset] = middle[i]
        if np.ptp(radii) > 0:
            values[squash] = radii.min() / radii[i]
        parts.append((squash if squash in values else 1) * (coordinate - offset))
    distance = norms.Length(*parts) if len(parts) > 1 else sp.sqrt(parts[0] ** 2)
    return _built(distance - least, name, values, options)


def braking(
    system: System,
    constraint: Barrier | sp.Expr,
    deceleration: float,
    softness: float = 0.5,
    allowance: sp.Expr = 0,
    **options: Any,
) -> Barrier:
    """For a constraint ρ ≥ 0 of relative degree 2: approach no faster than the plant can still stop.

        h = dρ/dt + stopping_speed(ρ, deceleration, softness) − allowance

    Args:
        system: The plant.
        constraint: ρ, as an expression, an inequality, or from another builder.
        deceleration: What the inputs can spare for braking, after the worst disturbance.
        softness: A speed. A larger one is more cautious near the boundary, and less sensitive to noise.
        allowance: Speed held in reserve, such as that lost while turning to brake. SymPy must see that it
            is never negative: use `ramp`, squares and positive parameters.
    """
    source = _as_barrier(constraint, options)
    if (degree := source._degree(system)) != 2:
        raise ValueError(
            f'braking needs relative degree 2, but "{source.name}" has {degree}. '
            + ("It is a barrier already: use it as it is." if degree == 1 else "Use high_order(...).")
        )
    rate, soft = _Named("deceleration", positive=True), _Named("softness", positive=True)
    values = {
        rate: _checks.number("deceleration", deceleration, positive=True),
        soft: _checks.number("softness", softness, positive=True),
    }
    reserve = _symbolic.expression("allowance", allowance)
    real = {
        symbol: sp.Dummy(real=True)
        for symbol in reserve.free_symbols
        if symbol in system.states or not symbol.is_real
    }
    if not reserve.xreplace(real).is_nonnegative:
        raise ValueError(
            f"allowance {reserve} could be negative, which would be unsafe. Build it from squares, "
            "barriers.ramp(...), and parameters made with sympy.Symbol(name, positive=True)."
        )
    h = _least_rate(system, source.h, source.name) + stopping_speed(source.h, rate, soft) - reserve
    return _derived(h, source, [source.h], values, options)


def high_order(
    system: System, constraint: Barrier | sp.Expr, rates: ArrayLike = 1.0, **options: Any
) -> Barrier:
    """For a constraint ψ₀ ≥ 0 of any relative degree r: h = ψ_{r−1}, with ψ_k = dψ_{k−1}/dt + rate_k·ψ_{k−1}.

    `rates` is one number in 1/s, or r − 1 of them. The start set must meet every ψ_k ≥ 0.
    """
    source = _as_barrier(constraint, options)
    chain, values = [source.h], {}
    for k, value in enumerate(_checks.vector("rates", rates, source._degree(system) - 1 or None), 1):
        if system._relative_degree(chain[-1]) == 1:
            break
        rate = _Named(f"rate_{k}", positive=True)
        values[rate] = _checks.number("rates", value, positive=True)
        chain.append(_least_rate(system, chain[-1], source.name) + rate * chain[-1])
    return _derived(chain[-1], source, chain, values, options)


def stopping_speed(clearance: sp.Expr, deceleration: sp.Expr, softness: sp.Expr) -> sp.Expr:
    """s(ρ) = sqrt(2·deceleration·ρ + softness²) − softness, continued linearly below ρ = 0."""
    return softness * curves.Stop(2 * deceleration * clearance / softness**2)


def ramp(value: sp.Expr, width: sp.Expr) -> sp.Expr:
    """(value + sqrt(value² + width²))/2 for a positive width: a smooth max(value, 0), always above 0."""
    return width * curves.Ramp(value / width)


class _Named(sp.Symbol):
    """A builder's parameter, which cannot be mistaken for a user's symbol of the same name."""


def _built(h: sp.Expr, name: str, values: Mapping[sp.Symbol, float], options: dict[str, Any]) -> Barrier:
    parameters = {**values, **_symbolic.parameter_values(options.get("parameters"))}
    settings: dict[str, Any] = options | {"parameters": parameters}
    return Barrier(h, name, **settings)


def _derived(
    h: sp.Expr,
    source: Barrier,
    chain: list[sp.Expr],
    values: Mapping[sp.Symbol, float],
    options: dict[str, Any],
) -> Barrier:
    """A barrier that stands for `source`, and keeps its settings but for those in `options`."""
    options = {"name": source.name, "conditions": [*chain, *source.conditions]} | options
    result = _built(h, options.pop("name"), {**source.parameters, **values}, options)
    for setting in {"alpha", "kappa", "weight"} - set(options):
        setattr(result, setting, getattr(source, setting))
    return result


def _as_barrier(constraint: Barrier | sp.Expr, options: dict[str, Any]) -> Barrier:
    if isinstance(constraint, list | tuple):
        raise ValueError(
            "constraint must be one constraint, not a list. For a box, build a barrier for each face: "
            "[braking(system, face, ...) for face in box(...)]."
        )
    if isinstance(constraint, Barrier):
        return constraint
    name = str(constraint) if isinstance(constraint, sp.Rel) else f"{constraint} >= 0"
    return Barrier(constraint, name, parameters=options.get("parameters"))


def _least_rate(system: System, function: sp.Expr, name: str) -> sp.Expr:
    """The rate, under the worst disturbance, of a function that no input acts on."""
    gradient = system._gradient(function)
    if gradient.has(curves.Sign, sp.Heaviside, curves.StopBend):
        raise ValueError(
            f'The rate of "{name}" jumps, because {function} has a kink. Give each side of an Abs, Min '
            "or Max a barrier of its own, as barriers.box does, or smooth it."
        )
    drift = system.dynamics.xreplace(dict.fromkeys(system.inputs, sp.Integer(0)))
    return (gradient * drift)[0] - system._worst_push(gradient * system.disturbance_gain)


def _curve(name: str, function: Curve, at_zero: int, direction: int) -> sp.Expr:
    """A user's α or κ, as an expression in LEVEL."""
    try:
        result = _symbolic.expression(name, function(LEVEL))
    except TypeError as error:
        raise ValueError(f"{name} must take a SymPy expression: use sympy.exp, not math or numpy.") from error
    if result.free_symbols - {LEVEL}:
        raise ValueError(
            f"{name} may use only its argument and numbers, not {result.free_symbols - {LEVEL}}."
        )
    samples = np.array([complex(result.subs(LEVEL, level)) for level in (0, 0.01, 0.1, 0.5, 1, 3, 10)])
    if not (abs(samples[0] - at_zero) < 1e-12 and (direction * np.diff(samples.real) >= 0).all()):
        trend = "increase" if direction > 0 else "not increase"
        raise ValueError(f"{name} must be {at_zero} at 0 and {trend} from there, but it is {result}.")
    return result
