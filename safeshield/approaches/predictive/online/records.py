"""What the compiled planner reads and writes. No layout depends on a system, so it is compiled only once.

A field that is said to be *at* something is an offset into `Model.data`. Matrices are stored by columns.
"""

from safeshield.native import Record, Table, table


class Group(Record):
    """Parts that are planned together. Their numbers lie side by side, and are followed by a relaxation."""

    first_part: int
    end_part: int
    first_ball: int
    end_ball: int
    count: int  # of numbers
    steps: int  # the horizon
    points: int  # rows of an output's path for each period
    aim_at: int  # the numbers' preferred values
    freedom_at: int  # how cheaply each may leave that value
    first_hint: int


class Part(Record):
    """One part's tables. Its *slot* holds a plan: the numbers, the error's half-widths, and `follower`.

    `follower` is the tracker's state (x̃, then the inputs in flight), the input, the readings, and 1.
    """

    states: int
    steered: int
    inputs: int
    channels: int
    count: int  # of numbers
    follower: int  # its length
    rows: int
    first_entry: int  # its states, then its inputs, then its channels
    first_band: int
    end_band: int
    first_number: int  # in its group
    first_row: int  # in its group
    first_transient: int
    slot: int
    table_at: int
    steady_at: int
    spread_at: int  # the sizes of the directions' entries
    direction_at: int  # by rows
    filtered_at: int  # each row's `rows.filtered_reach`
    rate: float  # of the filter's `tube.Contraction`
    swell: float
    feed_at: int  # v − K·Z, a matrix for each step
    gain_at: int
    advance_at: int  # from `follower` to the tracker's next state
    preview_at: int  # for `preview`


class Entry(Record):
    """A state, input or channel of a part. The part counts it as (value − origin)/unit."""

    index: int
    origin: float
    unit: float
    settled: float  # of a state: the most that noise and disturbance add to the filter's error
    extent: float  # of a state, as in `tube.Contraction`
    weight: float
    harm: float  # the share of the rooms that a unit of error in a state can take
    low: float  # an input's limits
    high: float
    wraps: bool  # whether it is an angle, or a channel that is read modulo 2π
    expected_at: int  # from `follower` to the reading that the tracker expects of that channel


class Band(Record):
    """Rows of a part that share their limits. See `rows.Band`."""

    part: int
    first_row: int  # in its part
    rows: int
    low: float
    high: float
    slack_at: int
    widest_at: int  # weights on (half-widths, 1) that bound the tube of every row
    first_face: int
    end_face: int
    path: bool  # whether it is an output's or an input's
    output: bool


class Side(Record):
    """The function levels[level] + gain·(a band's rows). It is a half-space, or a coordinate of a ball."""

    band: int
    level: int
    gain: float
    constraint: int


class Ball(Record):
    """The length of some sides must be at least levels[radius]."""

    first_side: int
    end_side: int
    radius: int


class Term(Record):
    """levels[level] moves by `slope` for each unit that a parameter is from its declared value."""

    level: int
    constraint: int
    slot: int  # among that constraint's parameters
    declared: float
    slope: float


class Model(Record):
    """A design."""

    identity: int  # a hash of the rest
    planner: int  # routines
    measure: int
    delay: int
    levels_at: int
    data: Table[float] = table("plan_data")
    groups: Table[Group] = table("plan_groups")
    parts: Table[Part] = table("plan_parts")
    entries: Table[Entry] = table("plan_entries")
    bands: Table[Band] = table("plan_bands")
    sides: Table[Side] = table("plan_sides")
    balls: Table[Ball] = table("plan_balls")
    terms: Table[Term] = table("plan_terms")


class Origin(Record):
    """The row that a cut was made from."""

    band: int  # or, for ball k, −1 − k
    row: int
    side: int  # ±1 for a band's upper or lower limit; for a ball, the first row of the piece
    slack: float  # the band's, at the time


class Summary(Record):
    """How a period ended for a group."""

    age: int  # periods since its plan was made, or −1 if it has none
    pressed: bool  # whether the desired input was changed
    doubted: bool  # whether the next search should try the filter's set, unless that is far wider
    hints: int  # how many cuts mattered; the next search starts with them


class Course(Record):
    """A group's last period, and this one."""

    last: Summary
    now: Summary
    rooted: bool  # its filter began from the observer's set before that was lost, if it ever was
    tracked: bool  # whether the last period's plan has had every reading that its proof needs


class State(Record):
    """What is carried between periods. This period's decision changes nothing that is named for the last."""

    identity: int  # of the model that it belongs to
    courses: Table[Course] = table("plan_groups")
    last_slots: Table[float] = table("plan_slots")
    slots: Table[float] = table("plan_slots")
    filtered: Table[float] = table("plan_entries")  # the filter's estimate, at each state's entry
    transients: Table[float] = table("plan_transients")  # generators of what is left of its first error
    fading: Table[bool] = table("plan_parts")  # whether they still count
    norms: Table[float] = table("plan_parts")  # of the rest of its error beyond the settled set
    last_hints: Table[Origin] = table("plan_hints")
    hints: Table[Origin] = table("plan_hints")


class Limits(Record):
    """A band's limits in this episode and the constraints that set them, and its extent under one plan."""

    low: float
    high: float
    low_owner: int
    high_owner: int
    slack: float
    least: float
    most: float


class Cut(Record):
    """A condition normal·numbers ≤ bound that a plan was found to break."""

    bound: float
    active: bool
    constraint: int
    origin: Origin


class Program(Record):
    """A quadratic program: the numbers nearest to `aim`, in units of `freedom`, that meet every cut."""

    count: int  # of numbers
    cut_count: int
    next_cut: int
    active_count: int
    wildest: float  # the `wildness` at which it gives up
    blocked: int  # the cut that could not be met
    numbers: Table[float] = table("plan_numbers")
    aim: Table[float] = table("plan_numbers")
    freedom: Table[float] = table("plan_numbers")
    cuts: Table[Cut] = table("plan_cuts")
    normals: Table[float] = table("plan_cut_entries")
    active: Table[int] = table("plan_numbers")
    multipliers: Table[float] = table("plan_numbers")
    ratios: Table[float] = table("plan_numbers")
    basis: Table[float] = table("plan_square")
    triangle: Table[float] = table("plan_square")


class Work(Record):
    """A period's question, its answer, and scratch."""

    repeated: bool  # as in `Request`
    followed: bool  # the plant got the last period's answer, and no reading has broken the bounds
    belief: int  # its address
    lost: bool  # it may not hold the state
    estimate: Table[float] = table("states")
    half_widths: Table[float] = table("states")
    desired: Table[float] = table("inputs")
    in_flight: Table[float] = table("plan_in_flight")
    reading: Table[float] = table("channels")
    parameters: Table[float] = table("plan_terms")

    input: Table[float] = table("inputs")
    planned: bool  # every group has a plan
    inside: bool  # each that has none has its error set inside the constraints
    limiting: Table[bool] = table("barriers")

    direction: Table[float] = table("states")  # `Model.measure` puts the error's reach along it in `reach`
    reach: float
    from_filter: Table[bool] = table("plan_parts")  # whether the plan starts from the filter's set
    leftover: Table[float] = table("plan_entries")  # half-widths of that set beyond the settled one
    tame: bool  # whether the numbers in hand are of a plausible size
    skipped: int  # rows at the start of each output's path
    levels: Table[float] = table("plan_levels")
    limits: Table[Limits] = table("plan_bands")
    value: Table[float] = table("plan_rows")
    tube: Table[float] = table("plan_rows")  # without the terms in σ and τ
    margin: Table[float] = table("plan_rows")  # with them
    exact: Table[bool] = table("plan_rows")  # whether `tube` has the error set itself, and not its box
    reference: Table[float] = table("plan_rows")
    follower: Table[float] = table("plan_slots")
    normal: Table[float] = table("plan_sides")
    shift: int  # how many rows the reference is ahead; negative if there is none
    program: Program
