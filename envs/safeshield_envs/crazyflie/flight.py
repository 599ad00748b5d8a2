"""The closed inner loop, one sub-step at a time: sensors, controller and rotors around a rigid body."""

from safeshield._native import Record, kernel, record
from safeshield_envs.crazyflie import airframe as cf
from safeshield_envs.crazyflie.inner_loop import INNER_LOOP, control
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

FLIGHT = record(
    airframe=cf.AIRFRAME,
    loop=INNER_LOOP,
    body=(13,),
    state=(STATE_SIZE,),
    acceleration=(3,),  # m/s², the mean over the latest sub-step
    wind=(3,),  # m/s²
    force=(3,),  # N, from the rotors and the wind together
    torque=(3,),  # N m
    noise=(CHANNELS,),
    readings=(CHANNELS,),
)


@kernel
def place(flight: Record) -> None:
    """Start from the state of `body`, with the rotors at hover speed."""
    _read_body(flight)
    store(ZERO, flight.acceleration)
    for i in range(4):
        flight.airframe.rotor_speeds[i] = cf.HOVER_SPEED


@kernel
def switch_on(flight: Record, nominal_velocity: Record) -> None:
    """Start the controller from the first readings."""
    store(load(flight.readings, MOCAP), flight.loop.position)
    store(load(nominal_velocity), flight.loop.velocity)
    store(ZERO, flight.loop.filtered)


@kernel
def sense(flight: Record) -> None:
    """Bring `readings` up to date with the state and `noise`."""
    read_sensors(flight.state, load(flight.acceleration), flight.noise, flight.readings)


@kernel
def actuate(flight: Record) -> None:
    """Before a sub-step: the controller acts on the readings, and the rotors on the true state."""
    sense(flight)
    control(flight.loop, flight.airframe, flight.readings)
    cf.spin_rotors(flight.airframe, flight.loop.rotor_commands)
    state = flight.state
    rotation = rotation_of(load(state, ANGLES))
    force, torque = cf.wrench(flight.airframe, state[POSITION + 2], rotation, load(state, VELOCITY))
    store(plus(force, cf.MASS, load(flight.wind)), flight.force)
    store(torque, flight.torque)


@kernel
def absorb(flight: Record) -> None:
    """After a sub-step: take in the body's new state."""
    change = minus(load(flight.body, LINEAR), load(flight.state, VELOCITY))
    store(scaled(cf.PHYSICS_RATE, change), flight.acceleration)
    _read_body(flight)


@kernel
def _read_body(flight: Record) -> None:
    state, body = flight.state, flight.body
    angles = angles_of(load(body, QUATERNION), body[QUATERNION + 3])
    store(load(body), state, POSITION)
    store(load(body, LINEAR), state, VELOCITY)
    store(angles, state, ANGLES)
    store(to_body(rotation_of(angles), load(body, ANGULAR)), state, RATES)
