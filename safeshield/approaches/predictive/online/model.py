"""A design, as the kernels read it. `design.tables` writes it once, and nothing changes it.

The symbols are those of docs/predictive-proof.md. Within a part, time is in periods, and each state and input
is counted as (value − origin)/unit. No layout depends on a system, so the kernels are compiled only once.

A part's plan is given by its decision *variables*, in this order:

    Z₀      the steered states, then the inputs in flight, oldest first    ⎫
    U₀      the first input                                                ⎬  the *path variables*
    shape   the rest of the path (`design.nominal`)                        ⎭
    σ       the size of the terminal box                                   ⎫  the *growth variables*,
    τ       by how much the first inputs exceed the window                 ⎭  which widen the tube

A matrix that is marked ᵀ has a row for each entry of the vector that it multiplies (`linalg.add_product`).
"""

from safeshield.native import Grid, Record, Table, grid, table

NO_CONSTRAINT = -1
"""In place of a constraint's index: the limit is the domain's, an input's or the terminal box's."""


class StateAxis(Record):
    """One state of a part."""

    index: int  # among the system's states
    origin: float
    unit: float
    is_angle: bool
    settled_width: float  # the most that noise and disturbance add to the own filter's error (step 9)
    tube_per_width: float  # the share of the limits' room that a starting error of 1 in it can take


class InputAxis(Record):
    """One input of a part."""

    index: int  # among the system's inputs
    origin: float
    unit: float
    low: float  # its limits, in the system's units
    high: float


class Channel(Record):
    """One sensor channel of a part. Readings are in the system's units."""

    index: int  # among the system's channels
    is_angle: bool  # it is read modulo 2π
    rounding: float  # the error of single precision that V allows for
    period: int  # it is read at least once in so many. If that is 1, the tables below are empty
    # Row g is for a reading that is g periods old, and so of a = period − g periods after the virtual one.
    offsets: Table[float] = table("gaps")  # β + Σ_{i<a} C·Fⁱ·b̄
    tilts: Grid = grid("gaps", "part_states")  # C·Fᵃ − r
    input_responses: Grid = grid("gaps", "part_inputs")  # row i is C·Fⁱ·G


class Estimator(Record):
    """The second half of (3) as matrices on the *signals*, and the rate at which it forgets (step 9).

    The signals are the tracker's state (x̃, then the inputs in flight), the input, the next readings, and 1.
    x̃ has the part's states, and then the registers of its slow channels (step 11).
    """

    update: Grid = grid("signals", "tracker_states")  # ᵀ: the tracker's next state. Its first block is Φᵀ
    expectation: Grid = grid("part_channels", "signals")  # β + C·x⁻
    norm_extents: Table[float] = table("estimated")  # each entry of an error e is at most this times ‖Ω·e‖₂
    norm_weights: Table[float] = table("estimated")  # the norm of an error of 1 in each entry
    greatest_norm: float  # up to which the own filter's strays are within their bounds. It is inf with none
    norm_decay: float  # ‖Ω·Φ·Ω⁻¹‖₂
    norm_per_excess: float  # what an excess of τ = 1 adds to ‖Ω·e‖₂ in a period
    norm_per_rounding: Table[float] = table("sources")  # and an error of 1 in each source of step 10
    # The own filter's residuals, y − β − C·x⁻, are within the sum of these four terms.
    settled_residual: Table[float] = table("part_channels")
    residual_per_width: Grid = grid("part_channels", "estimated")  # times the unsettled half-widths
    residual_per_excess: Table[float] = table("part_channels")
    residual_per_rounding: Grid = grid("part_channels", "sources")


class Feedforward(Record):
    gain: Grid = grid("path_variables", "part_inputs")  # ᵀ: U_k − K·Z_k


class Controller(Record):
    """The first half of (3), written as u_k = (U_k − K·Z_k) + K·X̃_k."""

    feedforward: Table[Feedforward] = table("steps")  # for k from 0 to N. The last serves all later periods
    feedback: Grid = grid("tracker_states", "part_inputs")  # Kᵀ


class Preview(Record):
    """For `Shield.plan`. Row k·steered + i is of state i at step k, and step N + 1 is all later time."""

    centers: Grid = grid("preview_rows", "path_variables")
    half_widths: Grid = grid("preview_rows", "width_terms")  # on (|variables|, ē, allowances, 1)


class Part(Record):
    """States, inputs and channels that share nothing with the others (step 1)."""

    states: Table[StateAxis] = table("part_states")  # the steered ones come first
    inputs: Table[InputAxis] = table("part_inputs")
    channels: Table[Channel] = table("part_channels")
    steered: int  # how many states are
    estimated: int  # the length of x̃
    has_slow_channel: bool
    first_variable: int  # where its variables begin among the group's
    first_input: int  # where U₀ begins among its own
    path_variables: int  # how many it has
    variables: int
    state_rounding: float  # as in `System`
    estimator: Estimator
    controller: Controller
    preview: Preview


class ParameterTerm(Record):
    """slope·(a parameter − its declared value). The slope is NaN if the design rests on that value."""

    parameter: int  # among `Model.parameters`
    declared: float
    slope: float


class MovableNumber(Record):
    """A number that an episode's parameters may move: `declared`, plus the terms."""

    declared: float
    terms: Table[ParameterTerm] = table("terms")


class OutputSide(Record):
    """offset + gain·(a band's output): a half-space where it is ≥ 0, or one coordinate of a ball."""

    band: int  # in the group
    gain: float
    offset: MovableNumber
    constraint: int  # the index of the user's constraint


class KeepOut(Record):
    """The vector of the sides must be at least as long as the radius."""

    sides: Table[OutputSide] = table("sides")
    radius: MovableNumber


class Band(Record):
    """Rows that must lie between the same two limits. Each row is a linear function of a part's plan.

    On the true plant, row r is within a *margin* of its *center* (steps 4 and 5), where

        center = (path variables)·nominal[:, r]
        margin = sup over 𝓔 of |direction[r]·e| + steady[r] + (σ, τ)·growth[:, r]

    A *path* is a band with an output's control points (step 6), or an input's values, in order of time. Its
    last row is the tail, which stands for all time after the horizon.

    Step 7's conditions, but for b, are all bands, and the checker treats them alike. `design.rows.make_bands`
    makes them: a is the paths with `is_output`, c the other paths, and g's has `is_stray`. Those of d, e and
    f are not paths. A row with a center of 0, limits of 0 and a margin of −τ says that τ ≥ 0.
    """

    part: int  # in the group
    is_path: bool
    is_output: bool
    is_stray: bool  # it bounds a stray (step 11), which the least bad input need not heed
    is_first_joint: bool  # it is an input constraint on U₀, which the loop has checked of the desired input
    has_slack: bool
    low: float  # the limits that no episode moves: the domain's, the window's or the terminal box's
    high: float
    faces: Table[OutputSide] = table("faces")  # the half-spaces on its output
    nominal: Grid = grid("path_variables", "rows")
    growth: Grid = grid("growth_variables", "rows")
    steady: Table[float] = table("rows")
    direction: Grid = grid("rows", "part_states")  # c·Mᵏ·H, on the states in the system's units
    box_gain: Grid = grid("part_states", "rows")  # |c·Mᵏ·H|ᵀ: ē·box_gain bounds the supremum
    settled_reach: Table[float] = table("rows")  # the supremum over the own filter's settled set
    # The slack of steps 6 and 10 is the sum of these terms, on |variables|, ē, the allowances, and 1.
    slack_per_variable: Table[float] = table("variables")
    slack_per_width: Table[float] = table("part_states")
    slack_per_allowance: Table[float] = table("sources")
    least_slack: float
    largest_box_gain: Table[float] = table("part_states")  # over the rows
    largest_steady: float


class Cost(Record):
    """The planner minimises Σ ((variable − target)/scale)². A scale of 0 holds a variable at its target."""

    target: Table[float] = table("group_variables")  # for the shape, σ and τ. Each period sets the others
    scale: Table[float] = table("group_variables")
    is_first_input: Table[bool] = table("group_variables")


class PartGroup(Record):
    """Parts that are planned together, because a ball joins them. Their variables lie side by side."""

    parts: Table[Part] = table("parts")
    bands: Table[Band] = table("bands")
    balls: Table[KeepOut] = table("balls")
    cost: Cost
    horizon: int  # N
    delay: int  # δ
    rows_per_period: int  # of an output's path


class Source(Record):
    """Where the shield keeps a parameter's present value."""

    constraint: int
    position: int  # among that constraint's parameters


class Model(Record):
    """A design."""

    identity: int  # a hash of the tables
    period_routine: int  # the address of `period.run`
    support_routine: int  # and of the routine that answers a `SupportQuery`
    groups: Table[PartGroup] = table("groups")
    parameters: Table[Source] = table("parameters")
    # The ends of step 2's domain in the system's units, or ±inf where it adds no limit. No kernel reads them.
    domain_low: Table[float] = table("states")
    domain_high: Table[float] = table("states")
    domain_costs_range: bool  # it cuts much off a constraint's room, or confines a position that had none
