"""The closed inner loop, one sub-step at a time: sensors, controller and rotors around a rigid body."""

from safeshield.native import Floats, Record, array, kernel, scratch
from safeshield_envs.crazyflie import airframe as cf
from safeshield_envs.crazyflie.inner_loop import InnerLoop, control
from safeshield_envs.crazyflie.sensors import (
    ANGLES,
    CHANNELS,
    MOCAP,
    POSITION,
    RATES,
    STATE_SIZE,
    VELOCITY,
    read_sensors,
)
from safeshield_envs.crazyflie.vectors import (
    ZERO,
    Vector,
    angles_of,
    load,
    minus,
    plus,
    rotation_of,
    scaled,
    store,
    to_body,
)

# Where each part starts in what a backend returns. The angular velocity is in the world frame.
QUATERNION, LINEAR, ANGULAR = 3, 7, 10


class Flight(Record):
    """The vehicle's state, with its controller's."""

    loop: InnerLoop
    rotor_speeds: Floats = array(4)  # rpm
    body: Floats = array(13)  # as the backend gives it
    state: Floats = array(STATE_SIZE)
    acceleration: Floats = array(3)  # m/s², the mean over the latest sub-step
    wind: Floats = array(3)  # m/s²
    noise: Floats = array(CHANNELS)
    readings: Floats = array(CHANNELS)


class Loads(Record):
    """What the rotors and the wind do to the body, in the world frame."""

    force: Floats = array(3)  # N
    torque: Floats = array(3)  # N m


@kernel
def place(flight: Flight) -> None:
    """Start from the state of `body`, with the rotors at hover speed."""
    _read_body(flight.body, flight.state)
    store(ZERO, flight.acceleration, 0)
    for i in range(4):
        flight.rotor_speeds[i] = cf.HOVER_SPEED


@kernel
def switch_on(nominal_velocity: Vector, flight: Flight) -> None:
    """Start the controller from the first readings."""
    store(load(flight.readings, MOCAP), flight.loop.position, 0)
    store(nominal_velocity, flight.loop.velocity, 0)
    store(ZERO, flight.loop.filtered, 0)


@kernel
def sense(flight: Flight) -> None:
    """Bring `readings` up to date with the state and `noise`."""
    read_sensors(flight.state, load(flight.acceleration, 0), flight.noise, flight.readings)


@kernel
def actuate(airframe: cf.Airframe, command_lag: float, flight: Flight, loads: Loads) -> None:
    """Before a sub-step: the controller acts on the readings, and the rotors on the true state."""
    sense(flight)
    state, commands = flight.state, scratch(flight.rotor_speeds)
    control(airframe, command_lag, flight.readings, flight.loop, commands)
    cf.spin_rotors(airframe, commands, flight.rotor_speeds)
    rotation, height = rotation_of(load(state, ANGLES)), state[POSITION + 2]
    force, torque = cf.wrench(airframe, flight.rotor_speeds, height, rotation, load(state, VELOCITY))
    store(plus(force, cf.MASS, load(flight.wind, 0)), loads.force, 0)
    store(torque, loads.torque, 0)


@kernel
def absorb(flight: Flight) -> None:
    """After a sub-step: take in the body's new state."""
    change = minus(load(flight.body, LINEAR), load(flight.state, VELOCITY))
    store(scaled(float(cf.PHYSICS_RATE), change), flight.acceleration, 0)
    _read_body(flight.body, flight.state)


@kernel
def _read_body(body: Floats, state: Floats) -> None:
    angles = angles_of(load(body, QUATERNION), body[QUATERNION + 3])
    store(load(body, 0), state, POSITION)
    store(load(body, LINEAR), state, VELOCITY)
    store(angles, state, ANGLES)
    store(to_body(rotation_of(angles), load(body, ANGULAR)), state, RATES)
