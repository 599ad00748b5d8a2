"""The ordinary extended Kalman filter, as in the paper's flight experiment."""

from safeshield.declaration import checks
from safeshield.enclosures.forecast import Forecast
from safeshield.enclosures.plant import Plant
from safeshield.native import Block, Floats, Record, array, kernel, math, scratch
from safeshield.observers import ellipsoid, filtering, kalman
from safeshield.observers.base import Compiled
from safeshield.observers.filtering import Correction, FilterModel
from safeshield.observers.innovation import Innovation
from safeshield.stages.belief import Generated
from safeshield.stages.stage import Design, Stage

_UNIFORM_VARIANCE = 1 / 3  # of a signal spread evenly over ±1


class Model(FilterModel):
    weights: kalman.Weights
    radius: float  # of the confidence ellipsoid, in standard deviations


class State(Record):
    covariance: Floats = array("states", "states")


@kernel
def correct(
    model: Model,
    starting: int,
    innovation: Innovation,
    forecast: Forecast,
    outer: Generated,
    state: State,
    correction: Correction,
) -> None:
    if starting:
        kalman.start_covariance(_UNIFORM_VARIANCE, forecast.padding, state.covariance)
    else:
        kalman.update_gain(model.weights, forecast, innovation, state.covariance, correction.gain)
        filtering.correct(innovation, forecast.padding, outer.center, correction)
    factor = scratch(state.covariance)
    ellipsoid.factorise(state.covariance, factor)
    ellipsoid.publish(factor, model.radius, outer)


class EKF(Compiled):
    """An extended Kalman filter with a confidence ellipsoid. Not guaranteed, so it never certifies.

    It takes noise and disturbance to be white and uniform within their bounds.

    Args:
        confidence: The probability that the ellipsoid would hold a Gaussian error.

    >>> EKF(0.99).guaranteed
    False
    """

    input_to_state_stable = False

    def __init__(self, confidence: float = 0.998) -> None:
        self.confidence = checks.number("confidence", confidence, positive=True)
        if self.confidence >= 1:
            raise ValueError(f"confidence must be a probability below 1, such as 0.998, not {confidence!r}.")

    def build(self, design: Design, plant: Block[Plant]) -> Stage:
        from scipy.special import chdtri  # slow to import

        model = Block(Model, plant.sizes)
        weights = model.first.weights
        weights.growth, weights.process[:], weights.sensor[:] = 1.0, _UNIFORM_VARIANCE, _UNIFORM_VARIANCE
        model.first.radius = math.sqrt(chdtri(len(design.system.states), 1 - self.confidence))
        return filtering.stage(model, correct, State)
