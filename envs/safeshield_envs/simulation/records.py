"""The simulator's data: what is fixed, what is carried between steps, what Python exchanges, and scratch."""

from safeshield.native import Flags, Floats, Ints, Record, Singles, Table, array, table
from safeshield.stages.actions import Scale
from safeshield_envs.signals import Law, Stream


class Point(Record):
    """All that an expression of the model can read, in physical units."""

    state: Floats = array("states")
    input: Floats = array("inputs")
    disturbance: Floats = array("axes")
    noise: Floats = array("noises")
    parameters: Floats = array("parameters")
    dt: float  # s


class Constraint(Record):
    """One constraint h ≥ 0. Those that differ only in their numbers share their routines."""

    level: int  # address of (Point, Constraint, Level)
    gradient: int  # address of (Point, Constraint, Gradient), if there is an adversary
    values: Floats = array("constraint_values")


class Task(Record):
    """The numbers in the reward and in the conditions of success."""

    values: Floats = array("task_values")


class Rate(Record):
    """dx/dt; or where the plant takes Euler steps, the change over a period divided by the period."""

    value: Floats = array("states")


class Reading(Record):
    value: Floats = array("channels")


class Level(Record):
    value: float  # h


class Gradient(Record):
    value: Floats = array("states")  # ∂h/∂x


class Score(Record):
    reward: float
    achievement: float  # at least 0 where every condition of success holds


class Jacobians(Record):
    dynamics: Floats = array("states", "states")  # ∂(dx/dt)/∂x
    disturbance: Floats = array("states", "axes")  # ∂(dx/dt)/∂d
    noise: Floats = array("states", "noises")  # (∂y/∂x)ᵀ·∂y/∂v: how each noise makes each state look


class Plant(Record):
    """What is fixed. A batch has one for all its envs."""

    rate: int  # address of (Point, Rate)
    sensor: int  # address of (Point, Reading)
    score: int  # address of (Point, Task, Score)
    aim: int  # address of `adversary.aim`, or 0 if there is no adversary
    jacobians: int  # address of (Point, Jacobians), likewise
    saturate: int  # address of `drive.saturate`, or 0 if the inputs have plain limits
    actuator: int  # address of its model
    actuator_work: int  # the bytes from a `Work` to its scratch
    dt: float  # s
    substeps: int
    continuous: bool  # or else one Euler step a period
    scale: Scale
    first_input: Floats = array("inputs")  # what the plant gets until a delayed action arrives
    noise: Law
    noise_size: Floats = array("noises")  # bound times scale
    wraps: Flags = array("channels")  # whether the channel is read modulo 2π
    sensor_delay: Ints = array("channels")  # periods
    sensor_period: Ints = array("channels")
    disturbance: Law
    disturbance_size: Floats = array("axes")
    start_center: Floats = array("states")
    start_widths: Floats = array("states")
    least_parameters: Floats = array("parameters")
    most_parameters: Floats = array("parameters")
    task: Task
    terminate_on_violation: bool
    violation_reward: float  # NaN to score such a step as any other
    constraints: Table[Constraint] = table("constraints")


class Worst(Record):
    """What the adversary would do next, as fractions of the bounds."""

    noise: Floats = array("noises")
    disturbance: Floats = array("axes")


class Episode(Record):
    """What one env carries from step to step."""

    now: Point
    steps: int
    nearest: int  # the constraint whose h is least
    violated: bool
    achieved: bool
    stream: Stream  # for the starts. It alone goes on from one episode to the next.
    noise_stream: Stream
    disturbance_stream: Stream
    noise: Floats = array("noises")  # fractions of the bound
    disturbance: Floats = array("axes")
    worst: Worst
    command: Floats = array("inputs")  # this period's input, before any delay
    last_command: Floats = array("inputs")  # kept only for `drive.saturate`
    in_flight: Table[float] = table("in_flight")  # delayed inputs, the oldest first
    samples: Table[float] = table("samples")  # a ring of the latest readings, if any is late or slow


class Request(Record):
    """What the caller gives."""

    action: Floats = array("inputs")
    noise: Floats = array("noises")  # fractions of the bound, read if the mode is GIVEN
    disturbance: Floats = array("axes")
    start: Floats = array("states")  # NaN for a random one
    parameters: Floats = array("parameters")  # likewise


class Outcome(Record):
    """What a step came to."""

    reward: float
    terminated: bool
    cost: float
    clearance: float
    is_success: bool


class Port(Record):
    """What Python gives to and takes from one env."""

    request: Request
    observation: Singles = array("channels")
    outcome: Outcome


class Work(Record):
    """Scratch. A batch has one for each thread."""

    trial: Point
    rate: Rate
    level: Level
    reading: Reading
    score: Score
    gradient: Gradient
    jacobians: Jacobians
