"""The records that the barrier approaches share."""

from safeshield.enclosures.forecast import Forecast
from safeshield.enclosures.lie import Curves, Lie
from safeshield.enclosures.plant import Region
from safeshield.native import Floats, Record, Table, array, table
from safeshield.qp import fallback
from safeshield.qp.problem import Problem, Solution
from safeshield.stages.actuator import InputRow


class Detour(Record):
    """Two inputs of a wheeled robot. Both are 0 for any other barrier."""

    drive: Floats = array("inputs")  # of length 1: straight ahead
    turn: Floats = array("inputs")  # the left turn to add, for each unit by which a row falls short


class BarrierSettings(Record):
    """One function that the rows keep at or above 0: a barrier, or for a simulator one of its conditions."""

    owner: int  # the index of that barrier
    enclose: int  # the routine that writes a `Lie`
    curves: int  # the routine for a nonlinear α or a κ, or 0
    alpha: float  # 0 if α is nonlinear
    joint_weight: float  # the λ for which ψ + λ·h is bounded
    weight: float
    conditioned: bool  # it has conditions other than h ≥ 0
    detour: Detour


class Caution(Record):
    """What `decay.cautious_decay` needs."""

    needed: bool
    rates: Floats = array("inputs")  # the rate limits
    sweep_time: float  # s: the longest that an input takes to cross its range


class Model(Record):
    robust: bool  # the rows hold for the whole error set, and not for the estimate alone
    foresees: bool  # the approach writes a `Margin`
    detours: bool  # some barrier has a `Detour`
    carries: bool  # its rows read the last period's `Margin`
    box_first: bool  # a row from the error set's box will do, if it bars no input
    gives_way: bool  # the decay may give way under any observer, and not only with a nested set
    pinned: bool  # each request is about one of the system's input choices
    caution: Caution
    scale: Floats = array("inputs")  # as in `Problem`
    look_ahead: int  # routines: over the inputs in flight, or 0
    constrain: int  # for all the rows
    offset: int  # for one row's offset: the approach itself
    steer: int  # the transition under any input of a window, if the model is stiff
    solve: int
    barriers: Table[BarrierSettings] = table("functions")
    input_rows: Table[InputRow] = table("input_rows")  # They are the last of the problem's rows.


class Margin(Record):
    """For one barrier: H, a lower bound on the true h at a sample. Approach 1's row is made from it."""

    now: float  # as the last period foresaw it, or NaN
    foreseen: float  # at the next sample, under the latest answer, or NaN
    reserve: float  # that is Δ·(the row's value + reserve)


class State(Record):
    margins: Table[Margin] = table("functions")


class HoldBounds(Record):
    """For every state of the forecast, every disturbance and 0 ≤ s ≤ Δ, with ψ = L_f h + L_g h·u₀:

    h(t + s) ≥ h + s·(ψ − loss + Σ min(slopes.low·δ, slopes.high·δ))
    """

    h: float  # ≤ h
    rate: float  # ≤ ψ
    joint: float  # ≤ ψ + λ·h, which is tighter than the two apart
    loss: float  # to the disturbance, to the change of ψ within the period, and to rounding
    smooth: bool  # ψ has a bounded slope
    centred_h: float  # the mean-value forms alone, of h and of ψ + λ·h
    centred_joint: float


class RowFinding(Record):
    """What making one barrier's rows showed."""

    bounded: bool  # they are finite, and so sound
    inside: bool  # h and the conditions are at least 0, from now until the input takes effect
    slack: float  # if above 0: the least of its row over every input, so that it needs no other row
    turned: bool  # its `Detour` changed what the QP aimed for


class Findings(Record):
    barriers: Table[RowFinding] = table("functions")


class Scratch(Record):
    """Of the routines that make rows."""

    forecast: Forecast
    lie: Lie
    curves: Curves
    bounds: HoldBounds
    passed: Region  # what the state passes through in a sub-step while the input is in flight


class Work(Record):
    problem: Problem
    solution: Solution
    solver: fallback.Work
    findings: Findings
    scratch: Scratch
