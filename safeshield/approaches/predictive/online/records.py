"""What the kernels share, but for the design: a period's problem and result, the state, and scratch.

`model` explains the symbols, the units within a part, and the order of a plan's variables.
"""

from safeshield.approaches.predictive.online.keeping import Ages
from safeshield.approaches.predictive.online.planner.qp import QuadraticProgram
from safeshield.native import Grid, Record, Table, grid, table

# ---- The problem and the result, in the system's units ----


class ObservedSet(Record):
    """The observer's error set."""

    center: Table[float] = table("states")  # of a box around it
    half_widths: Table[float] = table("states")
    is_lost: bool  # it may not hold the state
    belief: int  # the address of the set itself, for a `SupportQuery`


class PeriodProblem(Record):
    """What is asked in a period."""

    repeated: bool  # this period has had a result already, which the new one replaces
    followed: bool  # the plant got the last period's result, and no reading has broken the bounds
    observed: ObservedSet
    reading: Table[float] = table("channels")  # NaN for a channel that was not read
    desired: Table[float] = table("inputs")
    queue: Grid = grid("queue_length", "inputs")  # the inputs in flight, oldest first
    parameters: Table[float] = table("parameters")  # the values of `Model.parameters`


class PeriodResult(Record):
    """What is decided in a period."""

    input: Table[float] = table("inputs")
    planned: bool  # every group has a plan, new or kept
    kept_plan: bool  # some group flies a kept plan, because no new one was accepted
    inside: bool  # each group with no plan has its error set within the half-spaces
    limiting: Table[bool] = table("barriers")  # the constraints that shaped the input
    # The box of the own filter (step 9). A state that no part has gets a half-width of inf.
    filter_center: Table[float] = table("states")
    filter_widths: Table[float] = table("states")
    filter_is_valid: bool  # it does not rest on a lost set
    broken_channel: int  # one whose reading contradicts that filter, or −1
    broken_by: float  # in its own unit


# ---- The state: what lasts from one period to the next ----


class PartPlan(Record):
    """One part's plan, and the state of the tracker that follows it (step 3)."""

    variables: Table[float] = table("variables")
    start_widths: Table[float] = table("part_states")  # ē
    allowances: Table[float] = table("sources")  # for rounding (step 10)
    tracker_state: Table[float] = table("tracker_states")  # x̃, then the inputs in flight, oldest first
    input: Table[float] = table("part_inputs")  # u, as decided in this period


class OwnFilter(Record):
    """One part's filter of step 9. Its error is in the sum of the settled set, a zonotope and a norm ball."""

    estimate: Table[float] = table("estimated")
    transient: Grid = grid("part_states", "estimated")  # a generator a row: Φᵏ times the first box
    has_transient: bool  # once it is negligible, the ball takes it in
    norm: float  # the ball is ‖Ω·e‖₂ ≤ norm
    unsettled: Table[float] = table("estimated")  # half-widths of the zonotope and the ball together
    last_low: Table[float] = table("part_states")  # the box that held the state a period ago
    last_high: Table[float] = table("part_states")


class RecentPast(Record):
    """What one part's slow channels need (step 11). Row i of a grid is of i + 1 periods ago."""

    readings: Table[float] = table("part_channels")  # each channel's latest
    ages: Table[int] = table("part_channels")  # of those, in periods
    inputs: Grid = grid("longest_gap", "part_inputs")  # as the plant got them
    tracker_estimates: Grid = grid("longest_gap", "part_states")
    filter_estimates: Grid = grid("longest_gap", "part_states")


class RoundingNeeds(Record):
    """How much one part's readings and states may have been rounded in this episode (step 10)."""

    largest: Table[float] = table("sources")
    is_double: Table[bool] = table("part_channels")  # a reading had more digits than single precision holds


class Violation(Record):
    """A row that a plan fails: at a band's limit, or at a plane that touches a ball."""

    is_ball: bool
    index: int  # of the band or the ball, in the group
    row: int
    side: int  # of a band: 1 at its upper limit, and −1 at its lower
    piece: int  # of a ball: the first row of the piece whose plane it is


class CutSource(Record):
    """What a cut of the planner's program was made from."""

    violation: Violation
    constraint: int  # the index of the user's constraint, or `NO_CONSTRAINT`
    slack: float  # the band's, as the planner expected it


class WarmStart(Record):
    """What a search leaves for the next period's. The proof does not rest on it."""

    input_changed: bool  # the desired input was not let through
    prefer_filter: bool  # start from the own filter's set, unless that is far wider than the observer's
    cut_count: int
    cuts: Table[CutSource] = table("warm_cuts")  # those that shaped the solution


class GroupState(Record):
    """A decision writes only `flown`, `next_warm_start` and `ages.flown`, so it can be made again."""

    ages: Ages
    kept: Table[PartPlan] = table("parts")  # the last period's plan, with its tracker moved on to this one
    flown: Table[PartPlan] = table("parts")  # the plan that gave this period's input
    filters: Table[OwnFilter] = table("parts")
    needs: Table[RoundingNeeds] = table("parts")
    pasts: Table[RecentPast] = table("parts")
    filter_age: int  # periods since the filters began
    filter_is_valid: bool  # they began from the observer's set before that was lost, if it ever was
    guide_age: int  # as `ages.kept`, but a plan that lacks a reading can still guide the next one
    warm_start: WarmStart
    next_warm_start: WarmStart


class PlanState(Record):
    """All that an env carries."""

    identity: int  # of the model that it belongs to
    groups: Table[GroupState] = table("groups")


# ---- Scratch: nothing in it lasts from one call to the next ----


class EstimatorSignals(Record):
    """What one part's estimator is fed (`model.Estimator`)."""

    values: Table[float] = table("signals")
    overshoots: Table[float] = table("part_channels")  # by how much each residual exceeds its bound


class StartSet(Record):
    """The set x̃₀ + 𝓔 from which one part's new plan starts, and the inputs that it is given."""

    tracker_state: Table[float] = table("tracker_states")  # x̃₀, then the inputs in flight
    half_widths: Table[float] = table("part_states")  # ē
    allowances: Table[float] = table("sources")  # for rounding (step 10)
    desired: Table[float] = table("part_inputs")  # the input that the plan should begin with
    from_filter: bool  # 𝓔 is the own filter's set, and not the observer's
    unsettled: Table[float] = table("part_states")  # half-widths of the filter's set, less its settled set


class BandLimits(Record):
    """A band's limits in this episode, and the constraint that sets each, or `NO_CONSTRAINT`."""

    low: float
    high: float
    low_constraint: int
    high_constraint: int


class BallPlace(Record):
    """A ball in this episode."""

    offsets: Table[float] = table("sides")
    radius: float


class Conditions(Record):
    """What a group's new plan must meet. The planner cannot change them."""

    starts: Table[StartSet] = table("parts")
    limits: Table[BandLimits] = table("bands")
    balls: Table[BallPlace] = table("balls")
    first_output_row: int  # earlier rows of an output's path are not checked (step 8)
    are_complete: bool  # they are all that the proof asks. If not, no plan that meets them is accepted


class SupportQuery(Record):
    """A question to the observer's set: the largest |direction·(x − center)| over it."""

    routine: int  # which writes `reach`. It takes `belief` and this record
    belief: int
    center: Table[float] = table("states")
    direction: Table[float] = table("states")
    reach: float


class BandTube(Record):
    """Where a band's rows can be under one plan: within `margin` of `center`."""

    fixed_margin: Table[float] = table("rows")  # the terms of the margin that no variable changes
    is_refined: Table[bool] = table("rows")  # they have the error set itself, and not its box
    center: Table[float] = table("rows")
    margin: Table[float] = table("rows")
    slack: float  # by how much the path between the control points may exceed them
    least: float  # the ends of all the checked rows together, with the slack
    most: float


class GroupTube(Record):
    """The tube of a group's plan."""

    bands: Table[BandTube] = table("bands")
    normal: Table[float] = table("most_sides")  # of the plane that touches a ball, for the piece in hand
    query: SupportQuery


class CheckReport(Record):
    """What the checker finds. Nothing else writes it."""

    accepted: bool  # it has accepted a plan in this period
    variables: Table[float] = table("group_variables")  # that plan's
    violation_count: int
    violations: Table[Violation] = table("most_violations")  # the worst ones of the latest check


class GuidePath(Record):
    centers: Table[float] = table("guide_rows")


class Guide(Record):
    """A path that suggests on which side to pass each ball: the last plan's, or else standing still."""

    bands: Table[GuidePath] = table("bands")
    shift: int  # its row r + shift is of the same time as a new plan's row r. Negative if it stands still


class Planning(Record):
    """The planner's own scratch."""

    program: QuadraticProgram  # its variables are the group's, and then the relaxation
    sources: Table[CutSource] = table("cuts")  # of each of its cuts
    expected_slacks: Table[float] = table("bands")
    guide: Guide


class GroupScratch(Record):
    signals: Table[EstimatorSignals] = table("parts")
    conditions: Conditions
    tube: GroupTube
    report: CheckReport
    planning: Planning


class PeriodScratch(Record):
    groups: Table[GroupScratch] = table("groups")


class StageWork(Record):
    """The stage's work block."""

    problem: PeriodProblem
    result: PeriodResult
    scratch: PeriodScratch
