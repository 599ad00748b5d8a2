"""The paper's deterministic extended Kalman filter, in steps."""

import math
from typing import Any

from numpy.typing import ArrayLike

from safeshield import _checks
from safeshield._native import Record, kernel
from safeshield.observers.base import Observer
from safeshield.observers.ellipsoid import advance_radius, factorise, publish
from safeshield.observers.kalman import start_covariance, update_gain
from safeshield.observers.linearise import correct
from safeshield.system import System


@kernel
def _update(shield: Record) -> None:
    """The radius is the paper's sqrt(V). Growing P by exp(2θΔ) makes it contract by exp(−θΔ)."""
    if shield.belief.steps == 0:
        start_covariance(shield, 1.0)
        factorise(shield.observer)
        shield.observer.radius = math.sqrt(len(shield.belief.estimate))  # reaches the corners of the box
    else:
        update_gain(shield)
        correct(shield)
        factorise(shield.observer)
        advance_radius(shield.observer)
    publish(shield)


class DEKF(Observer):
    """The deterministic EKF of Agrawal and Panagou, with the ellipsoid eᵀP⁻¹e ≤ V(t).

    V leaves out the linearisation remainder, so the set is not guaranteed and never certifies.

    Args:
        rate: θ, in 1/s.
        process: Q over the square of what the disturbance adds in a step: a number, or one a state.
        sensor: R over the squared noise bound: a number, or one a channel.
    """

    guaranteed = False
    input_to_state_stable = False
    _update = staticmethod(_update)

    def __init__(self, rate: float = 3.0, process: ArrayLike = 1.0, sensor: ArrayLike = 1.0) -> None:
        self.rate = _checks.number("rate", rate, positive=True)
        self.process, self.sensor = process, sensor

    def _configure(self, settings: Any, system: System, approach: int | str) -> None:
        settings["contraction"] = math.exp(-self.rate * system.dt)
        settings["growth"] = settings["contraction"] ** -2
        settings["process"] = _checks.vector("process", self.process, len(system.states), minimum=0)
        settings["sensor"] = _checks.vector("sensor", self.sensor, len(system.measurement), minimum=0)
