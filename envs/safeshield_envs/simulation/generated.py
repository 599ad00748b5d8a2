"""The routines that are written for one model: its dynamics, sensor, constraints and task."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import sympy as sp

from safeshield import Barrier, System
from safeshield.bounds import codegen
from safeshield.bounds.codegen import Program, Value, cells, entries, numbers
from safeshield.declaration import symbolic
from safeshield.declaration.structure import PERIOD
from safeshield.native import Routine, Sizes
from safeshield_envs.simulation import records


class Shape(NamedTuple):
    """Expressions whose own numbers are named by place, so that new numbers compile nothing."""

    expressions: tuple[sp.Expr, ...]
    symbols: tuple[sp.Symbol, ...]


@functools.cache
def _placeholder(group: str, place: int) -> sp.Symbol:
    return sp.Symbol(f"safeshield {group} {place}", real=True)


def _placeholders(group: str, count: int) -> tuple[sp.Symbol, ...]:
    return tuple(_placeholder(group, place) for place in range(count))


def shape_of(expressions: Sequence[sp.Expr], own: Sequence[sp.Symbol]) -> Shape:
    """The expressions, with the symbols `own` named by place."""
    renamed = dict(zip(own, _placeholders("value", len(own)), strict=True))
    return Shape(tuple(expression.xreplace(renamed) for expression in expressions), tuple(renamed.values()))


def own_values(system: System, constraint: Barrier) -> dict[sp.Symbol, float]:
    """The numbers in a constraint that are not the plant's parameters: its own, and any declared bounds."""
    used = constraint.h.free_symbols - system.parameters.keys()
    return {s: value for s, value in {**constraint.parameters, **system.constants}.items() if s in used}


class Writer:
    """Gives each routine of a system, from the cache if it is there."""

    def __init__(self, system: System, sizes: Sizes) -> None:
        self._model, self._sizes = system.structure, sizes
        self._disturbance = _placeholders("disturbance", sizes["axes"])
        self._noise = _placeholders("noise", sizes["noises"])

    def rate(self) -> Routine:
        """(Point, Rate)."""
        model = self._model

        def targets() -> dict[str, Any]:
            disturbed = model.velocity + model.velocity_disturbance_gain * sp.Matrix(self._disturbance)
            return entries("result.value", disturbed)

        return self._routine("rate", targets, [records.Rate])

    def sensor(self) -> Routine:
        """(Point, Reading)."""
        model = self._model

        def targets() -> dict[str, Any]:
            return entries("result.value", model.measurement + model.noise_gain * sp.Matrix(self._noise))

        return self._routine("sensor", targets, [records.Reading])

    def jacobians(self, fixed: Mapping[sp.Symbol, Any]) -> Routine:
        """(Point, Jacobians), with the states and inputs in `fixed` at the values given there."""
        model = self._model

        def targets() -> dict[str, Any]:
            looks = symbolic.jacobian(model.measurement, model.states).T * model.noise_gain
            return (
                cells("result.dynamics", symbolic.jacobian(model.velocity, model.states).xreplace(fixed))
                | cells("result.disturbance", model.velocity_disturbance_gain)
                | cells("result.noise", looks)
            )

        return self._routine(f"jacobians {symbolic.text(tuple(fixed.items()))}", targets, [records.Jacobians])

    def level(self, shape: Shape) -> Routine:
        """(Point, Constraint, Level)."""
        kinds = [records.Constraint, records.Level]
        return self._routine("level", lambda: {"result.value": shape.expressions[0]}, kinds, shape)

    def gradient(self, shape: Shape) -> Routine:
        """(Point, Constraint, Gradient)."""

        def targets() -> dict[str, Any]:
            return entries("result.value", self._model.gradient(shape.expressions[0]))

        return self._routine("gradient", targets, [records.Constraint, records.Gradient], shape)

    def score(self, shape: Shape) -> Routine:
        """(Point, Task, Score), for a shape of the reward and the achievement."""
        targets = dict(zip(("result.reward", "result.achievement"), shape.expressions, strict=True))
        return self._routine("score", lambda: targets, [records.Task, records.Score], shape)

    def _routine(
        self,
        name: str,
        targets: Callable[[], dict[str, Any]],
        kinds: Sequence[type],
        shape: Shape | None = None,
    ) -> Routine:
        model = self._model

        def write() -> Program:
            program = Program("point", "own", "result") if shape else Program("point", "result")
            program.evaluate(
                targets(),
                numbers(model.states, "point.state")
                | numbers(model.inputs, "point.input")
                | numbers(model.parameters, "point.parameters")
                | numbers(self._disturbance, "point.disturbance")
                | numbers(self._noise, "point.noise")
                | numbers(shape.symbols if shape else (), "own.values")
                | {PERIOD: Value("point.dt", False)},
            )
            return program

        text = repr((name, model.text, shape and _text(shape)))
        return codegen.routine(write, [records.Point, *kinds], self._sizes, text)


@functools.lru_cache(maxsize=64)
def _text(shape: Shape) -> str:
    return symbolic.text(tuple(shape))
