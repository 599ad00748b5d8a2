"""Builders that make a barrier of a constraint on which no input acts directly."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from safeshield.barriers.barrier import Barrier, Own, least_rate
from safeshield.barriers.shapes import built
from safeshield.bounds import curves, kinks
from safeshield.declaration import checks, symbolic
from safeshield.system import System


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
        deceleration: What the inputs can spare for braking, after the worst disturbance, in ρ's unit a s².
        softness: In ρ's unit a s. A larger one is more cautious near the boundary, and minds noise less.
        allowance: Speed held in reserve, such as that lost while turning to brake. SymPy must see that it
            is never negative: use `ramp`, squares and positive parameters.

    >>> from safeshield import sets
    >>> x, v, u = sp.symbols("x v u")
    >>> cart = System([x, v], [u], [v, u], [x], dt=0.02, start=sets.Box([0, 0], 0.1), input_limits=(-2, 2))
    >>> braking(cart, x <= 2, deceleration=1.5, alpha=8)
    Barrier('x <= 2', {'alpha': 8.0, 'weight': 1.0, 'deceleration': 1.5, 'softness': 0.5})
    """
    source = as_barrier(constraint, options)
    if (degree := source._degree(system)) != 2:
        raise ValueError(
            f'braking needs relative degree 2, but "{source.name}" has {degree}. '
            + ("It is a barrier already: use it as it is." if degree == 1 else "Use high_order(...).")
        )
    rate, soft = Own("deceleration", positive=True), Own("softness", positive=True)
    values = {
        rate: checks.number("deceleration", deceleration, positive=True),
        soft: checks.number("softness", softness, positive=True),
    }
    reserve = symbolic.expression("allowance", allowance)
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
    closing = least_rate(system.structure, source.h, source._motion, source.name)
    h = closing + stopping_speed(source.h, rate, soft) - reserve
    return derived(h, system, source, [(source.h, closing)], values, options)


def high_order(
    system: System, constraint: Barrier | sp.Expr, rates: ArrayLike = 1.0, **options: Any
) -> Barrier:
    """For a constraint ψ₀ ≥ 0 of any relative degree r: h = ψ_{r−1}, with ψ_k = dψ_{k−1}/dt + rate_k·ψ_{k−1}.

    `rates` is one number in 1/s, or r − 1 of them. No step is certified until every ψ_k ≥ 0.

    >>> from safeshield import sets
    >>> x, v, u = sp.symbols("x v u")
    >>> cart = System([x, v], [u], [v, u], [x], dt=0.02, start=sets.Box([0, 0], 0.1))
    >>> high_order(cart, x <= 2, rates=3).h
    rate_1*(2 - x) - v
    """
    source = as_barrier(constraint, options)
    h, chain, values = source.h, [], {}
    orders = source._degree(system) - 1
    for k, value in enumerate(checks.vector("rates", rates, orders or None)[:orders], 1):
        rate = Own(f"rate_{k}", positive=True)
        values[rate] = checks.number("rates", value, positive=True)
        if k > 1 and system.structure.gradient(h).has(kinks.Step):
            raise ValueError(
                f'high_order cannot differentiate the rate of "{source.name}", {h}, which gets a kink from '
                'the dynamics or the disturbance. Give the constraint as it is, with approach="predictive".'
            )
        chain.append((h, least_rate(system.structure, h, source._motion, source.name)))
        h = chain[-1][1] + rate * h
        if k < orders and system.structure.relative_degree(h) == 1:
            break
    if np.ndim(rates) and np.size(rates) > len(chain):
        warnings.warn(
            f'The input acts on "{source.name}" after {len(chain)} of its {np.size(rates)} rates, so the '
            f"rest are not used. Give {len(chain) or 'one number for'} rates.",
            stacklevel=2,
        )
    return derived(h, system, source, chain, values, options, also=[h])


def stopping_speed(clearance: sp.Expr, deceleration: sp.Expr, softness: sp.Expr) -> sp.Expr:
    """s(ρ) = sqrt(2·deceleration·ρ + softness²) − softness, continued linearly below ρ = 0.

    It is the speed from which a constant deceleration stops within the clearance ρ, with a finite slope at 0.

    >>> round(float(stopping_speed(2.0, 1.0, 1.5)), 6)
    1.0
    """
    _require_positive(deceleration=deceleration, softness=softness)
    return softness * curves.Stop(2 * deceleration * clearance / softness**2)


def ramp(value: sp.Expr, width: sp.Expr) -> sp.Expr:
    """(value + sqrt(value² + width²))/2 for a positive width: a smooth max(value, 0), always above 0.

    >>> round(float(ramp(3.0, 4.0)), 6)
    4.0
    """
    _require_positive(width=width)
    return width * curves.Ramp(value / width)


def _require_positive(**values: Any) -> None:
    for name, value in values.items():
        if sp.sympify(value).is_number:
            checks.number(name, value, positive=True)


def derived(
    h: sp.Expr,
    system: System,
    source: Barrier,
    chain: list[tuple[sp.Expr, sp.Expr]],
    values: Mapping[sp.Symbol, float],
    options: dict[str, Any],
    also: Any = (),
) -> Barrier:
    """A barrier that stands for `source`, and keeps its settings but for those in `options`.

    `chain` has each function that leads from `source` to h, with its least rate. They and `also` join the
    conditions.
    """
    conditions = [*(function for function, _ in chain), *also, *source.conditions]
    settings = {name: value for name, value in options.items() if name not in ("name", "moving")}
    result = built(h, options.get("name", source.name), {**source.parameters, **values}, conditions, settings)
    kept = {"alpha", "kappa", "weight", "_motion"} - set(options)
    vars(result).update({setting: getattr(source, setting) for setting in kept})
    earlier = source._derivation[1] if source._derivation else ()
    result._derivation = system.structure, (*earlier, *chain)
    result._unimplied = source._unimplied
    for symbol in values:
        symbol.lineage = None
    result._mark()
    return result


def as_barrier(constraint: Barrier | sp.Expr, options: dict[str, Any]) -> Barrier:
    """A builder's constraint, which may be an expression or an inequality."""
    if isinstance(constraint, list | tuple):
        raise ValueError(
            "constraint must be one constraint, not a list. For a box, build a barrier for each face: "
            "[braking(system, face, ...) for face in box(...)]."
        )
    if isinstance(constraint, Barrier):
        if options.get("moving"):
            raise ValueError(f'Give moving= to the constraint "{constraint.name}" itself, where it is made.')
        return constraint
    name = str(constraint) if isinstance(constraint, sp.Rel) else f"{constraint} >= 0"
    return Barrier(constraint, name, parameters=options.get("parameters"), moving=options.get("moving"))
