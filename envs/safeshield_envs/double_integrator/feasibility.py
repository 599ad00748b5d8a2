"""When Approach 2 is sure to stay feasible on the double integrator. The proof is in docs/paper.md."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from safeshield import Shield
from safeshield_envs.design import family

_SETTLING_STEPS = 300
_WIDTH_ALLOWANCE = 1.02  # for the little that the widths depend on the readings
_ROUNDING = 1e-4  # m/s²; far above what a row sets aside for it


class Surplus(NamedTuple):
    """The two conditions of the proof, in m/s². Each holds if it is at least 0."""

    braking: float  # full braking meets a wall's row
    room: float  # the row of the barrier with the larger h holds for every input


def surplus(shield: Shield, wall: float, half_widths: np.ndarray) -> Surplus:
    """The conditions, for error sets with at most these half-widths."""
    system, values = shield.system, shield.barriers[0].values
    dt, limit, disturbance = system.dt, float(system.input_limits[1][0]), float(system.disturbance_bound)
    deceleration, softness, alpha = values["deceleration"], values["softness"], values["alpha"]
    steepest = deceleration / softness  # σ
    fastest = math.sqrt(4 * deceleration * wall + softness**2) - softness  # S
    velocity_span = 2 * half_widths[1] + 3 * dt * (limit + disturbance)  # W_v
    speed_error = velocity_span + steepest * 2 * half_widths[0]  # k
    demand = deceleration * max(1.0, speed_error / softness) / (1 - steepest * dt)  # A

    def loss(slope_times_speed: float) -> float:
        return (
            disturbance + dt / 2 * steepest * (slope_times_speed**2 / deceleration + disturbance) + _ROUNDING
        )

    any_input = limit * (1 + dt / 2 * steepest)
    most_loss = loss(max(demand, steepest * (fastest + velocity_span)))
    return Surplus(
        braking=limit - demand - loss(demand),
        room=alpha * (fastest / 2 - speed_error - dt * demand) - demand - most_loss - any_input,
    )


def widest(shield: Shield) -> np.ndarray:
    """The observer's largest half-widths in an episode with no dropout. It leaves the shield reset.

    The system is linear, so they do not depend on the inputs. The zonotope's depend on the readings only
    through how much the first one narrows the start set, which is tried across its range. The membership
    observer's are widest when each reading is the one that it expects, as here.
    """
    system = shield.system
    widths = np.zeros(2)
    for lean in (0.0, 1.0, 2.0):
        shield.reset()
        offset = max(0.0, system.start.half_widths[0] + (0.99 * lean - 1) * system.noise_bound[0])
        reading = system.start.center[0] + offset
        for _ in range(_SETTLING_STEPS):
            position, velocity = shield.observe([reading])
            reading, widths = position + system.dt * velocity, np.maximum(widths, shield.fleet.half_widths[0])
    shield.reset()
    return _WIDTH_ALLOWANCE * widths


def check(shield: Shield, wall: float) -> None:
    """Warn unless both conditions hold."""
    if shield.approach != 2 or not shield.observer.guaranteed:
        return
    widths = widest(shield)
    spare = surplus(shield, wall, widths)
    if spare.braking < 0:
        cause = f"braking falls {-spare.braking:.3g} m/s² short"
        ways = "lower noise_bound or disturbance_bound"
        if surplus(shield, wall, 0 * widths).braking < 0:  # No sensor would be good enough.
            ways = "shorten dt, or lower disturbance_bound"
        elif family(shield.observer) != "membership":
            ways += ', or try observer="membership", whose errors are smaller'
    elif spare.room < 0:
        cause = f"the two walls' constraints may conflict by {-spare.room:.3g} m/s²"
        ways = "move the walls apart"
    else:
        return
    warnings.warn(
        f"Approach 2 is not proven to stay feasible with errors of up to {widths[0]:.3g} m and "
        f"{widths[1]:.3g} m/s: {cause}. Certified steps are still safe. For the proof, {ways}.",
        stacklevel=2,
    )
