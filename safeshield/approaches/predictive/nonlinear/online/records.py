"""The design, a plan, and the question that is asked of them each period.

The sizes:
    steered     n, the states x that a constraint depends on, or that help to estimate those
    inputs      m
    augmented   X: x, and then the inputs in flight, the oldest first
    joint       (X, u), with u the input that is decided. The input that acts on the plant always follows x
    readings    the channels that read x
    variables   of the tapes: x, the acting input, and the unknowns w: disturbances and ranged parameters
"""

from safeshield.approaches.predictive.nonlinear.online.taylor import Instruction
from safeshield.approaches.predictive.online.keeping import Ages
from safeshield.bounds.intervals import Span
from safeshield.native import Flags, Floats, Ints, Items, Record, Table, array, table


class InputLimit(Record):
    """normal·u ≤ bound."""

    normal: Floats = array("inputs")
    bound: float


class Output(Record):
    """One function h ≥ 0. A constraint may have several."""

    node: int  # on the constraints' tape
    constraint: int  # the index of the one that it belongs to


class Slot(Record):
    """Where a request has one of the tape's parameters."""

    constraint: int
    place: int


class Weights(Record):
    """The diagonals from which `gains` makes a tracker."""

    state_cost: Floats = array("augmented")
    input_cost: Floats = array("inputs")
    process_variance: Floats = array("augmented")
    noise_variance: Floats = array("readings")


class Model(Record):
    """The plant as tapes, and what the design chose."""

    identity: int  # a hash of the rest
    dt: float
    discrete: bool  # a simulator, whose rate is fixed at each sample
    unknowns: int  # how many entries w has
    centers: Floats = array("variables")  # the middle of each unknown's range, and 0 for x and u
    spreads: Floats = array("variables")  # its half-width, likewise
    state_rounding: float  # by this share of its size a state may jump, each period
    input_error: Floats = array("inputs")  # by how much the plant's input may differ, beside rounding
    rate_tape: Table[Instruction] = table("rate_length")
    reading_tape: Table[Instruction] = table("reading_length")
    constraint_tape: Table[Instruction] = table("constraint_length")
    rate_nodes: Ints = array("steered")
    remainder_column: Ints = array(
        "steered"
    )  # in a block, that of a foreseen remainder; −1 for a linear rate
    curved: Flags = array("steered")  # the state is in a nonlinear term of the rates
    reading_nodes: Ints = array("readings")
    outputs: Table[Output] = table("outputs")
    slots: Table[Slot] = table("slots")
    input_box: Items[Span] = array("inputs")
    input_limits: Table[InputLimit] = table("input_limits")
    state_index: Ints = array("steered")  # each one's place among the system's states
    is_angle: Flags = array("steered")  # an observer may give it on any turn
    channel_index: Ints = array("readings")
    wrapped: Flags = array("readings")  # it is read modulo 2π

    steps: int  # N, the horizon
    has_tail: bool  # the tracker can hold the plant at rest for all time
    can_rest: bool  # the plant has a state of rest, tail or no tail
    home: Floats = array("joint")  # the rest nearest to the start, at which the design checked the tail
    weights: Weights
    scale: Floats = array("joint")  # the tube's usual half-widths, which are the planner's units
    least_motion: float  # the sum of squared steps, in that scale, that a jolt of the input gives
    input_unit: Floats = array("inputs")  # the range, in which a change of input is measured

    guaranteed: bool  # the observer is
    seek: int  # the addresses of routines
    linearise: int
    improve: int
    choose_gains: int
    check: int


class Knot(Record):
    """One period of a plan. To first order, the next X is following + step·((X, u) − point)."""

    point: Floats = array("joint")  # (Z, U): the planned state at the sample, and the planned input
    middle: Floats = array("steered")  # about the planned x halfway through the period
    bias: Floats = array("steered")  # a guess of the remainder's middle, which the affine model takes over
    following: Floats = array("augmented")
    step: Floats = array("augmented", "joint")  # [F G]
    expected: Floats = array("readings")  # the reading at Z
    sensor: Floats = array("readings", "augmented")  # C
    feedback: Floats = array("inputs", "augmented")  # K
    correction: Floats = array("augmented", "readings")  # L, for the reading at this sample


class Face(Record):
    """An output in one period. To first order it is value + gradient·(x − middle)."""

    value: float
    gradient: Floats = array("steered")


class Path(Record):
    """N knots, and then one of rest, which stands for all later time."""

    knots: Table[Knot] = table("knots")
    faces: Table[Face] = table("faces")  # those of knot k start at k·(the number of outputs)
    rest_cost: Floats = array("augmented", "augmented")  # the tracker's Riccati matrix at the rest


class Widths(Record):
    """The tube's half-widths at a sample."""

    deviation: Floats = array("joint")  # of (X, u) from the knot's point
    error: Floats = array("augmented")  # of X from the tracker's estimate
    surprise: Floats = array("readings")  # of the reading from what the tracker expects
    foreseen: Flags = array("steered")  # in the coming period, the tracker predicts this rate's remainder
    bias: Floats = array("steered")  # the one that would have made that period's remainder least


class Margin(Record):
    """What a face must keep spare, at the start and at the end of its period."""

    start: float
    end: float


class Tube(Record):
    """What the checker found of a path."""

    widths: Table[Widths] = table("knots")
    margins: Table[Margin] = table("faces")
    bounded: int  # how many knots have a tube. The others' widths and margins are those of an earlier path
    path_safe: bool  # it meets every limit for N periods
    tail_safe: bool  # and for all later time


class Plan(Record):
    path: Path
    tube: Tube
    reach: float  # how far from the kept plan's input the last retreat could go, in the inputs' ranges
    homeward: int  # for how many more tries the rest is drawn towards home


class Question(Record):
    """This period's request, in the steered states."""

    followed: bool  # the plant got the last answer, and no reading has broken the bounds
    repeated: bool  # this period has been answered before
    lost: bool  # the observer has lost its set
    trusted: bool  # it has not, and it is a guaranteed one
    periodic: Flags = array("steered")  # a whole turn of this angle changes nothing
    reading: Floats = array("readings")
    center: Floats = array("augmented")  # a box that holds X
    half_widths: Floats = array("augmented")
    desired: Floats = array("inputs")
    parameters: Table[float] = table("slots")


class Kept(Record):
    """The last plan that was accepted, and its tracker as of this period."""

    plan: Plan
    deviation: Floats = array("augmented")  # the tracker's estimate of X − Z
    rooted: bool  # the plan started from a box that had a guarantee


class State(Record):
    """What an env carries from period to period."""

    identity: int  # of the design that wrote it
    ages: Ages
    kept: Kept
    guess: Plan  # where this period's search starts
    draft: Plan  # where it ended: the new plan, if `ages.flown` is 0
    draft_rooted: bool
