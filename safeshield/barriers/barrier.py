"""A barrier: a function of the state that the shield keeps at or above 0."""

import copy
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from safeshield.barriers import lineage
from safeshield.barriers.lineage import Lineage, Motion, Own
from safeshield.bounds import curves, kinks
from safeshield.declaration import checks, symbolic
from safeshield.declaration.frozen import Frozen, FrozenDict
from safeshield.declaration.structure import Structure, length
from safeshield.system import System

Curve = Callable[[sp.Expr], sp.Expr]

DEFAULT_ALPHA = 1.0
LEVEL = sp.Symbol("h", real=True)
_KAPPAS = {"constant": sp.Integer(1), "sigmoid": 2 / (1 + sp.exp(sp.Min(LEVEL, 50)))}


class _Slot(sp.Symbol):
    """A parameter that is known only by its place."""


class Form(NamedTuple):
    """A barrier with its parameters named by place. Barriers of one form share their compiled code."""

    h: sp.Expr
    conditions: tuple[sp.Expr, ...]
    parameters: tuple[sp.Symbol, ...]
    motion: Motion


class Barrier(Frozen):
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
            constraint that h stands for. No step is certified until they hold. By default, h itself. Any
            that you give are taken on trust; a builder adds them to its own. If h is written in terms of
            other barriers' h, as in `Min(a.h, b.h)`, it keeps their conditions and their moving parameters.
        weight: How much a shortfall of this barrier counts when no input meets them all.
        moving: The top speed, in units a second, of each parameter that changes within an episode, as in
            `{(ox, oy): 0.5}` for a point. Give their values with each reading.

    A barrier cannot be changed. `with_values` gives a changed copy.

    >>> speed, limit = sp.symbols("speed limit")
    >>> Barrier(speed <= limit, "speed", parameters={limit: 30}).with_values(limit=20).values
    {'alpha': 1.0, 'weight': 1.0, 'limit': 20.0}
    """

    how_to_change = "Use barrier.with_values(...) for a changed copy, and make a new shield with it."
    _detour: tuple[tuple[float, ...], ...] = ()  # a wheeled robot's: the fields of a `Detour` record
    _unimplied: tuple[sp.Expr, ...] = ()  # conditions that h ≥ 0 may not keep, so that they need rows

    def __init__(
        self,
        h: sp.Expr,
        name: str = "barrier",
        *,
        alpha: float | Curve = DEFAULT_ALPHA,
        kappa: str | Curve = "constant",
        parameters: Mapping[sp.Symbol, float] | None = None,
        conditions: Sequence[sp.Expr] | None = None,
        weight: float = 1.0,
        moving: Mapping[sp.Symbol | tuple[sp.Symbol, ...], float] | None = None,
    ) -> None:
        self.name = str(name)
        label = f'barrier "{self.name}"'
        self.h = symbolic.constraint(label, h)
        own = (self.h,) if conditions is None else conditions_of(label, conditions)
        values = symbolic.parameter_values(parameters)
        self._motion, speeds = _motion(label, moving, values)
        self.parameters = values | speeds
        self._derivation: tuple[Structure | None, tuple[tuple[sp.Expr, sp.Expr], ...]] | None = None
        self.conditions = tuple(dict.fromkeys([*own, *self._inherit(label, conditions is not None)]))
        self.weight = checks.number(f"weight of {label}", weight, positive=True)
        self.alpha: float | sp.Expr = (
            _curve(f"alpha of {label}", alpha, at_zero=0, direction=1)
            if callable(alpha)
            else checks.number(f"alpha of {label}", alpha, positive=True)
        )
        self.kappa = (
            _curve(f"kappa of {label}", kappa, at_zero=1, direction=-1)
            if callable(kappa)
            else _KAPPAS[checks.choice("kappa", kappa, _KAPPAS)]
        )
        self._mark()

    def _inherit(self, label: str, trusted: bool) -> list[sp.Expr]:
        """Take over the motion and the derivation of the barriers that h is made of. Returns the conditions.

        If the user gave conditions, they are `trusted` to stand for any part that h ≥ 0 does not imply.
        """
        moving = {symbol for group, _ in self._motion for symbol in group}
        for part in lineage.lineages(self.parameters):
            for group, speed in part.motion:
                if {speed, *group} <= self.parameters.keys() and not moving & set(group):
                    self._motion += ((group, speed),)
                    moving |= set(group)
        conditions: list[sp.Expr] = []
        for part in lineage.parts_of(self.h, self.parameters):
            if not lineage.implies(self.h, part.h):
                if trusted:
                    continue
                if any(
                    kind == "any" and kink.has(*part.h.atoms(Own)) for kink, kind in symbolic.kinks_of(self.h)
                ):
                    raise ValueError(
                        f'{label} lets the h of "{part.name}" fall below 0, where it no longer stands for '
                        "its constraint. For an obstacle, build on barriers.keep_out_polygon or keep_out."
                    )
                self._unimplied += (part.h,)
                conditions.append(part.h)
            conditions += part.conditions
            if part.derivation:
                structure, chain = self._derivation or (part.derivation[0], ())
                self._derivation = (
                    structure if structure == part.derivation[0] else None,
                    chain + part.derivation[1],
                )
        return conditions

    def _mark(self) -> None:
        """Let the symbols that were made for this barrier remember it."""
        for symbol in self.parameters:
            if isinstance(symbol, Own) and symbol.lineage is None:
                symbol.lineage = Lineage(self.name, self.h, self.conditions, self._motion, self._derivation)

    def __getstate__(self) -> dict[str, Any]:
        """SymPy copies a symbol without its attributes, so their lineages go beside them."""
        return vars(self) | {"_lineages": {s: s.lineage for s in self.parameters if isinstance(s, Own)}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        known = vars(self).pop("_lineages", {})
        for symbol in self.parameters:
            if symbol in known:
                symbol.lineage = known[symbol]

    def with_values(self, **values: float) -> "Barrier":
        """A copy with new values for named parameters, `alpha` or `weight`."""
        result, numbers, renamed = copy.copy(self), dict(self.parameters), {}
        for name, value in values.items():
            checks.choice(f'A parameter of barrier "{self.name}"', name, self.values)
            if symbol := self._names.get(name):
                numbers[symbol] = symbolic.parameter_value(symbol, value)
                if isinstance(symbol, Own):
                    renamed[symbol] = Own(symbol.name, **symbol.assumptions0)
            else:
                vars(result)[name] = checks.number(name, value, positive=True)
        vars(result).update(
            h=self.h.xreplace(renamed),
            conditions=_renamed(self.conditions, renamed),
            parameters=FrozenDict({renamed.get(symbol, symbol): n for symbol, n in numbers.items()}),
            _motion=_renamed(self._motion, renamed),
            _unimplied=_renamed(self._unimplied, renamed),
            _derivation=self._derivation and (self._derivation[0], _renamed(self._derivation[1], renamed)),
        )
        result._mark()
        return result

    @property
    def values(self) -> dict[str, float]:
        """The numbers that `with_values` can change. The second of one name ends in _2, and so on."""
        rate = {"alpha": self.alpha} if isinstance(self.alpha, float) else {}
        return rate | {"weight": self.weight} | {name: self.parameters[s] for name, s in self._names.items()}

    @property
    def moving(self) -> dict[tuple[sp.Symbol, ...], float]:
        """The top speed of each group of parameters that moves."""
        return FrozenDict({group: self.parameters[speed] for group, speed in self._motion})

    @property
    def _names(self) -> dict[str, sp.Symbol]:
        names: dict[str, sp.Symbol] = {}
        for symbol in sorted(self.parameters, key=lambda symbol: not isinstance(symbol, Own)):
            name, count = symbol.name, 1
            while name in names or name in ("alpha", "weight"):
                count += 1
                name = f"{symbol.name}_{count}"
            names[name] = symbol
        return names

    @functools.cached_property
    def _form(self) -> Form:
        slots = {s: _slot(i, *sorted(s.assumptions0.items())) for i, s in enumerate(self.parameters)}
        return Form(*_renamed((self.h, self.conditions, tuple(self.parameters), self._motion), slots))

    def _guard(self, condition: sp.Expr, alpha: float) -> "Barrier":
        """One of the conditions as a barrier with the same parameters."""
        result = copy.copy(self)
        vars(result).pop("_form", None)
        vars(result).update(h=condition, conditions=(condition,), alpha=alpha, kappa=_KAPPAS["constant"])
        return result

    def _restated(self, change: Callable[[sp.Expr], sp.Expr]) -> "Barrier":
        """A plain constraint with the same parameters, and a change made to h and to each condition."""
        result = copy.copy(self)
        vars(result).pop("_form", None)
        vars(result).update(
            h=change(self.h), conditions=tuple(map(change, self.conditions)), _derivation=None
        )
        return result

    def _bounds_on_states(self) -> Iterator[tuple[sp.Symbol, float, float]]:
        """(symbol, slope, offset) for h and each condition that is a fixed slope·symbol + offset."""
        fixed = {s: sp.Float(value) for s, value in self.parameters.items() if isinstance(s, Own)}
        for function in dict.fromkeys([self.h, *self.conditions]):
            if len(used := function.free_symbols - fixed.keys()) == 1:
                (symbol,), bound = used, function.xreplace(fixed)
                slope = symbolic.jacobian([bound], [symbol])[0]
                if slope.is_number and slope != 0:
                    yield symbol, float(slope), float(bound.subs(symbol, 0))

    def _degree(self, system: System) -> int:
        """The relative degree. It refuses a barrier that does not belong to this system."""
        label, structure = f'barrier "{self.name}"', system.structure
        for symbol in set(self.parameters) & {*system.states, *system.inputs, *system.parameters}:
            raise ValueError(f"{symbol} is a parameter of {label} and also a symbol of the system. Keep one.")
        if self._derivation and self._derivation[0] != structure:
            for function, rate in self._derivation[1]:
                direct = structure.relative_degree(function) == 1
                if direct or least_rate(structure, function, self._motion, self.name) != rate:
                    raise ValueError(
                        f"{label} was built on a system with other dynamics or another kind of disturbance, "
                        "so here it would not stand for its constraint. Build it again on this system."
                    )
        declared = [*system.states, *structure.constants, *self.parameters]
        symbolic.require_declared(label, sp.Tuple(self.h, *self.conditions), declared, system.inputs)
        degree = structure.relative_degree(self._form.h)
        if degree is None:
            raise ValueError(
                f"No input can move {label} = {self.h}, at any order. "
                "Check the dynamics, or constrain a state that an input reaches."
            )
        return degree

    def __repr__(self) -> str:
        return f"Barrier({self.name!r}, {self.values})"


def conditions_of(label: str, conditions: Any) -> tuple[sp.Expr, ...]:
    """Checked conditions, from expressions or inequalities."""
    listed = conditions if isinstance(conditions, list | tuple | sp.MatrixBase) else [conditions]
    if not len(listed):
        raise ValueError(f"conditions of {label} must have at least one row. Leave the option out for none.")
    return tuple(dict.fromkeys(symbolic.constraint(f"conditions of {label}", part) for part in listed))


def worst_motion(function: sp.Expr, motion: Motion) -> sp.Expr:
    """The fastest that moving parameters can change a function."""
    return sp.Add(*(speed * length(symbolic.jacobian([function], group)) for group, speed in motion))


def least_rate(structure: Structure, function: sp.Expr, motion: Motion, name: str) -> sp.Expr:
    """The rate, under the worst disturbance and motion, of a function that no input acts on."""
    gradient = structure.gradient(function)
    drift = structure.dynamics.xreplace(dict.fromkeys(structure.inputs, sp.Integer(0)))
    worst = structure.worst_disturbance(gradient * structure.disturbance_gain)
    rate = (gradient * drift)[0] - worst - worst_motion(function, motion)
    if rate.has(kinks.Step, curves.StopBend):
        raise ValueError(
            f'The rate of "{name}" jumps, because {function} has a kink. ' + symbolic.kink_advice(function)
        )
    return rate


def _motion(label: str, moving: Any, values: Mapping[sp.Symbol, float]) -> tuple[Motion, dict[Any, float]]:
    if not isinstance(moving, Mapping | None):
        raise ValueError(f"moving of {label} must be as in {{(ox, oy): 0.5}}, not {moving!r}.")
    motion, speeds, seen = [], {}, set()
    for key, speed in (moving or {}).items():
        group, top = key if isinstance(key, tuple) else (key,), Own("speed", nonnegative=True)
        for symbol in group:
            if symbol not in values or symbol in seen:
                raise ValueError(f"{symbol} moves, so it must be a parameter of {label}, with one top speed.")
            seen.add(symbol)
        motion.append((group, top))
        speeds[top] = checks.number(f"speed of {label}", speed, minimum=0)
    return tuple(motion), speeds


def _renamed(parts: Iterable[Any], symbols: Mapping[sp.Symbol, sp.Symbol]) -> Any:
    return tuple(_renamed(p, symbols) if isinstance(p, tuple) else p.xreplace(symbols) for p in parts)


@functools.cache
def _slot(place: int, *assumptions: tuple[str, bool]) -> sp.Symbol:
    return _Slot(f"parameter_{place}", **dict(assumptions))


def _curve(name: str, function: Curve, at_zero: int, direction: int) -> sp.Expr:
    """A user's α or κ, as an expression in LEVEL."""
    try:
        result = symbolic.expression(name, function(LEVEL))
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
