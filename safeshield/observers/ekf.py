"""The ordinary extended Kalman filter, as in the paper's flight experiment."""

import math
from typing import Any

from safeshield import _checks
from safeshield._native import Record, kernel
from safeshield.observers.base import Observer
from safeshield.observers.ellipsoid import factorise, publish
from safeshield.observers.kalman import start_covariance, update_gain
from safeshield.observers.linearise import correct
from safeshield.system import System

_UNIFORM_VARIANCE = 1 / 3  # of a signal spread evenly over ±1


@kernel
def _update(shield: Record) -> None:
    if shield.belief.steps == 0:
        start_covariance(shield, _UNIFORM_VARIANCE)
    else:
        update_gain(shield)
        correct(shield)
    factorise(shield.observer)
    publish(shield)


class EKF(Observer):
    """An extended Kalman filter with a confidence ellipsoid. Not guaranteed, so it never certifies.

    It takes noise and disturbance to be white and uniform within their bounds.

    Args:
        confidence: The probability that the ellipsoid would hold a Gaussian error.
    """

    guaranteed = False
    input_to_state_stable = False
    _update = staticmethod(_update)

    def __init__(self, confidence: float = 0.998) -> None:
        self.confidence = _checks.number("confidence", confidence, positive=True)
        if self.confidence >= 1:
            raise ValueError(f"confidence must be a probability below 1, such as 0.998, not {confidence!r}.")

    def _configure(self, settings: Any, system: System, approach: int | str) -> None:
        from scipy.special import chdtri  # slow to import

        settings["growth"], settings["process"], settings["sensor"] = (
            1.0,
            _UNIFORM_VARIANCE,
            _UNIFORM_VARIANCE,
        )
        settings["radius"] = math.sqrt(chdtri(len(system.states), 1 - self.confidence))
