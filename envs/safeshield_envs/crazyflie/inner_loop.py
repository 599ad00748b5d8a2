"""The flight controller: from an acceleration command and sensor readings to rotor speeds, at 240 Hz.

It follows Mellinger and Kumar, "Minimum snap trajectory generation and control for quadrotors" (ICRA
2011): point the thrust axis along the wanted force, and feed forward the turn that the force's derivatives
imply. A step in the command has no derivatives, so the command passes a first-order filter first.
Nothing here is given the true state.
"""

from safeshield.native import Floats, Record, array, kernel, math
from safeshield_envs.crazyflie import airframe as cf
from safeshield_envs.crazyflie.sensors import ACCELEROMETER, ATTITUDE, GYRO, MOCAP
from safeshield_envs.crazyflie.vectors import (
    UP,
    Rotation,
    Vector,
    cross,
    dot,
    load,
    minus,
    norm,
    plus,
    rotation_of,
    scaled,
    times,
    to_body,
    to_world,
)

TILT_FREQUENCY = 35.0  # rad/s, with motors that respond at once
YAW_FREQUENCY = 5.0  # rad/s
ESTIMATOR_FREQUENCY = 8.0  # rad/s; all three loops are critically damped


class InnerLoop(Record):
    """The controller's memory."""

    command: Floats = array(3)  # m/s², u
    filtered: Floats = array(3)  # m/s², a, with a' = (u − a)/τ for the command lag τ
    expected: Floats = array(3)  # m/s², the mean of a over the latest sub-step
    position: Floats = array(3)  # m, on-board estimate
    velocity: Floats = array(3)  # m/s, on-board estimate


@kernel
def filter_command(filtered: float, command: float, duration: float, lag: float) -> tuple[float, float]:
    """The filter's output after `command` is held for `duration`, and its mean over that time."""
    covered = (command - filtered) * -math.expm1(-duration / lag)
    return filtered + covered, command - covered * lag / duration


@kernel
def control(airframe: cf.Airframe, lag: float, readings: Floats, loop: InnerLoop, speeds: Floats) -> None:
    """Advance the controller by one sub-step, and set the rotor `speeds` that it asks for, in rpm."""
    rotation = rotation_of(load(readings, ATTITUDE))
    _estimate_velocity(rotation, readings, loop)
    jerk = scaled(1 / lag, minus(load(loop.command, 0), load(loop.filtered, 0)))
    for axis in range(3):
        loop.filtered[axis], loop.expected[axis] = filter_command(
            loop.filtered[axis], loop.command[axis], cf.SUBSTEP, lag
        )

    force = scaled(cf.MASS, plus(load(loop.expected, 0), cf.GRAVITY, UP))
    total_speed = 2 * math.sqrt(norm(force) / cf.THRUST_GAIN)
    force = minus(force, cf.drag_force(airframe, total_speed, load(loop.velocity, 0)))
    thrust = dot(force, rotation[2]) / cf.ground_gain(airframe, readings[MOCAP + 2])
    turn = _angular_acceleration(airframe, lag, rotation, readings, force, scaled(cf.MASS, jerk))
    _mix(thrust, times(cf.INERTIA, turn), speeds)


@kernel
def _estimate_velocity(rotation: Rotation, readings: Floats, loop: InnerLoop) -> None:
    """A complementary filter of accelerometer and motion capture. It serves to cancel drag."""
    acceleration = plus(to_world(rotation, load(readings, ACCELEROMETER)), -cf.GRAVITY, UP)
    for axis in range(3):
        surprise = ESTIMATOR_FREQUENCY * (readings[MOCAP + axis] - loop.position[axis])
        loop.velocity[axis] += cf.SUBSTEP * (acceleration[axis] + ESTIMATOR_FREQUENCY * surprise)
        loop.position[axis] += cf.SUBSTEP * (loop.velocity[axis] + 2 * surprise)


@kernel
def _angular_acceleration(
    airframe: cf.Airframe, lag: float, rotation: Rotation, readings: Floats, force: Vector, force_rate: Vector
) -> Vector:
    """In the body frame: what turns the thrust axis after `force`, and holds the yaw at zero."""
    size = norm(force)
    axis = scaled(1 / size, force)
    wanted_rates = to_body(rotation, scaled(1 / size, cross(axis, force_rate)))
    # While the command is held, force'' = −force'/τ, so the wanted rates decay at this rate.
    decay = 1 / lag + 2 * dot(axis, force_rate) / size
    tilt_error = cross(UP, to_body(rotation, axis))
    rates = load(readings, GYRO)

    frequency = 1 / (1 / TILT_FREQUENCY + 2 * airframe.motor_lag)  # Slow motors need a gentler loop.
    turn = plus(scaled(-decay, wanted_rates), frequency**2, tilt_error)
    turn = plus(turn, 2 * frequency, minus(wanted_rates, rates))
    yaw = -YAW_FREQUENCY * (YAW_FREQUENCY * readings[ATTITUDE + 2] + 2 * rates[2])
    return turn[0], turn[1], yaw


@kernel
def _mix(thrust: float, torque: Vector, speeds: Floats) -> None:
    """Share thrust and torque among the rotors. If one would pass a limit, the torque is scaled down."""
    mean = min(max(thrust / 4, 0.0), cf.MAX_ROTOR_THRUST)
    scale = 1.0
    for i in range(4):
        extra = _torque_share(torque, i)
        room = cf.MAX_ROTOR_THRUST - mean if extra > 0 else mean
        if abs(extra) * scale > room:
            scale = room / abs(extra)
    for i in range(4):
        speeds[i] = math.sqrt(max(mean + scale * _torque_share(torque, i), 0.0) / cf.THRUST_GAIN)


@kernel
def _torque_share(torque: Vector, rotor: int) -> float:
    """The thrust, in N, that `rotor` adds to the mean to do its part of `torque`."""
    x, y, _ = cf.ROTORS[rotor]
    tilting = (torque[0] * y - torque[1] * x) / cf.ARM**2
    yawing = torque[2] * cf.SPINS[rotor] * cf.THRUST_GAIN / cf.TORQUE_GAIN
    return (tilting + yawing) / 4
