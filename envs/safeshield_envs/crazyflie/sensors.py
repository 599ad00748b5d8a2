"""The layout of the true state, and the thirteen sensor channels that measure it."""

from safeshield.native import Floats, kernel, math
from safeshield_envs.crazyflie.airframe import GRAVITY
from safeshield_envs.crazyflie.vectors import UP, Vector, load, plus, rotation_of, store, to_body

# Where each triple starts in the true state.
POSITION, VELOCITY, ANGLES, RATES = 0, 3, 6, 9
STATE_SIZE = 12

# Where each sensor starts among the readings.
MOCAP, BAROMETER, ATTITUDE, GYRO, ACCELEROMETER = 0, 3, 4, 7, 10
NOISE_BOUND = (
    *[0.005] * 3,  # m
    0.1,  # m
    *[math.radians(1)] * 3,  # rad
    *[0.02] * 3,  # rad/s
    *[0.3] * 3,  # m/s²
)
CHANNELS = len(NOISE_BOUND)


@kernel
def read_sensors(state: Floats, acceleration: Vector, noise: Floats, readings: Floats) -> None:
    """Fill `readings`. The accelerometer gives specific force in the body frame: +g along z at hover."""
    angles = load(state, ANGLES)
    store(load(state, POSITION), readings, MOCAP)
    readings[BAROMETER] = state[POSITION + 2]
    store(angles, readings, ATTITUDE)
    store(load(state, RATES), readings, GYRO)
    store(to_body(rotation_of(angles), plus(acceleration, GRAVITY, UP)), readings, ACCELEROMETER)
    for i in range(CHANNELS):
        readings[i] += noise[i]


@kernel
def hiding_noise(away: Vector, fractions: Floats) -> None:
    """The extreme noise that hides a danger, given the direction `away` from it.

    The vehicle seems further off than it is, and the inner loop, misled, tilts it towards the danger.
    """
    x, y, z = _sign(away[0]), _sign(away[1]), _sign(away[2])
    store((x, y, z), fractions, MOCAP)
    fractions[BAROMETER] = z
    store((-y, x, 0.0), fractions, ATTITUDE)
    store((-y, x, 0.0), fractions, GYRO)
    store((x, y, z), fractions, ACCELEROMETER)


@kernel
def _sign(value: float) -> float:
    return math.copysign(1.0, value) if value else 0.0
