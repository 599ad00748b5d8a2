"""The Crazyflie 2 in its X configuration: published parameters, and the forces of its rotors.

The values are those of the CF2X model in Panerati et al., "Learning to Fly" (IROS 2021).
"""

from safeshield.native import Floats, Record, kernel, math
from safeshield_envs.crazyflie.vectors import UP, Rotation, Vector, plus, scaled, times, to_world

GRAVITY = 9.81  # m/s²
MASS = 0.027  # kg
INERTIA = (1.4e-5, 1.4e-5, 2.17e-5)  # kg m²
RADIUS = 0.06  # m, of the collision cylinder
HEIGHT = 0.025  # m, of the collision cylinder

ARM = 0.028  # m, from the centre to a rotor along x and along y
ROTORS = ((ARM, -ARM, 0.0), (-ARM, -ARM, 0.0), (-ARM, ARM, 0.0), (ARM, ARM, 0.0))
SPINS = (-1.0, 1.0, -1.0, 1.0)  # the sign of each rotor's torque about z
ROTOR_RADIUS = 0.0231348  # m
THRUST_GAIN = 3.16e-10  # N/rpm²
TORQUE_GAIN = 7.94e-12  # N m/rpm²
MAX_ROTOR_THRUST = 2.25 * MASS * GRAVITY / 4  # N
HOVER_SPEED = math.sqrt(MASS * GRAVITY / 4 / THRUST_GAIN)  # rpm

DRAG_GAIN = (9.1785e-7, 9.1785e-7, 10.311e-7)  # N per m/s of airspeed and rad/s of rotor speed
GROUND_EFFECT_GAIN = 11.36859
MAX_GROUND_EFFECT = 4 / 15  # share of the thrust; the formula diverges at the ground

PHYSICS_RATE = 240  # Hz
SUBSTEP = 1 / PHYSICS_RATE  # s


class Airframe(Record):
    """The options of the physics."""

    drag: bool
    ground_effect: bool
    motor_lag: float  # s


@kernel
def spin_rotors(airframe: Airframe, commands: Floats, speeds: Floats) -> None:
    """Move the rotor speeds towards `commands` for one sub-step, as a first-order lag."""
    kept = math.exp(-SUBSTEP / airframe.motor_lag) if airframe.motor_lag > 0 else 0.0
    for i in range(4):
        speeds[i] = commands[i] + kept * (speeds[i] - commands[i])


@kernel
def ground_gain(airframe: Airframe, height: float) -> float:
    """The factor by which the ground multiplies the thrust of a rotor at `height`."""
    if not airframe.ground_effect:
        return 1.0
    extra = GROUND_EFFECT_GAIN * (ROTOR_RADIUS / (4 * max(height, ROTOR_RADIUS))) ** 2
    return 1 + min(extra, MAX_GROUND_EFFECT)


@kernel
def drag_force(airframe: Airframe, total_speed: float, velocity: Vector) -> Vector:
    """Rotor drag in the world frame, in N, when the rotor speeds sum to `total_speed` rpm."""
    radians = total_speed * math.pi / 30 if airframe.drag else 0.0
    return scaled(-radians, times(DRAG_GAIN, velocity))


@kernel
def wrench(
    airframe: Airframe, speeds: Floats, height: float, rotation: Rotation, velocity: Vector
) -> tuple[Vector, Vector]:
    """The force and the torque about the centre of mass that the rotors cause, in the world frame."""
    thrust, total_speed, torque = 0.0, 0.0, (0.0, 0.0, 0.0)
    for i in range(4):
        speed, place = speeds[i], ROTORS[i]
        lift = THRUST_GAIN * speed**2 * ground_gain(airframe, height + to_world(rotation, place)[2])
        thrust += lift
        total_speed += speed
        torque = plus(torque, lift, (place[1], -place[0], 0.0))
        torque = plus(torque, SPINS[i] * TORQUE_GAIN * speed**2, UP)
    force = plus(drag_force(airframe, total_speed, velocity), thrust, rotation[2])
    return force, to_world(rotation, torque)
