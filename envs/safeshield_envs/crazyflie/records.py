"""The Crazyflie's data: what is fixed, what is carried between sub-steps, and what Python exchanges."""

from safeshield.native import Floats, Record, Singles, Table, array, table
from safeshield.stages.actions import Scale
from safeshield_envs.crazyflie.airframe import Airframe
from safeshield_envs.crazyflie.flight import Flight, Loads
from safeshield_envs.crazyflie.sensors import CHANNELS
from safeshield_envs.crazyflie.task import REFERENCE_SIZE, Score
from safeshield_envs.signals import Law, Stream
from safeshield_envs.simulation import records as simulated

SUBSTEPS = 5


class Ball(Record):
    center: Floats = array(3)  # m
    radius: float  # m


class Geometry(Record):
    """The room, in m."""

    low: Floats = array(3)
    high: Floats = array(3)
    obstacles: Table[Ball] = table("obstacles")


class Setup(Record):
    """What is fixed."""

    airframe: Airframe
    command_lag: float  # s
    scale: Scale
    noise: Law
    noise_size: Floats = array(CHANNELS)  # bound times scale
    disturbance: Law
    wind_size: float  # m/s², likewise
    nominal_velocity: Floats = array(3)  # m/s, the middle of the start set's
    terminate_on_violation: bool
    room: Geometry


class Episode(Record):
    """What is carried."""

    flight: Flight
    steps: int
    score: Score
    noise_stream: Stream
    disturbance_stream: Stream
    noise: Floats = array(CHANNELS)  # fractions of the bound
    disturbance: Floats = array(3)
    clearance: float  # m, the least in the latest step
    model_error: Floats = array(3)  # m/s², the largest |v' − a| in the latest step


class Request(Record):
    """What the caller gives."""

    action: Floats = array(3)
    noise: Floats = array(CHANNELS)  # fractions of the bound, read if the mode is GIVEN
    disturbance: Floats = array(3)
    start: Floats = array(6)  # position and velocity; NaN for a random one


class Outcome(simulated.Outcome):
    tracking_error: float  # m


class Port(Record):
    """What Python and the rigid-body simulator give and take."""

    request: Request
    loads: Loads
    observation: Singles = array(CHANNELS + REFERENCE_SIZE)
    outcome: Outcome
    trace: Floats = array(
        SUBSTEPS, 9
    )  # for the log: each sub-step's command, first position and acceleration
