"""Rate limits: each such input becomes a state, the *held* input, and its rate becomes the input."""

import numpy as np
import sympy as sp

from safeshield import sets
from safeshield.barriers import Barrier
from safeshield.runtime.recast.change import Added, Recast, whole_disturbance
from safeshield.stages.actions import SINGLE_PRECISION
from safeshield.stages.actuator import SPARE
from safeshield.system import System

_OVERHANG = 0.002  # of its range: how far a held input may pass a limit, so that a policy can reach the limit


def with_held_inputs(start: Recast) -> Recast:
    """With a held input a and its rate w, the plant gets u = a + Δ·w: the value that a has one period on.

    For a continuous plant a moves meanwhile, so that u = a + Δ/2·w + e, with |e| ≤ Δ/2·rate.
    """
    system = start.system
    low, high = system.input_limits
    rated = np.isfinite(system.input_rate_limits)
    limited = np.flatnonzero(rated).tolist()
    if not np.isfinite((high - low)[rated]).all():
        raise ValueError("an input that has a rate limit needs finite input_limits too")
    rates = np.where(rated, system.input_rate_limits, 0.0)
    span = np.where(rated, high - low, 0.0)
    size = np.where(rated, np.maximum(-low, high), 0.0)
    overhang = _OVERHANG * span
    # The plant's input may be rounded down in every period of a ramp from one limit to the other.
    slack = overhang + (span / (system.input_rate_limits * system.dt) + 2) * SINGLE_PRECISION * size

    held, speed, error = (
        {system.inputs[j]: Added(f"{kind}_{system.inputs[j]}", real=True) for j in limited}
        for kind in ("held", "rate_of", "error_of")
    )
    lead = system.dt if system.structure.discrete else system.dt / 2
    ranges = dict(zip(system.inputs, zip(low - overhang, high + overhang, strict=True), strict=True))
    errors = dict(zip(error.values(), ((system.dt - lead) * rates + slack)[rated], strict=True))
    disturbed = system.dynamics.xreplace({u: u + error[u] for u in held})
    gain, bounds = whole_disturbance(system, disturbed, {}, errors, ranges)

    fences, others = _input_constraints(system, held, slack, size)
    for u, state in held.items():
        name = f"input_limits of {u}"
        fences += [Barrier(state - ranges[u][0], name), Barrier(ranges[u][1] - state, name)]

    count = len(limited)
    center = [*system.start.center, *system.reference_input[rated]]
    changed = system.replace(
        states=[*system.states, *held.values()],
        inputs=[speed.get(u, u) for u in system.inputs],
        dynamics=[*system.dynamics.xreplace({u: held[u] + lead * speed[u] for u in held}), *speed.values()],
        measurement=[*system.measurement, *held.values()],
        start=sets.Box(center, np.pad(system.start.half_widths, (0, count))),
        input_limits=(np.where(rated, -rates, low), np.where(rated, rates, high)),
        reference_input=np.where(rated, 0.0, system.reference_input),
        input_rate_limits=None,
        input_constraints=others,
        noise_gain=system.noise_gain.col_join(sp.zeros(count, system.noise_gain.cols)),
        noise_bound=system.noise_bound,
        disturbance_gain=gain.col_join(sp.zeros(count, gain.cols)),
        disturbance_bound=bounds,
        sensor_delay=0,
        sensor_period=[*system.sensor_period, *[1] * count],
        internal_states=0,
    )
    constraints = (*start.constraints, *fences)
    return start._replace(
        system=changed, constraints=constraints, limited=limited, overhang=overhang, slack=slack
    )


def _input_constraints(
    system: System, held: dict[sp.Symbol, sp.Symbol], slack: np.ndarray, size: np.ndarray
) -> tuple[list[Barrier], list[sp.Expr]]:
    """Those on held inputs, as constraints on the state with room for the slack; and the others."""
    fences, others = [], []
    for normal, bound in zip(*system.input_rows, strict=True):
        margin = bound - sp.Matrix(system.inputs).dot(normal)
        used = {u for u, weight in zip(system.inputs, normal, strict=True) if weight}
        if used <= held.keys():
            room = np.abs(normal) @ (slack + 2 * SPARE * size) + 2 * SPARE * abs(bound)
            fences.append(Barrier(margin.xreplace(held) - room, "input_constraints"))
        elif used & held.keys():
            raise ValueError("one of the input_constraints joins an input with a rate limit to one without")
        else:
            others.append(margin)
    return fences, others
