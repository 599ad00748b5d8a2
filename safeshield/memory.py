"""The one record that holds everything a shield knows. Every kernel reads and writes it by field name.

Its type depends on the sizes alone, so systems of equal size share compiled code, and a batch of shields
is an array of it. Fields marked *address* hold a routine's, and are valid in this process only.
"""

import functools
from typing import NamedTuple

import numpy as np

from safeshield._native import record
from safeshield.bounds.intervals import SPAN

CHAIN = 6
"""How many generators the zonotope keeps for each source of error."""

VERDICT = record(intervened=bool, correction=float, feasible=bool, certified=bool, bounds_broken=bool)


class Sizes(NamedTuple):
    """What a shield's record type depends on."""

    states: int
    inputs: int
    channels: int
    constants: int  # room for the system's parameters and bounds
    parameters: int  # room for one barrier's parameters


@functools.cache
def layout(sizes: Sizes, barriers: int = 1) -> np.dtype:
    """The record type. Routines are compiled for one barrier and run on any number."""
    n, m, p = sizes.states, sizes.inputs, sizes.channels
    generators = CHAIN * (n + p)
    plant = record(
        dt=float,
        constants=(sizes.constants,),
        limits=[SPAN, m],
        reference=(m,),
        neutral=(m,),  # the input for action 0, if actions are normalised
        units=int,  # of the last action
        start_center=(n,),
        start_widths=(n,),
        flow=int,  # address: `hold.reach`, `hold.window` -> `hold.velocity`
        transition=int,  # address: fills `motion`
        sense=int,  # address: fills `sensor`
    )
    belief = record(
        estimate=(n,),
        half_widths=(n,),
        generators=(n, generators),
        round=bool,  # an ellipsoid, not a zonotope
        coarse=bool,  # the set is the ball or box around that
        steps=int,  # measurements taken since the start set was loaded
        fresh=bool,  # none has been taken since the reset, so the start set is known to hold the state
        guaranteed=bool,  # the true state is known to be in the set
        box=[SPAN, n],  # what generated code encloses over
    )
    hold = record(  # the coming period
        window=[SPAN, m],  # the inputs that `reach` is valid for
        reference=(m,),  # u₀
        reach=[SPAN, n],  # every state until the next sample
        velocity=[SPAN, n],  # dx/dt over `reach` and `window`
        drift=[SPAN, n],  # dx/dt over `reach` at u₀
        gain=[SPAN, n, m],  # g over `reach`
    )
    motion = record(
        next=(n,),
        slopes=[SPAN, n, n],
        remainder=[SPAN, n],
        matrix=(n, n),  # A: the next error is A·e plus something within `spill`
        spill=(n,),
    )
    sensor = record(
        reading=(p,),
        expected=(p,),
        values=[SPAN, p],
        slopes=[SPAN, p, n],
        noise=[SPAN, p],
        matrix=(p, n),  # C: the residual is C·e plus something within `doubt`
        doubt=(p,),
        residual=(p,),
        usable=[np.int64, p],
    )
    observer = record(
        update=int,  # address
        guaranteed=bool,
        coarse=bool,
        growth=float,  # of the covariance in a step
        process=(n,),  # weights of the two squared bounds in the covariance
        sensor=(p,),
        radius=float,  # of the ellipsoid, in the metric of `factor`
        contraction=float,  # of that radius in a step
        axes=SPAN,  # the least and greatest singular value of `factor`, if that is fixed
        covariance=(n, n),
        factor=(n, n),
        gain=(n, p),
        closed=(n, n),  # I − KC
        sources=(n, n + p),  # the error that one step adds, as generators
    )
    lie = record(  # of one barrier: at the estimate, then over `hold.reach`
        h=float,
        rate=float,  # ψ = L_f h + L_g h·u₀
        effects=(m,),  # L_g h
        h_range=SPAN,
        rate_range=SPAN,
        effect_ranges=[SPAN, m],
        h_slopes=[SPAN, n],
        rate_slopes=[SPAN, n],
        effect_slopes=[SPAN, m, n],
        bend=SPAN,  # dψ/dt = bend + Σ bend_effects·δ
        bend_effects=[SPAN, m],
        push=SPAN,  # ‖L_gd h‖·d̄
        condition=SPAN,  # the least of the barrier's conditions, over `belief.box`
        level=float,  # where `alpha` and `kappa` are evaluated
        alpha=float,
        kappa=float,
    )
    qp = record(
        solve=int,  # address
        desired=(m,),
        scale=(m,),  # distance is measured in inputs divided by this
        answer=(m,),
        solved=bool,
        relaxation=float,  # each row that is not settled is loosened by this over its weight
        shortfall=float,  # after a failure: how much more relaxation is certainly needed
        normals=(m + 1, m),  # the active constraints, then the one that enters
        softness=(m + 1,),
        owners=[np.int64, m + 1],  # each one's row, or −1; after a failure, only the rows in conflict
        multipliers=(m + 1,),
        basis=(m + 1, m),
        triangle=(m, m + 1),
        exchange=(m,),
    )
    barrier = record(
        enclose=int,  # address: fills `lie`
        curves=int,  # address, or 0 for a linear α and κ = 1
        alpha=float,  # 0 if α is nonlinear
        weight=float,
        conditioned=bool,  # it has conditions other than h ≥ 0
        offset=float,  # the row: offset + Σ min(slopes.low·δ, slopes.high·δ) ≥ 0, where δ = u − u₀
        slopes=[SPAN, m],
        settled=float,  # the fallback's final loosening of this row, or 0
        carried=float,  # Approach 1: H now, or NaN
        foreseen=float,  # what the latest decision will carry to the next period
        reserve=float,  # Approach 1: H at the next sample is dt·(the row's value + reserve)
        parameters=(sizes.parameters,),
    )
    return record(
        action=(m,),
        applied_action=(m,),
        input=(m,),
        verdict=VERDICT,
        plant=plant,
        belief=belief,
        hold=hold,
        motion=motion,
        sensor=sensor,
        observer=observer,
        lie=lie,
        qp=qp,
        rows=int,  # address: the approach; 0 for none
        robust=bool,  # the approach's rows prove safety
        bounded=bool,  # every row of this step is a finite, sound bound
        inside=bool,  # the error set meets every barrier and condition
        invariant=bool,  # the last period was certified
        decided=bool,  # `filter` has run since the last measurement
        count=int,
        barriers=[barrier, barriers],
    )
